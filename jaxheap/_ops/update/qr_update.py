"""Changing one factorisation, with the derivative of factorising the new matrix afresh.

The rotations of an update have no derivative at u = 0 or at a u in the span of Q, where the factors
are smooth all the same. So the closed form serves, on the tangent of the new matrix. Only the extra
columns of a complete Q are not determined by that matrix, and follow the rotations.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arithmetic import abs2, dagger, equilibration, matmul, times
from ..._core.matrices import diagonal_of, pad_rows
from ..._core.mechanism import Arrays, Operation
from ..qr.factor import qr, with_known_factors
from ..qr.plan import Plan
from .modifications import Modification
from .r_update import upper


def qr_update(change: Modification, method: str, q: Array, r: Array, *operands: Array) -> Arrays:
    """(Q, R) after any modification, from Q, R and its operands."""
    a = _new_matrix(change, method, q, r, *operands)
    # The 2p passes of rotations cost as much as factorising afresh from about this rank.
    if 0 < change.p <= max(2, min(r.shape) // 16) and change.p <= len(q) and a.size and r.size:
        return _QRUpdate(change, method)(q, r, *operands)
    return qr(a, Plan.positive(a, "complete" if len(q) == len(r) else "reduced", method))


def nearly_spanned(q: Array, u: Array, rcond: float, method: str) -> Array:
    """Whether Q and a unit column of u, after those before it, have less than this 1/condition."""
    u = stop_gradient(u[:, : len(q) - q.shape[1]])
    u = times(u, equilibration(u))
    rest = stop_gradient(u - matmul(q, matmul(dagger(q), u)))
    (r,) = qr(rest, Plan.positive(rest, "r", method))
    sines = diagonal_of(r).real / jnp.sqrt(abs2(u).sum(axis=0))
    return ~(sines >= rcond * (1 + jnp.sqrt(jnp.maximum(1 - sines**2, 0)))).all()


def _new_matrix(change: Modification, method: str, q: Array, r: Array, *operands: Array) -> Array:
    """The product of the factors, after the change."""
    k = min(r.shape)
    return change.matrix(matmul(q[:, :k], upper(r[:k], method) if k else r[:k]), *operands)


@dataclass(frozen=True)
class _QRUpdate(Operation):
    change: Modification
    method: str

    def value(self, *operands: Array) -> Arrays:
        return self.change.factors(self.method, *operands)

    def expansion(self, *operands: Array) -> Arrays:
        a = _new_matrix(self.change, self.method, *operands)
        (m, n), complete = a.shape, len(operands[0]) == len(operands[1])
        plan = Plan.positive(a, "reduced", self.method)
        if m <= n or not complete:
            q, r = self(*map(stop_gradient, operands))
            return with_known_factors(a, q, r, plan)
        q, r = self.change.factors("scan", *operands)
        first, r = with_known_factors(a, *stop_gradient((q[:, :n], r[:n])), plan)
        # This changes nothing, but where a rotation is held still it keeps the tangent orthogonal.
        extra = q[:, n:] - matmul(first, matmul(dagger(first), q[:, n:]))
        return jnp.hstack([first, extra]), pad_rows(r, m)
