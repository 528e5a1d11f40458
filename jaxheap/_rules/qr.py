"""QR of one matrix with its derivative rules: the closed form, plus the gauge where it moves.

The rules are differentiable in turn, because they get Q and R from `qr_forward`, whose rule is
known, and never from an engine.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero

from .._base.arithmetic import dagger, matmul
from .._base.matrices import pad_rows
from .._engines import tangents as formulas
from .._engines.qr import Plan, decompose, qr_kernel
from . import gauge as _gauge

Outputs = tuple[Array, ...]


def _with_q(a: Array, plan: Plan) -> tuple[Outputs, tuple[Array, Array]]:
    """The outputs of the plan, and both factors: the rules need Q also in mode "r"."""
    q, r = qr_forward(a, replace(plan, mode="reduced") if plan.mode == "r" else plan)
    return ((r,) if plan.mode == "r" else (q, r)), (q, r)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def qr_forward(a: Array, plan: Plan) -> Outputs:
    """(Q, R) or (R,), differentiable in forward mode, and in reverse mode by transposition."""
    return decompose(a, plan)


@qr_forward.defjvp
def _jvp(plan: Plan, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Outputs, Outputs]:
    (a,), (da,), k = primals, tangents, len(plan.kinds)
    outputs, (q, r) = _with_q(a, plan)
    dq, dr = formulas.pushforward(q[:, :k], r[:k], da, scan=plan.rule_method == "scan")
    if q.shape[1] > k:
        # The extra columns stay orthogonal to the first: Q₁ᴴdQ₂ = −dQ₁ᴴQ₂.
        dq = jnp.hstack([dq, -matmul(q[:, :k], matmul(dagger(dq), q[:, k:]))])
        dr = pad_rows(dr, len(r))
    if _gauge.moves(q, plan):
        gauge = _gauge.pushforward(a, (q, r), plan, da)
        dq, dr = dq + gauge[0], dr + gauge[1]
    return outputs, (dq, dr)[-len(outputs) :]


# The one link from a lower layer to this one: see `Kernel.with_rule`.
qr_kernel.with_rule = lambda a, **options: qr_forward(a, Plan(path="weak", **options))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def closed_pullback(
    method: str, operands: tuple[Array, Array, Array | None, Array | None]
) -> Array:
    """The closed form's backward pass on (Q, R, Q̄, R̄), differentiable in turn."""
    return formulas.pullback_by(*operands, method)


@closed_pullback.defjvp
def _(method: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    # Under vmap, JAX assumes that a rule puts the batch axis where its function does. So the
    # primal result must come from the function, not from the formula.
    formula = partial(formulas.pullback, scan=method == "scan")
    return closed_pullback(method, *primals), jax.jvp(formula, *primals, *tangents)[1]


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def qr_reverse(a: Array, plan: Plan) -> Outputs:
    """(Q, R) or (R,), with a backward pass that keeps only the matrix and its factors."""
    return decompose(a, plan)


def _forward_pass(
    primal: CustomVJPPrimal, plan: Plan
) -> tuple[Outputs, tuple[Array | None, Array, Array]]:
    outputs, (q, r) = _with_q(primal.value, plan)
    return outputs, (primal.value if _gauge.moves(q, plan) else None, q, r)


def _backward_pass(
    plan: Plan, saved: tuple[Array | None, Array, Array], cotangents: tuple[Any, ...]
) -> tuple[Array | None]:
    (a, q, r), k = saved, len(plan.kinds)
    # A factor that the loss ignores costs nothing.
    q_bar, r_bar = [None, *(None if isinstance(x, SymbolicZero) else x for x in cotangents)][-2:]
    if q_bar is None and r_bar is None:
        return (None,)
    q1_bar = None if q_bar is None else q_bar[:, :k]
    if q_bar is not None and q.shape[1] > k:
        q1_bar = q_bar[:, :k] - jnp.conj(matmul(q[:, k:], matmul(q_bar[:, k:].T, q[:, :k])))
    r1_bar = None if r_bar is None else r_bar[:k]
    a_bar = closed_pullback(plan.rule_method, (q[:, :k], r[:k], q1_bar, r1_bar))
    if a is not None and (q_bar is not None or _gauge.phases_move(q, plan)):
        q_bar = jnp.zeros_like(q) if q_bar is None else q_bar
        r_bar = jnp.zeros_like(r) if r_bar is None else r_bar
        a_bar += _gauge.pullback(a, (q, r), plan, (q_bar, r_bar))
    return (a_bar,)


qr_reverse.defvjp(_forward_pass, _backward_pass, symbolic_zeros=True)
