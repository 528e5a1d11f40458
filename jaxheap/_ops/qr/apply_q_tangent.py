"""How the complete Q of a tall matrix moves a few signals, in memory proportional to the matrix.

Below full rank its extra columns have no derivative. All is zero unless the 1×1 `still` is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arithmetic import equilibration, over, times
from ..._core.kernel import Kernel
from ..._core.mechanism import Arrays, Operation, Sparse
from ..._heap.stages import Stages


def _stages(a: Array, method: str) -> Stages:
    return Stages.for_method(method, "M" * a.shape[1])


def _equilibrated(a: Array, still: Array) -> Array:
    return jnp.where(
        still != 0, jnp.eye(len(a), a.shape[1], dtype=a.dtype), times(a, equilibration(a))
    )


def adjoint_tangent(a: Array, still: Array, z: Array, da: Array, method: str) -> Array:
    """dQᴴ·z, in pure JAX."""
    scale = equilibration(z)

    def rotated(a: Array) -> Array:
        both = jnp.hstack([_equilibrated(a, still), times(z, scale)])
        return _Triangularize(_stages(a, method))(both)[0][:, a.shape[1] :]

    return over(jax.jvp(rotated, (a,), (da,))[1], scale)


@dataclass(frozen=True)
class _Triangularize(Operation):
    """The stages on an equilibrated matrix, with a pullback that keeps no matrix for each stage."""

    stages: Stages

    def value(self, *operands: Array) -> Arrays:
        return self.stages.triangularize(operands[0])[:1]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return operands[0]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        return jax.jvp(self.value, (residuals,), tuple(tangents))[1]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        return [self.stages.pullback(*self.stages.triangularize(residuals), cotangents[0])]


def _fallback(a: Array, still: Array, y: Array, given: Array, *, method: str, pull: bool) -> Arrays:
    """dQ·y = −Q·dQᴴ·Qy."""
    stages, scale = _stages(a, method), equilibration(y)
    apply_q = partial(stages.apply_q, stages.triangularize(_equilibrated(a, still))[1])
    z = apply_q(times(y, scale))

    def push(da: Array) -> Array:
        return -over(apply_q(adjoint_tangent(a, still, z, da, method)), scale)

    return jax.vjp(push, a)[1](given) if pull else [push(given)]


_apply_q_tangent = Kernel(
    "apply_q_tangent", _fallback, lambda a, _, y, __, *, pull: [a if pull else y]
)


@dataclass(frozen=True)
class ComplementTangent(Operation):
    """Takes (A, still, y, dA) to dQ·y, for a y whose first n rows are zero; or the transpose."""

    method: str
    pull: bool

    @property
    def linear(self) -> tuple[int, ...]:
        return (3,)

    def value(self, *operands: Array) -> Arrays:
        return _apply_q_tangent(*operands, method=self.method, pull=self.pull)

    def expansion(self, *operands: Array) -> Arrays:
        return self.value(*operands)

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        return replace(self, pull=not self.pull)(*operands[:3], *cotangents)
