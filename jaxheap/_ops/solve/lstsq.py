"""Least squares with a matrix that is used once. `lstsq` takes the first route that fits:

    route         when                                       value         derivative
    _FusedSmall   kernel; no pivoting, n ≤ 16 and mn ≤ 1024  one handler   in reverse, one more
    _Fused        kernel; pivoting, or not wide              one handler   _InSteps
    _Fused        "auto"; no pivoting, and tall              one engine    _InSteps
    in steps      otherwise, and always with damping         state.py      pseudoinverse.py

A fused driver, like LAPACK's gels or gelsy, pays because a small system spends most of its time
between the steps.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ... import _portable
from ..._core.arithmetic import dagger, matmul
from ..._core.batching import by_vmap
from ..._core.checks import nan_where
from ..._core.kernel import Engines, Kernel
from ..._core.mechanism import Arrays, Operation, Sparse
from .. import rank
from ..advice import advised
from ..methods import expects_kernel
from ..qr.factor import qr
from ..qr.plan import Plan
from ..rank import Rounding
from ..triangular import solve_left, solve_triangular
from .pseudoinverse import solve
from .state import SolverState, factor, factor_with_pivoting


def lstsq(
    a: Array, limit: Array | Rounding | None, damping: Array | None, b: Array, *, method: str
) -> Array:
    """a⁺b, or its damped form, for a matrix that is used once. It pivots if there is a limit for
    the rank."""
    (m, n), pivoting = a.shape, limit is not None
    a = a if pivoting else advised(a, method)
    rounding, *rtol = (Rounding(),) if limit is None else rank.split_limit(a, limit)
    if damping is None and a.size and b.size:
        if expects_kernel(method) and (pivoting or m >= n):
            small = not pivoting and n <= 16 and m * n <= 1024
            return (_FusedSmall if small else _Fused)(method, rounding)(a, b, *rtol)[0]
        if method == "auto" and not pivoting and m > n:
            return _Fused(method, rounding)(a, b)[0]
    return solve(a, _factor(method, rounding, a, *rtol), damping, b, method)


def _factor(method: str, rounding: Rounding, a: Array, rtol: Array | None = None) -> SolverState:
    if rtol is None:
        return factor(a, method)
    return factor_with_pivoting(a, rounding or rtol, method)


def _by_reduced_q(a: Array, b: Array, method: str) -> Array:
    """a⁺b for one column. A very tall, narrow Q is formed in blocks of rows, faster than its stages
    can be stored."""
    q, r = qr(a, Plan.positive(a, "reduced", method))
    # In runs of rows, since one product down them all would lose digits.
    whole = len(a) // 256 * 256
    b_runs, q_runs = (x[:whole].reshape(-1, 256, x.shape[1]) for x in (b, q))
    row = matmul(dagger(b_runs), q_runs).sum(axis=0) + matmul(dagger(b[whole:]), q[whole:])
    singular = rank.is_singular(stop_gradient(r), len(a), method)
    return nan_where(singular, solve_left(r, dagger(row), method, adjoint=False))


@dataclass(frozen=True)
class _InSteps(Operation):
    """The derivative of a⁺b by way of its factors. The operands are a, b and, to pivot, rtol."""

    method: str
    rounding: Rounding

    def expansion(self, *operands: Array) -> Arrays:
        a, b, *rtol = operands
        m, n = a.shape
        if not rtol and b.shape[1] == 1 and n <= 64 and m > max(2048, 128 * n):
            return [_by_reduced_q(a, b, self.method)]
        state = _factor(self.method, self.rounding, a, *rtol).prepare(self.method)
        return [solve(a, state, None, b, self.method)]


@dataclass(frozen=True)
class _Fused(Operation):
    method: str
    rounding: Rounding

    @property
    def linear(self) -> tuple[int, ...]:
        return (1,)

    @property
    def columns(self) -> tuple[int, ...]:
        return (1,)

    def value(self, *operands: Array) -> Arrays:
        a, b, *rtol = operands
        if not rtol:
            return _lstsq(a, b, method=self.method)
        limit = rtol[0].astype(a.dtype).reshape(1, 1)
        return _lstsq_minimum_norm(a, limit, b, method=self.method, **asdict(self.rounding))

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        (a, _, *rtol), y = operands, jnp.conj(cotangents[0])
        state = _factor(self.method, self.rounding, a, *rtol)
        return [jnp.conj(solve(a, state, None, y, self.method, adjoint=True))]

    def _differentiate(self, operands: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
        # Even if only b moves: the rule for a linear operand would factor a again for the tangent.
        return _InSteps(self.method, self.rounding)._differentiate(operands, tangents)


class _FusedSmall(_Fused):
    """For a matrix so small that factorising it again costs less than storing its factors."""

    _differentiate = Operation._differentiate

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return tuple(operands)

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        return _InSteps(self.method, self.rounding)._differentiate(residuals, tangents)[1]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        bars = _lstsq_pullback(*residuals, *cotangents, method=self.method)
        return [bar if want else None for bar, want in zip(bars, wanted, strict=True)]


def _fallback(a: Array, b: Array, *, method: str) -> list[Array]:
    return [factor(a, method).reduction(None, method).invert(b, len(a), method, False, False)]


def _minimum_norm_fallback(
    a: Array, rtol: Array, b: Array, *, method: str, **rounding: float
) -> list[Array]:
    limit = Rounding(**rounding) or rtol[0, 0].real
    reduction = factor_with_pivoting(a, limit, method).reduction(None, method)
    return [reduction.invert(b, max(a.shape), method, True, adjoint=len(a) < a.shape[1])]


def _on_accelerator(a: Array, b: Array) -> list[Array]:
    """b goes through the stages with a tall matrix. A square one has its rows scaled first."""
    m, n = a.shape[-2:]
    if m == n:
        return by_vmap(partial(_fallback, method="auto"), a, b)

    def finish(r: Array, y: Array) -> list[Array]:
        x = solve_triangular(r, y, "auto", adjoint=False)
        return [jnp.where(rank.is_singular(r, m, "auto"), jnp.nan, x)]

    return by_vmap(finish, *_portable.triangularize(a, b))


_lstsq = Kernel(
    "lstsq",
    _fallback,
    lambda a, b: [(a[1], b[1])],
    by_column=True,
    portable=Engines(accelerator=_on_accelerator),
)
_lstsq_minimum_norm = Kernel(
    "lstsq_minimum_norm",
    _minimum_norm_fallback,
    lambda a, _, b, **__: [(a[1], b[1])],
    by_column=True,
)


def _suits_lanes(batch: int, *shapes: tuple[int, int]) -> bool:
    """Whether a handler that has only the layout of one matrix per SIMD lane is worth calling."""
    entries = max(rows * columns for rows, columns in shapes)
    return entries <= min(256 * batch**2, 16384)


def _pullback_fallback(a: Array, b: Array, x_bar: Array, *, method: str) -> Arrays:
    return jax.vjp(_InSteps(method, Rounding()).expansion, a, b)[1]([x_bar])


_lstsq_pullback = Kernel(
    "lstsq_pullback", _pullback_fallback, lambda a, b, _: [a, b], pays=_suits_lanes
)
