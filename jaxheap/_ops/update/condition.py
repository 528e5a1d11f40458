"""A condition estimate in O(n²), for the derivatives of updates. The test of rank.py takes O(n³).

Scale the columns of R to unit length, and let c express column j by the independent ones before it.
As in rank.py, column j is dependent when |r_jj| ≤ tolerance · √(1 + ‖c‖²). Here ‖c‖² is estimated
as the mean of |x·c|² over a few fixed vectors x that look random, which takes one triangular solve.

The largest √(1 + ‖c‖²) / |r_jj| of the independent columns, times the ratio of the longest of them
to the shortest, estimates their condition number in the caller's units. Its *level* is 0 up to
about ε^(-1/3), and rises by one with each further factor of 16. A dependent column makes it at
least 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import abs2, exponent, largest_exponent, magnitude, normaliser, times
from ..._core.kernel import Kernel
from ..._core.matrices import probes

_PROBES = 4
# A level spans so many bits of the condition number. As in csrc/rank/condition_estimate.h.
_BITS_PER_LEVEL = 4


def _bits_of_level_zero(like: Array) -> int:
    return jnp.finfo(like.dtype).nmant // 3


class Condition(NamedTuple):
    """A flag for each column, and the level. The kernel packs them in one row of integers."""

    flags: Array
    level: Array

    @staticmethod
    def of(packed: Array) -> "Condition":
        return Condition(packed[0, :-1] != 0, packed[0, -1])

    def bits(self, like: Array) -> Array:
        """The binary logarithm of the condition number that the level stands for."""
        return (_BITS_PER_LEVEL * self.level + _bits_of_level_zero(like)).astype(like.dtype)


def _vanishing(sizes: Array) -> Array:
    """The columns that are rounding beside the largest, and so small that dividing may overflow."""
    least, largest = 2.0 ** -(3 * largest_exponent(sizes.dtype) // 4), sizes.max()
    return sizes < jnp.minimum(
        least * jnp.maximum(largest, 1), jnp.finfo(sizes.dtype).eps * largest
    )


def _level(inverses2: Array, sizes: Array, dependent: Array) -> Array:
    """From the squared lengths of the columns of the scaled R⁻¹, and the sizes of those of R."""
    smallest = jnp.where(dependent, sizes.max(), sizes).min()
    bits = exponent(jnp.where(dependent, 1, inverses2).max()) // 2
    bits += exponent(sizes.max()) - exponent(smallest) - _bits_of_level_zero(sizes)
    return jnp.maximum(-(-bits // _BITS_PER_LEVEL), dependent.any().astype(bits.dtype))


def _fallback(r: Array, *, method: str, tolerance: float, margin: float, onwards: bool) -> list:
    triangular, r = (jnp.tril(r, -1) == 0).all(), jnp.triu(r)
    sizes = magnitude(r).max(axis=0)
    r = times(r, jnp.where(_vanishing(sizes), 0, normaliser(sizes))[None])
    energies = abs2(r).sum(axis=0)
    targets = times(probes(len(r), _PROBES).astype(r.dtype), jnp.sqrt(energies)[:, None])

    def column(sums: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        j, row, own, target = inputs
        inverse2 = (own + abs2(sums[:, j]).mean()) / abs2(row[j])
        solved = jnp.where(inverse2 < tolerance**-2, (target - sums[:, j]) / row[j], 0)
        return sums + solved[:, None] * row[None], inverse2

    inputs = jnp.arange(len(r)), r, energies, targets
    inverses2 = lax.scan(column, jnp.zeros_like(r, shape=(_PROBES, len(r))), inputs)[1]
    flags = ~(inverses2 < (margin * tolerance) ** -2)
    level = jnp.where(triangular, _level(inverses2, sizes, ~(inverses2 < tolerance**-2)), 0)
    packed = (jnp.cumsum(flags) > 0 if onwards else flags), level[None]
    return [jnp.concatenate([x.astype(jnp.int32) for x in packed])[None]]


_dependent_columns = Kernel(
    "dependent_columns", _fallback, lambda r, **_: [(1, r[1] + 1)], integers=1
)


def _estimate(r: Array, method: str, margin: float, onwards: bool) -> Array:
    # Rounding grows with the root of the number of updates that made R, which is unknown. Double
    # precision can spare the digits to allow for millions of them.
    info = jnp.finfo(r.dtype)
    tolerance = float(info.eps) * (16 if info.bits == 32 else 1024)
    return _dependent_columns(
        stop_gradient(r), method=method, tolerance=tolerance, margin=margin, onwards=onwards
    )[0]


def skipped_columns(r: Array, method: str) -> Array:
    """The packed `Condition` of a square R. It flags what derivatives cannot divide by."""
    return _estimate(r, method, 1.0, False)


def loose_columns(r: Array, method: str) -> Array:
    """Likewise for the columns in which a tangent of R may have left the triangle.

    They include all that this test or that of rank.py may have skipped when R was made. An array
    with anything but zeros below its diagonal is no result of ours, and has level 0.
    """
    return _estimate(r, method, 64.0, True)
