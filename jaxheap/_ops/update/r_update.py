"""Adding rows to a triangle, as LAPACK's tpqrt does, or taking them out: a Cholesky update."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.matrices import pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from ..qr.factor import qr
from ..qr.plan import Plan
from . import r_update_derivative as derivative
from . import r_update_stages as stages
from .condition import loose_columns, skipped_columns


def r_update(r: Array, rows: Array, method: str) -> Array:
    """The triangle whose Gram matrix is RᴴR + rowsᴴrows."""
    k, n = rows.shape
    r, height = r[:n], min(len(r) + k, n)
    # The stages of `qr` are faster on many rows, and a flat r is not worth padding to a square.
    if k > max(16, n // 4) or 2 * height <= n:
        stack = jnp.vstack([upper(r, method) if r.size else r, rows])
        return qr(stack, Plan.positive(stack, "r", method))[0]
    (result,) = _RUpdate(method, False)(pad_rows(r, n), pad_rows(rows, max(k, 1)))
    if height == n:
        return result
    # Each new row has landed in the first empty place where it had a pivot, and left exact zeros.
    return result[jnp.argsort((result == 0).all(axis=1), stable=True)[:height]]


def r_downdate(r: Array, rows: Array, method: str) -> Array:
    """The triangle whose Gram matrix is RᴴR − rowsᴴrows, for an R that is not wide."""
    k, n = rows.shape
    return _RUpdate(method, True)(r[:n], pad_rows(rows, max(k, 1)))[0] if n else r[:n]


def upper(r: Array, method: str) -> Array:
    """triu(R), with a derivative that keeps what a singular R's tangent has below the diagonal."""
    return _Upper(method)(r)[0]


@dataclass(frozen=True)
class _Upper(Operation):
    method: str

    def value(self, *operands: Array) -> Arrays:
        return [jnp.triu(operands[0])]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        (r,), k = operands, min(operands[0].shape)
        return jnp.pad(loose_columns(r[:k, :k], self.method) != 0, ((0, 0), (0, r.shape[1] - k)))

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        return [jnp.where(residuals, tangents[0], jnp.triu(tangents[0]))]


@dataclass(frozen=True)
class _RUpdate(Operation):
    """The triangle alone. Its derivative needs the rotations as well."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        return stages.update(*operands, method=self.method, downdate=self.downdate, record=False)

    def expansion(self, *operands: Array) -> Arrays:
        return _Recorded(self.method, self.downdate)(*operands)[:1]


@dataclass(frozen=True)
class _Recorded(Operation):
    """The triangle and the rotations. Only the rules read those, as constants."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        return stages.update(*operands, method=self.method, downdate=self.downdate, record=True)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        (r, rows), (result, rotations) = operands, outputs
        if self.downdate:  # Both triangles have full rank, or the result is NaN.
            loose = skip = jnp.zeros_like(r[:1], jnp.int32)
        else:
            loose, skip = loose_columns(r, self.method), skipped_columns(result, self.method)
        return derivative.Record(r, rows, result, rotations, loose, skip)

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        r_dot, rows_dot = (
            jnp.zeros_like(x) if tangent is None else tangent
            for x, tangent in zip(residuals[:2], tangents, strict=True)
        )
        (dot,) = derivative.pushforward(
            *residuals, r_dot, rows_dot, method=self.method, downdate=self.downdate
        )
        return dot, jnp.zeros_like(residuals.rotations)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        if cotangents[0] is None:
            return None, None
        return derivative.pullback(
            *residuals, cotangents[0], method=self.method, downdate=self.downdate
        )
