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
from .condition import Condition, loose_columns, skipped_columns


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
    """triu(R), with a derivative that keeps what a singular R's tangent has below the diagonal,
    and passes on the whole cotangent of an ill-conditioned R."""
    return _Upper(method)(r)[0]


@dataclass(frozen=True)
class _Upper(Operation):
    method: str

    def value(self, *operands: Array) -> Arrays:
        return [jnp.triu(operands[0])]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        (r,), k = operands, min(operands[0].shape)
        loose, level = Condition.of(loose_columns(r[:k, :k], self.method))
        return jnp.pad(loose, (0, r.shape[1] - k))[None], level > 0

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        return [jnp.where(residuals[0], tangents[0], jnp.triu(tangents[0]))]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        (loose, ill_conditioned), (bar,) = residuals, cotangents
        return [jnp.where(loose | ill_conditioned, bar, jnp.triu(bar))]


@dataclass(frozen=True)
class _RUpdate(Operation):
    """The triangle alone. Its derivative needs the stages as well."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        return stages.update(*operands, method=self.method, downdate=self.downdate, record=False)

    def expansion(self, *operands: Array) -> Arrays:
        return _Recorded(self.method, self.downdate)(*operands)[:1]


@dataclass(frozen=True)
class _Recorded(Operation):
    """The triangle; and for the rules, as constants, its stages and where a downdate started."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        return stages.update(*operands, method=self.method, downdate=self.downdate, record=True)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        r, rows = operands
        loose, skip = loose_columns(r, self.method), skipped_columns(outputs[0], self.method)
        return derivative.Record(r, rows, loose, skip, *outputs)

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        r_dot, rows_dot = (
            jnp.zeros_like(x) if tangent is None else tangent
            for x, tangent in zip(residuals[:2], tangents, strict=True)
        )
        (dot,) = derivative.pushforward(
            *residuals.arrays(), r_dot, rows_dot, method=self.method, downdate=self.downdate
        )
        return dot, *map(jnp.zeros_like, residuals.arrays()[5:])

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        if cotangents[0] is None:
            return None, None
        return derivative.pullback(
            *residuals.arrays(), cotangents[0], method=self.method, downdate=self.downdate
        )
