"""The QR of one matrix. Its derivative is the closed form, plus the gauge where that moves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ... import _portable
from ..._core.arithmetic import dagger, matmul, sign
from ..._core.kernel import Kernel
from ..._core.matrices import diagonal_of, pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from ..._heap.stages import Stages
from ..methods import HOUSEHOLDER, supporting_method
from ..triangular import solve_left
from . import derivative, householder
from .gauge import Gauge
from .plan import Plan, by_stages, factor_shapes


def fallback(a: Array, *, method: str, kinds: str, mode: str, path: str = "weak") -> list[Array]:
    return by_stages(a, Stages.for_method(method, kinds, path), mode)


_qr = Kernel("qr", fallback, factor_shapes, portable=_portable.decompose)
_path_qr = Kernel("path_qr", fallback, lambda a, *, path, **options: factor_shapes(a, **options))


def decompose(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r", as values that need no derivative."""
    if plan.method == HOUSEHOLDER:
        return tuple(householder.decompose(a, plan.mode)[:2])
    kernel = _qr if plan.path == "weak" else partial(_path_qr, path=plan.path)
    return tuple(kernel(a, method=plan.method, kinds=plan.kinds, mode=plan.mode))


def qr(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r", with the derivative."""
    if a.size == 0:
        size = len(a) if plan.mode == "complete" else 0
        r = jnp.zeros_like(a, shape=(size, a.shape[1]))
        return (r,) if plan.mode == "r" else (jnp.eye(len(a), size, dtype=a.dtype), r)
    if plan.mode == "r":
        return _ROnly(plan)(a)
    return (_Householder if plan.method == HOUSEHOLDER else _QR)(plan)(a)[:2]


def q_and_determinant(a: Array, method: str) -> tuple[Array, Array]:
    """Q of the positive QR of a real square matrix, and its determinant."""
    if method == HOUSEHOLDER:  # Each reflection has determinant −1.
        q, _, signs = _Householder(Plan.positive(a, "reduced", method))(a)
        return q, (-signs).astype(a.dtype).prod()
    q, r = qr(a, Plan("reduced", "G" * len(a), "weak", method))  # G rotations have determinant 1.
    signs = sign(diagonal_of(r))
    return q * signs[None], signs.prod()


@dataclass(frozen=True)
class _ROnly(Operation):
    """R alone. Its derivative needs Q as well."""

    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def expansion(self, *operands: Array) -> Arrays:
        return qr(operands[0], replace(self.plan, mode="reduced"))[1:]


@dataclass(frozen=True)
class _QR(Operation):
    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (q, r), k = residuals, len(self.plan.kinds)
        dq, dr = derivative.pushforward(q[:, :k], r[:k], tangents[0], self.plan.method)
        return Gauge(q, r, self.plan).pushforward(dq, dr)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (q, r), (q_bar, r_bar), k = residuals, cotangents, len(self.plan.kinds)
        r_bar = None if r_bar is None else r_bar[:k]
        q_bar = Gauge(q, r, self.plan).pullback(q_bar, r_bar)
        a_bar = derivative.pullback(q[:, :k], r[:k], q_bar, r_bar, self.plan.method)
        return a_bar, *[None] * (len(wanted) - 1)


@dataclass(frozen=True)
class _Householder(Operation):
    """Q, R and the signs S of `householder.decompose`. The phases of diag(R) do not move."""

    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return householder.decompose(operands[0], self.plan.mode)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (q, r, signs), k, method = residuals, len(self.plan.kinds), supporting_method(HOUSEHOLDER)
        dq, dr = derivative.pushforward(q[:, :k], r[:k], tangents[0], method)
        if len(r) > k:
            dq = jnp.hstack([dq, _extra_columns_tangent(q, signs)(dq)])
        return dq, pad_rows(dr, len(r)), None

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (q, r, signs), (q_bar, r_bar, _), k = residuals, cotangents, len(self.plan.kinds)
        if q_bar is not None and len(r) > k:
            transpose = jax.linear_transpose(_extra_columns_tangent(q, signs), q[:, :k])
            q_bar = q_bar[:, :k] + transpose(q_bar[:, k:])[0]
        r_bar, method = None if r_bar is None else r_bar[:k], supporting_method(HOUSEHOLDER)
        if q_bar is None and r_bar is None:
            return [None]
        return [derivative.pullback(q[:, :k], r[:k], q_bar, r_bar, method)]


def _extra_columns_tangent(q: Array, signs: Array) -> Callable[[Array], Array]:
    """The map from dQ₁ to dQ₂, for the complete Q = [Q₁ Q₂] of k reflections.

    With X = (Q₁[:k] − S)⁻¹·Q₂[:k], the columns of [−SX; I] are orthogonal to every reflection's
    vector. Their product leaves those in place, and the derivative of that fact is

        Q₂ᴴdQ₂ = CᴴX − XᴴC − Xᴴ·Q₁ᴴdQ₁·X,    with C = dQ₁ᴴQ₂.

    LAPACK's choice of S keeps Q₁[:k] − S well conditioned for every A. So, unlike the rotations'
    Q₂, this one never moves much faster than Q₁, and nothing has to be held still.
    """
    k = signs.shape[1]
    q1, q2 = q[:, :k], q[:, k:]
    corner = q1[:k] - jnp.eye(k, dtype=q.dtype) * signs.astype(q.dtype)
    u, triangle = qr(corner, Plan.positive(corner, "reduced", HOUSEHOLDER))
    method = supporting_method(HOUSEHOLDER)
    x = solve_left(triangle, matmul(dagger(u), q2[:k]), method, adjoint=False)
    v = matmul(q2, dagger(x))

    def tangent(dq1: Array) -> Array:
        c = matmul(dagger(dq1), q2)
        left = matmul(q2, dagger(c)) - matmul(v, matmul(dagger(q1), dq1))
        return matmul(left, x) - matmul(v + q1, c)

    return tangent


def with_known_factors(a: Array, q: Array, r: Array, plan: Plan) -> tuple[Array, ...]:
    """Factors of a that were found without a derivative, given that of `qr`.

    Below full rank, factorising again could give another Q.
    """
    return _KnownFactors(plan)(a, q, r)


class _KnownFactors(_QR):
    def value(self, *operands: Array) -> Arrays:
        return operands[1:]
