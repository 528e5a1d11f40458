"""Heap transforms of one block of signals, and the angles of one generator, with derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._engines import transforms as engine
from .mechanism import Arrays, Operation, Sparse


@dataclass(frozen=True)
class Transform(Operation):
    """(parameters, z) to Hz or Hᴴz, for signals z of shape (n, columns).

    `source` is a kind, and then the parameters are the generator. Or it is "angles" or "phased",
    and they are real and describe `stages` transforms, as in `AngleStages`.

    The rules recover z from the output, so that is all that reverse mode keeps of the signals.
    """

    source: str
    path: str
    method: str
    inverse: bool
    stages: int = 1

    @property
    def linear(self) -> tuple[int, ...]:
        return (1,)

    @property
    def columns(self) -> tuple[int, ...]:
        return (1,)

    def of(self, parameters: Array, z: Array) -> Array:
        """The output alone, for any n."""
        return z if len(z) < 2 else self(parameters, z)[0]

    def value(self, *operands: Array) -> Arrays:
        return [self._run("value", *operands)[0].T]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return operands[0], outputs[0]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (parameters, y), (motion, dz) = residuals, tangents
        dz = jnp.zeros_like(y) if dz is None else dz
        z, motion = self._undo(parameters, y), motion.astype(y.dtype)[:, None]
        return [self._run("pushforward", parameters, z, dz, motion)[0].T]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        z_bar, (bar,) = self._run("pullback", *residuals, *cotangents)
        return bar if jnp.iscomplexobj(residuals[0]) else bar.real, z_bar.T

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        return [jnp.conj(self._undo(operands[0], jnp.conj(cotangents[0])))]

    def _undo(self, parameters: Array, y: Array) -> Array:
        return replace(self, inverse=not self.inverse)(parameters, y)[0]

    def _run(self, rule: str, parameters: Array, *blocks: Array) -> Arrays:
        return engine.transform(
            parameters.astype(blocks[0].dtype)[None],
            *(x.T for x in blocks),
            method=self.method,
            rule=rule,
            source=self.source,
            path=self.path,
            stages=self.stages,
            inverse=bool(self.inverse),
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
        return [engine.angles(*rows, method="auto", rule=rule, path=self.path)[0][0]]
