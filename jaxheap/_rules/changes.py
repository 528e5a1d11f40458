"""Changing one factorisation, with the derivative of factorising the new matrix afresh.

The rotations of an update have no derivative at u = 0 or at a u in the span of Q, where the factors
are smooth all the same. So the closed form serves, on the tangent of the new matrix. Only the extra
columns of a complete Q are not determined by that matrix, and follow the rotations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base.arithmetic import dagger, matmul
from .._base.matrices import pad_rows
from .._engines import tangents as closed_form
from .._engines.changes import Change
from .mechanism import Arrays, Operation, Sparse
from .triangles import upper


def new_matrix(change: Change, method: str, q: Array, r: Array, *operands: Array) -> Array:
    """The product of the factors, after the change."""
    k = min(r.shape)
    return change.matrix(matmul(q[:, :k], upper(r[:k], method) if k else r[:k]), *operands)


def new_factors(change: Change, method: str, *operands: Array) -> tuple[Array, ...]:
    """(Q, R) after the change, from Q, R and the change's operands. No matrix may be empty."""
    return _Changed(change, method)(*operands)


@dataclass(frozen=True)
class _Changed(Operation):
    change: Change
    method: str

    def value(self, *operands: Array) -> Arrays:
        return self.change.factors(self.method, *operands)

    def expansion(self, *operands: Array) -> Arrays:
        a = new_matrix(self.change, self.method, *operands)
        (m, n), complete = a.shape, len(operands[0]) == len(operands[1])
        if m <= n or not complete:
            return _Factorised(self.method)(a, *self(*map(stop_gradient, operands)))
        q, r = self.change.factors("scan", *operands)
        first, r = _Factorised(self.method)(a, stop_gradient(q[:, :n]), stop_gradient(r[:n]))
        # This changes nothing, but where a rotation is held still it keeps the tangent orthogonal.
        extra = q[:, n:] - matmul(first, matmul(dagger(first), q[:, n:]))
        return jnp.hstack([first, extra]), pad_rows(r, m)


@dataclass(frozen=True)
class _Factorised(Operation):
    """From a and its reduced factors, which are constants, those factors as functions of a."""

    method: str

    def value(self, *operands: Array) -> Arrays:
        return operands[1:]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        q, r = residuals
        return closed_form.pushforward(q, r, tangents[0], self.method)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (q, r), (q_bar, r_bar) = residuals, cotangents
        return closed_form.pullback_by(q, r, q_bar, r_bar, self.method), None, None
