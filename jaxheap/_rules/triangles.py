"""Adding rows to one triangle, or taking them out, with the derivative."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._engines import triangles
from .._engines.dependence import loose_columns, skipped_columns
from .mechanism import Arrays, Operation, Sparse


def absorb(r: Array, rows: Array, method: str, *, downdate: bool = False) -> Array:
    """The triangle whose Gram matrix is RᴴR ± rowsᴴrows, for a square R and at least one row."""
    return _Absorb(method, downdate)(r, rows)[0]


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
class _Absorb(Operation):
    """The triangle alone. Its derivative needs the turns as well."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        r, rows = operands
        return triangles.absorb(r, rows, self.method, downdate=self.downdate)

    def expansion(self, *operands: Array) -> Arrays:
        return _Recorded(self.method, self.downdate)(*operands)[:1]


@dataclass(frozen=True)
class _Recorded(Operation):
    """The triangle and the turns. Only the rules read those, as constants."""

    method: str
    downdate: bool

    def value(self, *operands: Array) -> Arrays:
        r, rows = operands
        return triangles.absorb(r, rows, self.method, downdate=self.downdate, record=True)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        (r, rows), (result, turns) = operands, outputs
        if self.downdate:  # Both triangles have full rank, or the result is NaN.
            loose = skip = jnp.zeros_like(r[:1])
        else:
            loose, skip = loose_columns(r, self.method), skipped_columns(result, self.method)
        return triangles.Record(r, rows, result, turns, loose, skip)

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        r_dot, rows_dot = (
            jnp.zeros_like(x) if tangent is None else tangent
            for x, tangent in zip(residuals[:2], tangents, strict=True)
        )
        dot = triangles.pushforward(residuals, r_dot, rows_dot, self.method, downdate=self.downdate)
        return dot, jnp.zeros_like(residuals.turns)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        if cotangents[0] is None:
            return None, None
        return triangles.pullback(residuals, cotangents[0], self.method, downdate=self.downdate)
