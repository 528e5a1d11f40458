"""The rank test: which columns of R count."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from .._core.arithmetic import abs2, magnitude, normaliser, over, times
from .._core.kernel import Kernel
from .._core.matrices import diagonal_of, identity_like
from .triangular import solve_triangular


def masked(r: Array, skip: Array) -> Array:
    """The leading square of R, with the identity's columns in place of the skipped ones."""
    return jnp.where(skip[None], jnp.eye(len(r), dtype=r.dtype), r[:, : len(r)])


def _limits(rows: int, dtype: DTypeLike) -> tuple[float, float]:
    """The noise in a unit column, and in a diagonal entry that equal terms were summed into.

    Neither exceeds 24ε, as no method lets the error of a sum grow with its length.
    """
    noise = 2 + rows**0.5 / 2
    eps = float(jnp.finfo(dtype).eps)
    return eps * min(noise, 24), eps * min(noise + rows / 4, 24)


def negligible_columns(r: Array, rows: int, method: str) -> tuple[Array, Array]:
    """Which of the first k columns of A = QR lie, to rounding, in the span of those before; and
    their gains, the lengths of the columns of R⁻¹ below.

    Scale the columns of R to unit length, and let c express column j by the earlier ones. Each of
    them brings its rounding error into r_jj, which is therefore noise when

        |r_jj| ≤ tol · √(1 + ‖c‖²),    that is, when column j of R⁻¹ is at least 1/tol long.

    The scaled matrix then has a singular value of at most tol. The kernel has the same test, in
    csrc/rank/.
    """
    r = stop_gradient(r[:, : len(r)])
    tol, least = _limits(rows, r.dtype)
    r = times(r, normaliser(magnitude(r).max(axis=0, keepdims=True)))
    lengths = jnp.sqrt(abs2(r).sum(axis=0, keepdims=True))
    unit = over(r, jnp.where(lengths == 0, 1, lengths))
    tiny = abs2(diagonal_of(unit)) <= least**2
    inverse = solve_triangular(
        masked(unit, tiny), identity_like(r, *r.shape), method, adjoint=False
    )
    squares = abs2(inverse).sum(axis=0)
    return tiny | ~(squares < tol**-2), jnp.sqrt(squares)  # Overflow counts as long.


def _fallback(r: Array, *, method: str, rows: int) -> list[Array]:
    negligible = negligible_columns(r, rows, method)[0]
    return [negligible[None].any(axis=1, keepdims=True).astype(jnp.int32)]


_rank_deficient = Kernel("rank_deficient", _fallback, lambda r, *, rows: [(1, 1)], integers=1)


def is_singular(r: Array, rows: int, method: str) -> Array:
    """Whether the matrix with this many rows and the square factor r lacks full rank; (1, 1)."""
    return _rank_deficient(r, method=method, rows=rows)[0] != 0


def default_tolerance(a: Array) -> float:
    """Above the rounding error of a pivot, which does not grow with the rows; and in half
    precision, above that of the entries."""
    k, eps = min(a.shape[-2:]), float(jnp.finfo(a.dtype).eps)
    return k**0.5 * eps / 2 if a.dtype.itemsize == 2 else (16 + k) * eps


def tolerance(a: Array, rtol: Array | None) -> Array:
    """rtol, or the default."""
    if rtol is not None:
        return stop_gradient(rtol)
    return jnp.full_like(a, default_tolerance(a), jnp.finfo(a.dtype).dtype, shape=())


def pivoted_rank(r: Array, rtol: Array) -> Array:
    """The number of leading diagonal entries above rtol times the first."""
    if r.size == 0:
        return jnp.zeros_like(r, jnp.int32, shape=())
    diagonal, places = diagonal_of(r).real, jnp.arange(len(r), dtype=jnp.int32)
    return jnp.where(diagonal > rtol * diagonal[0], len(r), places).min()
