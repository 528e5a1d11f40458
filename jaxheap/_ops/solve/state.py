"""The solver's state: the factors that solve a linear system, whatever its shape and rank."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import dagger, exponent, largest_exponent, magnitude, power_of_two, times
from ..._core.matrices import identity_like, take
from .. import rank
from ..methods import HOUSEHOLDER, supporting_method
from ..qr import householder, implicit_q, pivoted_qr
from ..qr.implicit_q import Factors
from ..rank import Rounding
from .reduction import Diagonal, Permutation, Product, Reduction


class Pivots(NamedTuple):
    rows: Array
    columns: Array
    rank: Array


class SolverState(NamedTuple):
    """What a matrix A leaves for its solutions. None of it has a derivative.

    Attributes:
        own: The factors of A, or with `pivots` of A[rows][:, columns].
        other: With `pivots`, the factors of the `_trapezoid`. Otherwise those of Aᴴ if A is wide,
            and those of A with its rows times `scales` if it is square.
        singular: Whether the solution without damping is NaN.
    """

    own: Factors
    other: Factors | None
    singular: Array
    scales: Array | None = None
    pivots: Pivots | None = None

    def prepare(self, method: str) -> "SolverState":
        """The same, ready for many solutions."""
        other = self.other and self.other.prepare(method)
        return self._replace(own=self.own.prepare(method), other=other)

    def reduction(self, damping: Array | None, method: str) -> Reduction:
        """That of A, or of Aᴴ if A is wide, with λI below it if there is damping."""
        m, n = len(self.own.q.generators), self.own.r.shape[1]
        solving = self.other or self.own
        if self.pivots is not None:
            reduction = self._orthogonal_reduction(self.pivots, solving, wide=m < n)
        elif self.scales is None:
            reduction = Reduction(solving.q, solving.r, Product(), self.singular)
        elif damping is None:
            left = Product((Diagonal(self.scales), solving.q))
            reduction = Reduction(left, solving.r, Product(), self.singular)
        else:  # Scaled rows would weigh differently against the damping.
            reduction = Reduction(self.own.q, self.own.r, Product(), self.singular)
        if damping is None:
            return reduction
        return reduction.damped(stop_gradient(damping), max(m, n), method, self.pivots is not None)

    def _orthogonal_reduction(self, pivots: Pivots, other: Factors, wide: bool) -> Reduction:
        """With J as in `_trapezoid`, R = J·Uᴴ·Zᴴ·J, where Z and U are the `other` factors."""
        rows = Permutation(pivots.rows), self.own.q
        flip = _reversal(len(pivots.columns), pivots.rank)
        columns = Permutation(take(pivots.columns, flip)), other.q
        if wide:
            right = Product((*rows, Permutation(flip[: len(other.r)])))
            return Reduction(Product(columns), other.r, right, self.singular)
        triangle = take(take(dagger(other.r), flip), flip, 1)
        return Reduction(
            Product(rows), triangle, Product((*columns, Permutation(flip))), self.singular
        )


def _reversal(size: int, count: Array) -> Array:
    """The order that reverses the first `count` places."""
    places = jnp.arange(size, dtype=jnp.int32)
    return jnp.where(places < count, count - 1 - places, places)


def _trapezoid(r: Array, count: Array) -> Array:
    """(J·R·J)ᴴ for the first `count` rows of R, where J reverses the first `count` places.

    Its QR completes the orthogonal decomposition. It starts with an upper triangle, so at full
    column rank there is nothing left to do, and columns of different sizes do not mix.
    """
    flip = _reversal(r.shape[1], count)
    kept = jnp.where(jnp.arange(len(r), dtype=jnp.int32)[:, None] < count, r, 0)
    return dagger(take(take(kept, flip[: len(r)]), flip, 1))


def _row_equilibration(a: Array) -> Array:
    """A power of two for each row of a square matrix, which evens out their sizes.

    QR is indifferent to the scale of columns, but would take a tiny row for rounding error. A row's
    size may be read off directly, or relative to each column's largest entry; next to zeros, either
    can mislead. Both bound log|det a| by a sum of sizes of rows and columns: take the tighter one.
    """
    sizes = magnitude(a)
    e = jnp.where(sizes == 0, -4 * largest_exponent(a.dtype), exponent(sizes))
    columns, rows = e.max(axis=0, keepdims=True), e.max(axis=1, keepdims=True)
    relative = (e - columns).max(axis=1, keepdims=True)
    direct = rows.sum() + (e - rows).max(axis=0).sum() < relative.sum() + columns.sum()
    return power_of_two(jnp.where(direct, rows.max() - rows, -relative), a.dtype)


# From this size on, a branch that may skip a factorisation is worth its cost.
_LARGE = 64


def _factor_unless(
    known: Array, answer: Callable[[], tuple[Array, Array]], a: Array, method: str
) -> tuple[Array, Array]:
    return lax.cond(known, answer, lambda: implicit_q.factor(a, method))


def factor(a: Array, method: str, *, own_too: bool = False) -> SolverState:
    """The state of a matrix of full rank. Say so if the caller will use `own` in any case."""
    (m, n), a = a.shape, stop_gradient(a)
    own = Factors.of(*implicit_q.factor(a, method))
    if a.size == 0:
        return SolverState(own, None, jnp.zeros_like(a, bool, shape=()))
    other = scales = None
    if m < n:
        other = Factors.of(*implicit_q.factor(dagger(a), method))
    elif m == n:
        scales = _row_equilibration(a)
        if own_too and n >= _LARGE:
            even = scales.max() / 4 <= scales.min()
            scales = jnp.where(even, 1, scales)
            pair = _factor_unless(even, lambda: (own.r, own.q.generators), times(a, scales), method)
        else:
            pair = implicit_q.factor(times(a, scales), method)
        other = Factors.of(*pair)
    r = (other or own).r
    singular = rank.is_singular(r, max(m, n), supporting_method(method))[0, 0]
    if method == HOUSEHOLDER:
        singular |= householder.has_noise_pivot(r, max(m, n))
    return SolverState(own, other, singular, scales)


def factor_with_pivoting(a: Array, limit: Array | Rounding, method: str) -> SolverState:
    """The state of any matrix. The limit for its rank is an `rtol`, or its rounding error."""
    (m, n), a = a.shape, stop_gradient(a)
    rounding, rtol = rank.split_limit(a, limit)
    r, generators, kept, rows, columns = pivoted_qr.factor(a, rounding, method)
    pivots = Pivots(rows, columns, rank.pivoted_rank(kept, rtol))
    own, spoilt = Factors.of(r, generators), ~(jnp.isfinite(r).all() & (rtol >= 0))
    if a.size == 0:
        return SolverState(own, None, spoilt, None, pivots)
    t = _trapezoid(kept, pivots.rank)
    if m >= n >= _LARGE:
        pair = _factor_unless(pivots.rank == n, lambda: (t, identity_like(t, n, n)), t, method)
    else:
        pair = implicit_q.factor(t, method)
    return SolverState(own, Factors.of(*pair), spoilt, None, pivots)
