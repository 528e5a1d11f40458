"""Which negligible columns the derivative skips, when it divides by R.

A tiny pivot does no harm if all that it divides is as tiny. That is so where the rows of R from
the pivot's down are tiny together, as at low rank. There the plain formula is the only one that is
right for a loss on Q·R. So a negligible column is skipped only if its pivot is `below_rows`, or
`below_cotangent` of Q. The kernel's version is in csrc/qr_derivative/.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import largest_exponent, magnitude
from ..._core.matrices import diagonal_of


def _root_eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.5


def _relative(r: Array) -> tuple[Array, Array]:
    """The pivots of R and the largest entry of each row, relative to their columns' largest."""
    sizes = magnitude(r)
    largest = sizes.max(axis=0, keepdims=True)
    sizes = sizes / jnp.where(largest == 0, 1, largest)
    return diagonal_of(sizes), sizes.max(axis=1)


def below_rows(r: Array) -> Array:
    """The pivots that are far below the rows from their own down, or so small as to overflow."""
    (pivots, rows), e = _relative(r), largest_exponent(r.dtype)
    least = jnp.maximum(_root_eps(r) * lax.cummax(rows, reverse=True), 2.0 ** -(e // 2))
    return (pivots < least) | (magnitude(diagonal_of(r)) < 2.0 ** -(3 * e // 4))


def below_cotangent(q_bar: Array, r: Array) -> Array:
    """The pivots next to which the cotangent of Q, from their column on, is not tiny as well."""
    sizes = magnitude(q_bar).max(axis=0)
    return 8 * _root_eps(r) * lax.cummax(sizes, reverse=True) > _relative(r)[0] * sizes.max()


def is_noise(q: Array, r: Array) -> Array:
    """The pivots that are tiny next to the rows of A that they came from.

    The others are accurate, however small: A has tiny rows, and the derivative really is huge.
    """
    (pivots, rows), sizes = _relative(r), magnitude(q)
    sources = (sizes * (sizes * rows[None]).sum(axis=1, keepdims=True)).sum(axis=0)
    return pivots < _root_eps(r) * sources
