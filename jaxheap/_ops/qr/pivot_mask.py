"""Which columns of Q the derivative holds still, in place of dividing by their pivots.

Only a column that A does not determine is held: a negligible one, unless the rows of A that it came
from are as tiny as its pivot. Those are accurate, and the derivative really is huge.

Even then the division does no harm if all that it divides is as tiny as the pivot. That is so at
low rank for a loss on Q·R, for which the plain formula is the only one that is right. The kernel
has the same rule, in csrc/qr_derivative/pivot_mask.h.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import largest_exponent, magnitude
from ..._core.matrices import diagonal_of
from ..noise import root_eps


def _relative(r: Array) -> Array:
    sizes = magnitude(r)
    largest = sizes.max(axis=0, keepdims=True)
    return sizes / jnp.where(largest == 0, 1, largest)


def source_sizes(q: Array, r: Array) -> Array:
    """For each column of Q, the size of the rows of A in which it lies. A sum over Q's rows."""
    sizes = magnitude(q)
    return (sizes * (sizes * _relative(r).max(axis=1)[None]).sum(axis=1, keepdims=True)).sum(axis=0)


def pivot_mask(r: Array, gains: Array, sources: Array, q_bar: Array | None, forward: bool) -> Array:
    """Of the negligible columns, those to hold still. `gains` are from `negligible_columns`.

    A large gain can also come from pivots that are not small. Reverse mode divides by those, as it
    drops the noise that they would amplify. Forward mode cannot, and judges by the gain.
    """
    sizes, e = _relative(r), largest_exponent(r.dtype)
    pivots, dividends = diagonal_of(sizes), sizes.max(axis=1)
    if q_bar is not None:
        bars = magnitude(q_bar).max(axis=0)
        dividends = jnp.maximum(dividends, 8 * bars / jnp.where(bars.max() == 0, 1, bars.max()))
    most = 2.0 ** (e // 2)
    gains = jnp.maximum(gains, 1 / jnp.maximum(pivots, 1 / most))
    harmful = (1 / gains if forward else pivots) < root_eps(r) * lax.cummax(dividends, reverse=True)
    overflows = ~(gains < most) | (magnitude(diagonal_of(r)) < 2.0 ** -(3 * e // 4))
    return overflows | (harmful & (root_eps(r) * gains * sources > 1))
