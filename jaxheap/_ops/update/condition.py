"""A condition estimate in O(n²), for the derivatives of updates. The test of rank.py takes O(n³).

Scale the columns of R to unit length, and let c express column j by the independent ones before it.
As in rank.py, column j is dependent when |r_jj| ≤ tolerance · √(1 + ‖c‖²). Here ‖c‖² is estimated
as the mean of |x·c|² over a few fixed vectors x that look random, which takes one triangular solve.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import abs2, magnitude, normaliser, times
from ..._core.kernel import Kernel

_PROBES = 4


def _probes(n: int) -> Array:
    """Uniform, with mean 0 and variance 1, as in csrc/rank/."""
    bits = jnp.arange(1, _PROBES * n + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    bits = (bits ^ bits >> 15) * jnp.uint32(2246822519)
    return ((bits >> 8).astype(jnp.float32).reshape(n, _PROBES) / 2**24 - 0.5) * 12**0.5


def _fallback(r: Array, *, method: str, tolerance: float, onwards: bool) -> list[Array]:
    r = jnp.triu(r)
    r = times(r, normaliser(magnitude(r).max(axis=0, keepdims=True)))
    energies = abs2(r).sum(axis=0)
    targets = times(_probes(len(r)).astype(r.dtype), jnp.sqrt(energies)[:, None])

    def column(sums: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        j, row, own, target = inputs
        dependent = abs2(row[j]) <= tolerance**2 * (own + abs2(sums[:, j]).mean())
        solved = jnp.where(dependent, 0, (target - sums[:, j]) / row[j])
        return sums + solved[:, None] * row[None], dependent

    inputs = jnp.arange(len(r)), r, energies, targets
    flags = lax.scan(column, jnp.zeros_like(r, shape=(_PROBES, len(r))), inputs)[1]
    return [(jnp.cumsum(flags) > 0 if onwards else flags).astype(jnp.int32)[None]]


_dependent_columns = Kernel("dependent_columns", _fallback, lambda r, **_: [(1, r[1])], integers=1)


def _tolerance(r: Array) -> float:
    """Rounding grows with the root of the number of updates that made R, which is unknown. Double
    precision can spare the digits to allow for millions of them."""
    info = jnp.finfo(r.dtype)
    return float(info.eps) * (16 if info.bits == 32 else 1024)


def skipped_columns(r: Array, method: str) -> Array:
    """Ones, in a (1, n) array, for the columns of a square R that derivatives cannot divide by."""
    return _dependent_columns(
        stop_gradient(r), method=method, tolerance=_tolerance(r), onwards=False
    )[0]


def loose_columns(r: Array, method: str) -> Array:
    """Likewise for the columns in which a tangent of R may have left the triangle.

    They include all that this test or that of rank.py may have skipped when R was made.
    """
    tolerance = 64 * _tolerance(r)
    return _dependent_columns(stop_gradient(r), method=method, tolerance=tolerance, onwards=True)[0]
