"""How the basis Q₂ of an implicit Q moves a few signals, in memory proportional to the matrix.

The stages are generated again, and rounding makes their Q₂ differ a little from the stored one. So
the result stays in their own coordinates: there Ω = Q₂ᴴdQ₂ is skew-Hermitian to rounding.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arithmetic import equilibration, over, times
from ..._core.kernel import Kernel
from ..._core.mechanism import Arrays, Operation, Sparse
from ..._heap.stages import Stages
from ..noise import dropped
from .basis import Cotangent


@dataclass(frozen=True)
class _Triangularize(Operation):
    """The stages on an equilibrated matrix, with a pullback that keeps no matrix for each stage."""

    stages: Stages

    def value(self, *operands: Array) -> Arrays:
        return self.stages.triangularize(operands[0])

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        return jax.jvp(self.value, tuple(residuals[0]), tuple(tangents))[1]

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        outputs = residuals[1]
        bars = [
            jnp.zeros_like(x) if bar is None else bar
            for x, bar in zip(outputs, cotangents, strict=True)
        ]
        return [self.stages.pullback(*outputs, *bars)]


def _fallback(a: Array, still: Array, y: Array, given: Array, *, method: str, pull: bool) -> Arrays:
    (m, n), scale = a.shape, equilibration(y)
    stages = Stages.for_method(method, "M" * n)

    def moved(a: Array) -> tuple[Array, Array]:
        a = jnp.where(still != 0, jnp.eye(m, n, dtype=a.dtype), times(a, equilibration(a)))
        generators = _Triangularize(stages)(a)[1]
        return stages.apply_q(generators, times(y, scale)), generators

    def push(da: Array) -> Array:
        _, dz, generators = jax.jvp(moved, (a,), (da,), has_aux=True)
        return over(jnp.pad(stages.apply_qh(generators, dz)[n:], ((n, 0), (0, 0))), scale)

    return jax.vjp(push, a)[1](given) if pull else [push(given)]


_apply_q_tangent = Kernel(
    "apply_q_tangent", _fallback, lambda a, _, y, __, *, pull: [a if pull else y]
)


@dataclass(frozen=True)
class BasisTangent(Operation):
    """Takes (A, still, [0; y], dA) to [0; Ωy], where A has as many columns as there are zeros. With
    `pull`, it is the transpose in its last operand. All is zero unless the 1×1 `still` is."""

    method: str
    pull: bool = False

    @property
    def linear(self) -> tuple[int, ...]:
        return (3,)

    def value(self, *operands: Array) -> Arrays:
        return _apply_q_tangent(*operands, method=self.method, pull=self.pull)

    def expansion(self, *operands: Array) -> Arrays:
        return self.value(*operands)

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        (a, still, y, _), (bar,) = operands, cotangents
        (result,) = replace(self, pull=not self.pull)(a, still, y, bar)
        if self.pull:
            return [result]
        return [dropped(result, Cotangent.of_signals(y, bar, a.shape[1]).is_noise)]
