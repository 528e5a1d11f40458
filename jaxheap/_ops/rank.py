"""The rank test: which columns of R count."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import register_static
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


@register_static
@dataclass(frozen=True)
class Rounding:
    """What counts as rounding error when a matrix is pivoted without an `rtol`. With one, nothing.

    Attributes:
        tolerance: The most that is left of a dependent column, as a share of its length.
        floor: The relative error of an entry. A column that is shorter than this share of the
            longest may itself be what a cancellation left.
    """

    tolerance: float = 0.0
    floor: float = 0.0

    def __bool__(self) -> bool:
        return self.tolerance > 0

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Rounding":
        """The error of a pivot does not grow with the rows. Half precision is computed in float32,
        so it brings only the error of its entries."""
        k, info = min(shape[-2:]), jnp.finfo(dtype)
        eps = float(info.eps)
        return cls(k**0.5 * eps / 2, eps / 2) if info.bits == 16 else cls((16 + k) * eps, eps)


def split_limit(a: Array, limit: Array | Rounding) -> tuple[Rounding, Array]:
    """The rounding and the `rtol`, of which one is the limit for the rank and the other zero."""
    if isinstance(limit, Rounding):
        return limit, jnp.zeros_like(a, jnp.finfo(a.dtype).dtype, shape=())
    return Rounding(), stop_gradient(limit)


def pivoted_rank(r: Array, rtol: Array) -> Array:
    """The number of leading diagonal entries above rtol times the first."""
    if r.size == 0:
        return jnp.zeros_like(r, jnp.int32, shape=())
    diagonal, places = diagonal_of(r).real, jnp.arange(len(r), dtype=jnp.int32)
    return jnp.where(diagonal > rtol * diagonal[0], len(r), places).min()
