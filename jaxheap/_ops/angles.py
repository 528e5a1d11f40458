"""The angles of a heap transform, with their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from .._core.arithmetic import equilibration, flushed
from .._core.kernel import Kernel
from .._core.mechanism import Arrays, Operation, Sparse
from .._heap.paths import gather
from .._heap.rotations import basic_angle


def _fallback(x: Array, *given: Array, method: str, rule: str, path: str) -> Sequence[Array]:
    def of(x: Array) -> Array:
        equilibrated = flushed(x[0] * equilibration(x[0]))
        return gather(path, lambda p, q, _: basic_angle(p, q), equilibrated, None)[1][None]

    if rule == "pullback":
        return jax.vjp(of, x)[1](*given)
    return [of(x) if rule == "value" else jax.jvp(of, (x,), given)[1]]


# On rows, and by `rule`: x → angles, (x, dx) → their tangent, or (x, their cotangent) → x̄.
_heap_angles = Kernel(
    "heap_angles", _fallback, lambda x, *_, rule, path: [x if rule == "pullback" else (1, x[1] - 1)]
)


@dataclass(frozen=True)
class HeapAngles(Operation):
    """A real generator of at least two components, to its angles."""

    path: str

    def value(self, *operands: Array) -> Arrays:
        return self._run("value", *operands)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return operands[0]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        return self._run("pushforward", residuals, *tangents)

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        return self._run("pullback", residuals, *cotangents)

    def _run(self, rule: str, *vectors: Array) -> Arrays:
        rows = (x[None] for x in vectors)
        return [_heap_angles(*rows, method="auto", rule=rule, path=self.path)[0][0]]
