"""QR of one matrix with its derivative: the closed form, plus the gauge where it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from .._engines import tangents as closed_form
from .._engines.plan import Plan
from .._engines.qr import decompose
from .gauge import Gauge, moves
from .mechanism import Arrays, Operation, Sparse


def qr(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r"."""
    return (_Triangle if plan.mode == "r" else _Factors)(plan)(a)


@dataclass(frozen=True)
class _Triangle(Operation):
    """R alone. Its derivative needs Q as well."""

    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def expansion(self, *operands: Array) -> Arrays:
        return qr(operands[0], replace(self.plan, mode="reduced"))[1:]


@dataclass(frozen=True)
class _Factors(Operation):
    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return operands[0] if moves(outputs[0], self.plan) else None, *outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (a, q, r), (da,), k = residuals, tangents, len(self.plan.kinds)
        reduced = closed_form.pushforward(q[:, :k], r[:k], da, self.plan.method)
        return reduced if a is None else Gauge(a, q, r, self.plan).pushforward(da, *reduced)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (a, q, r), (q_bar, r_bar), k = residuals, cotangents, len(self.plan.kinds)
        r_bar, share = None if r_bar is None else r_bar[:k], None
        if a is not None:
            q_bar, share = Gauge(a, q, r, self.plan).pullback(q_bar, r_bar)
        a_bar = closed_form.pullback_by(q[:, :k], r[:k], q_bar, r_bar, self.plan.method)
        return (a_bar if share is None else a_bar + share,)
