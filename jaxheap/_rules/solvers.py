"""Linear systems on one factorised matrix, differentiated implicitly.

Every operation here solves an equation that is written in terms of A. `lax.custom_linear_solve`
differentiates that equation, to any order, and only ever calls the factors to solve it. So the
factors themselves need no derivative, and the kernel can apply them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from .._base.arithmetic import (
    adjoint_of,
    dagger,
    exponent,
    largest_exponent,
    magnitude,
    matmul,
    power_of_two,
    times,
)
from .._engines import factored, rank
from .._engines.methods import suits_lanes
from .._engines.native import Kernel
from .._engines.plan import Plan
from .._engines.qr import decompose
from .._engines.rank import longest_sum
from .._engines.substitution import substitute
from .qr import qr


class Factors(NamedTuple):
    """The positive QR of a matrix: R, and the generators of the stages that make up Q."""

    r: Array
    generators: Array


def factor(a: Array, method: str) -> Factors:
    """Factor a, without derivative."""
    (m, n), a = a.shape, stop_gradient(a)
    if a.size == 0:
        return Factors(jnp.zeros_like(a, shape=(0, n)), jnp.zeros_like(a, shape=(m, 0)))
    return Factors(*factored.factor(a, method))


def _solves_by_formed_q(rows: int, columns: int) -> bool:
    """Generators run their sums down whole columns, and very long sums lose digits."""
    return rows > longest_sum(columns) and columns > 0


def solves_by_own_factors(a: Array) -> bool:
    """Whether `factor_for_solving` gives what `factor` gives."""
    return len(a) >= a.shape[1] and not _solves_by_formed_q(*a.shape)


def factor_for_solving(a: Array, method: str) -> Factors:
    """The factors that `solve` needs: those of a, or of aᴴ if a is wide.

    If that matrix is very tall, its reduced Q stands in place of the generators.
    """
    tall = stop_gradient(dagger(a) if len(a) < a.shape[1] else a)
    if _solves_by_formed_q(*tall.shape):
        return Factors(*decompose(tall, _plan(tall, "reduced", method))[::-1])
    return factor(tall, method)


def is_singular(factors: Factors, method: str) -> Array:
    """Whether the matrix lacks full rank, from `factor_for_solving`. The shape is (1, 1)."""
    if factors.r.size == 0:
        return jnp.zeros_like(factors.r, dtype=bool, shape=(1, 1))
    return rank.is_singular(factors.r, len(factors.generators), method)


def _plan(a: Array, mode: str, method: str) -> Plan:
    return Plan(mode, "M" * min(a.shape), "weak", method)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_r(a: Array, r: Array, method: str) -> Array:
    """The stored R, with its derivative in a."""
    return r


@differentiable_r.defjvp
def _(method: str, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    a, r = primals
    if a.size == 0:
        return r, jnp.zeros_like(r)
    _, (dr,) = jax.jvp(lambda a: qr(a, _plan(a, "r", method)), (a,), tangents[:1])
    return differentiable_r(a, r, method), dr


def _implicit(
    equation: Callable[[Any], Any],
    rhs: Any,
    solve: Callable[[Any], Any],
    solve_adjoint: Callable[[Any], Any],
) -> Any:
    """The x for which the linear `equation(x)` is `rhs`."""
    conj = partial(jax.tree.map, jnp.conj)
    return lax.custom_linear_solve(
        equation, rhs, lambda _, b: solve(b), lambda _, b: conj(solve_adjoint(conj(b)))
    )


def _q_and_qh(generators: Array, method: str) -> list[Callable[[Array], Array]]:
    generators = stop_gradient(generators)
    return [partial(factored.apply, generators, method=method, adjoint=x) for x in (False, True)]


def apply_q(a: Array, generators: Array, b: Array, method: str, adjoint: bool) -> Array:
    """Qb or Qᴴb for the complete Q: each is the solution of an equation in the other."""
    if a.size == 0 or b.size == 0:
        return b

    def differentiable_qh(y: Array) -> Array:
        plan = _plan(a, "reduced", method)
        q = qr(a, plan)[0]
        top = matmul(dagger(q), y)
        if len(top) == len(y):
            return top
        # Only the basis of the remaining columns needs the derivative of the stages themselves.
        rest = plan.stages.apply_qh(plan.stages.factor(a)[1], y - matmul(q, top))
        return jnp.concatenate([top, rest[len(top) :]])

    q, qh = _q_and_qh(generators, method)
    if adjoint:
        return _implicit(adjoint_of(differentiable_qh), b, qh, q)
    return _implicit(differentiable_qh, b, q, qh)


def solve(a: Array, factors: Factors, singular: Array, b: Array, method: str) -> Array:
    """a⁺b, from `factor_for_solving(a)`. NaN if a `is_singular`."""
    (m, n), r = a.shape, stop_gradient(factors.r)
    if a.size == 0 or b.size == 0:
        return jnp.zeros_like(b, shape=(n, b.shape[1]))
    q, qh = _q_and_qh(factors.generators, method)

    def divide(y: Array, adjoint: bool = False) -> Array:
        return jnp.where(singular, jnp.nan, substitute(r, y, method, adjoint=adjoint))

    if m == n:
        return _implicit(
            partial(matmul, a), b, lambda y: divide(qh(y)), lambda y: q(divide(y, True))
        )

    # For a tall T, the Hermitian system s + Tx = f, Tᴴs = g holds both problems. With g = 0, x is
    # the least-squares solution of Tx = f. With f = 0, s is the shortest solution of Tᴴs = g.
    tall, k = (a, n) if m > n else (dagger(a), m)

    def equation(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        s, x = unknowns
        return s + matmul(tall, x), matmul(dagger(tall), s)

    def solve_both(rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        g = divide(rhs[1], True)
        if _solves_by_formed_q(*tall.shape):
            basis = stop_gradient(factors.generators)
            excess = matmul(dagger(basis), rhs[0]) - g
            return rhs[0] - matmul(basis, excess), divide(excess)
        f = qh(rhs[0])
        return q(jnp.concatenate([g, f[k:]])), divide(f[:k] - g)

    zeros = jnp.zeros_like(b, shape=(n, b.shape[1]))
    s, x = _implicit(equation, (b, zeros) if m > n else (zeros, b), solve_both, solve_both)
    return x if m > n else s


def _equation_scales(a: Array) -> Array:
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


def _in_steps(a: Array, b: Array, method: str) -> Array:
    if a.shape[0] == a.shape[1] > 0:
        scale = _equation_scales(a)
        a, b = times(a, scale), times(b, scale)
    factors = factor_for_solving(a, method)
    return solve(a, factors, is_singular(factors, method), b, method)


# Small systems spend most of their time between steps. Derivatives still take them.
_in_one_call = Kernel(
    "solve",
    lambda a, b, method: [_in_steps(a, b, method)],
    lambda a, b: [(a[1], b[1])],
    pays=suits_lanes,
    by_column=True,
)


def factor_and_solve(a: Array, b: Array, method: str) -> Array:
    """a⁺b."""
    if method in ("auto", "native") and a.size and b.size and solves_by_own_factors(a):
        return _in_one_call(a, b, method=method)[0]
    return _in_steps(a, b, method)
