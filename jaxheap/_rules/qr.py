"""QR of one matrix with its derivative: the closed form, plus the gauge where it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.arithmetic import dagger, matmul
from .._base.matrices import pad_rows
from .._engines import tangents as closed_form
from .._engines.plan import Plan
from .._engines.qr import decompose
from . import gauge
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
        return operands[0] if gauge.moves(outputs[0], self.plan) else None, *outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (a, q, r), (da,), plan, k = residuals, tangents, self.plan, len(self.plan.kinds)
        dq, dr = closed_form.pushforward(q[:, :k], r[:k], da, plan.rule_method)
        if q.shape[1] > k:
            # The extra columns stay orthogonal to the first: Q₁ᴴdQ₂ = −dQ₁ᴴQ₂.
            dq = jnp.hstack([dq, -matmul(q[:, :k], matmul(dagger(dq), q[:, k:]))])
            dr = pad_rows(dr, len(r))
        if a is not None:
            motion = gauge.pushforward(a, (q, r), plan, da)
            dq, dr = dq + motion[0], dr + motion[1]
        return dq, dr

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (a, q, r), (q_bar, r_bar), plan, k = residuals, cotangents, self.plan, len(self.plan.kinds)
        q1_bar = None if q_bar is None else q_bar[:, :k]
        if q_bar is not None and q.shape[1] > k:
            q1_bar = q_bar[:, :k] - jnp.conj(matmul(q[:, k:], matmul(q_bar[:, k:].T, q[:, :k])))
        r1_bar = None if r_bar is None else r_bar[:k]
        a_bar = closed_form.pullback_by(q[:, :k], r[:k], q1_bar, r1_bar, plan.rule_method)
        if a is not None and (q_bar is not None or gauge.phases_move(q, plan)):
            q_bar = jnp.zeros_like(q) if q_bar is None else q_bar
            r_bar = jnp.zeros_like(r) if r_bar is None else r_bar
            a_bar += gauge.pullback(a, (q, r), plan, (q_bar, r_bar))
        return (a_bar,)
