"""Solving in one call, since small systems spend most of their time between the steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base.arithmetic import dagger, matmul
from .._engines import pivoted, systems
from .._engines.factored import expects_kernel
from .._engines.methods import suits_lanes
from .._engines.native import Kernel
from .._engines.plan import Plan
from .._engines.rank import is_singular
from .._engines.substitution import divide_left
from .mechanism import Arrays, Operation, Sparse
from .qr import qr
from .solvers import solve


def lstsq(
    a: Array, rtol: Array | None, damping: Array | None, b: Array, *, pivoting: bool, method: str
) -> Array:
    """a⁺b, or its damped form, for a matrix that is used once."""
    (m, n), options = a.shape, [pivoted.tolerance(a, rtol)] if pivoting else []
    if damping is None and expects_kernel(method) and a.size and b.size and (pivoting or m >= n):
        small = not pivoting and n <= 16 and m * n <= 1024
        return (_Retraced if small else _AtOnce)(method)(a, b, *options)[0]
    return solve(a, _factor(method, a, *options), damping, b, method)


def _factor(method: str, a: Array, rtol: Array | None = None) -> systems.System:
    if rtol is None:
        return systems.factor(a, method)
    return systems.factor_with_pivoting(a, rtol, method)


def _by_reduced_q(a: Array, b: Array, method: str) -> Array:
    """a⁺b for one column. A very tall, narrow Q is formed in blocks of rows, faster than its stages
    can be stored."""
    q, r = qr(a, Plan.positive(a, "reduced", method))
    # In runs of rows, since one product down them all would lose digits.
    whole = len(a) // 256 * 256
    b_runs, q_runs = (x[:whole].reshape(-1, 256, x.shape[1]) for x in (b, q))
    row = matmul(dagger(b_runs), q_runs).sum(axis=0) + matmul(dagger(b[whole:]), q[whole:])
    singular = is_singular(stop_gradient(r), len(a), method)
    # A factor, unlike a choice, makes the derivative NaN too.
    return divide_left(r, dagger(row), method, adjoint=False) * jnp.where(singular, jnp.nan, 1)


@dataclass(frozen=True)
class _InSteps(Operation):
    """The derivative of a⁺b by way of its factors. The operands are a, b and, to pivot, rtol."""

    method: str

    def expansion(self, *operands: Array) -> Arrays:
        a, b, *rtol = operands
        m, n = a.shape
        if not rtol and b.shape[1] == 1 and n <= 64 and m > max(2048, 128 * n):
            return [_by_reduced_q(a, b, self.method)]
        system = _factor(self.method, a, *rtol).tabulated(self.method)
        return [solve(a, system, None, b, self.method)]


@dataclass(frozen=True)
class _AtOnce(Operation):
    method: str

    @property
    def linear(self) -> tuple[int, ...]:
        return (1,)

    @property
    def columns(self) -> tuple[int, ...]:
        return (1,)

    def value(self, *operands: Array) -> Arrays:
        a, b, *rtol = operands
        return [systems.solve_at_once(a, rtol[0] if rtol else None, b, self.method)]

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        (a, _, *rtol), y = operands, jnp.conj(cotangents[0])
        system = _factor(self.method, a, *rtol)
        return [jnp.conj(solve(a, system, None, y, self.method, adjoint=True))]

    def _differentiate(self, operands: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
        # Even if only b moves: the rule for a linear operand would factor a again for the tangent.
        return _InSteps(self.method)._differentiate(operands, tangents)


class _Retraced(_AtOnce):
    """For a matrix so small that factorising it again costs less than storing its factors."""

    _differentiate = Operation._differentiate

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return tuple(operands)

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        return _InSteps(self.method)._differentiate(residuals, tangents)[1]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        bars = _pullback(*residuals, *cotangents, method=self.method)
        return [bar if want else None for bar, want in zip(bars, wanted, strict=True)]


def _pure_pullback(a: Array, b: Array, x_bar: Array, *, method: str) -> Arrays:
    return jax.vjp(_InSteps(method).expansion, a, b)[1]([x_bar])


_pullback = Kernel("solve_pullback", _pure_pullback, lambda a, b, _: [a, b], pays=suits_lanes)
