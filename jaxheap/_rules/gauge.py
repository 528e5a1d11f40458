"""The part of the derivative that depends on the kind and the path.

A = QR fixes neither the phases of diag(R) nor, for a complete Q = [Q₁ Q₂], the basis Q₂. The
rotations choose them. That choice, the gauge, adds dQ = QG and dR = −GR to the closed form, with

    G = diag(−i dφ) ⊕ Q₂ᴴdQ₂,        φ = arg diag(R).

Both blocks are read from the derivative of the stages as they take [A | I] to [R | Qᴴ]. A matrix
without full rank has no such derivative, and its gauge is held still.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.arithmetic import balancer, dagger, matmul, times
from .._base.matrices import diagonal_of, pad_rows
from .._engines.plan import Plan
from .._engines.rank import negligible_columns

Factors = tuple[Array, Array]


def moves(q: Array, plan: Plan) -> bool:
    """Whether the gauge has a derivative other than zero."""
    return q.shape[1] > len(plan.kinds) or phases_move(q, plan)


def phases_move(q: Array, plan: Plan) -> bool:
    """Whether diag(R) can turn. Under T and M it is real, and real phases are signs."""
    return jnp.iscomplexobj(q) and "G" in plan.kinds


def _stage_input(a: Array, factors: Factors, plan: Plan) -> Callable[[Array], Array]:
    """The map from A to the matrix that the stages run on: its leading columns, and I for Q₂."""
    (q, r), k = factors, len(plan.kinds)
    deficient = negligible_columns(r[:k], len(a), plan.rule_method).any()
    scale, identity = balancer(a[:, :k]), jnp.eye(len(a), k, dtype=a.dtype)

    def prepare(a: Array) -> Array:
        leading = jnp.where(deficient, identity, times(a[:, :k], scale))
        return jnp.hstack([leading, jnp.eye(len(a), dtype=a.dtype)]) if q.shape[1] > k else leading

    return prepare


def _motion(factors: Factors, plan: Plan, result: Array, tangent: Array) -> Factors:
    """(QG, −GR), from the stages' result and its tangent."""
    (q, r), k = factors, len(plan.kinds)
    turn = jnp.zeros_like(q[0, :k])
    if phases_move(q, plan):
        rate = (diagonal_of(tangent[:k]) / diagonal_of(result[:k])).imag
        turn = lax.complex(jnp.zeros_like(rate), rate)
    dq, dr = -q[:, :k] * turn[None], pad_rows(turn[:, None] * r[:k], len(r))
    if q.shape[1] > k:
        spin = matmul(result[k:, k:], dagger(tangent[k:, k:]))
        dq = jnp.hstack([dq, matmul(q[:, k:], spin)])
    return dq, dr


def pushforward(a: Array, factors: Factors, plan: Plan, da: Array) -> Factors:
    """The gauge's share of (dQ, dR)."""
    prepare = _stage_input(a, factors, plan)
    result, tangent = jax.jvp(lambda a: plan.stages.triangularize(prepare(a))[0], (a,), (da,))
    return _motion(factors, plan, result, tangent)


def pullback(a: Array, factors: Factors, plan: Plan, cotangents: Factors) -> Array:
    """The transpose of `pushforward`, in memory proportional to the factors."""
    prepared, unprepare = jax.vjp(_stage_input(a, factors, plan), a)
    result, generators = plan.stages.triangularize(prepared)
    motion = jax.linear_transpose(lambda t: _motion(factors, plan, result, t), result)
    return unprepare(plan.stages.pullback(result, generators, *motion(cotangents)))[0]
