"""Signals through a heap transform, with the derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._core.arithmetic import equilibration, flushed, over, times
from .._core.kernel import Kernel
from .._core.mechanism import Arrays, Operation, Sparse
from .._heap.analytic import analytic_transform
from .._heap.angles import AngleStages
from .._heap.rotations import KINDS
from .._heap.scan import HeapTransform, scan_transform

Shape = tuple[int, int]


def _of_generator(x: Array, kind: str, path: str, method: str) -> HeapTransform:
    if path == "weak" and method != "scan":
        return analytic_transform(x, kind)
    return scan_transform(x, kind, path, len(x))


def _plain(x: Array, z: Array, *, inverse: bool, **options: str) -> Array:
    h = _of_generator(times(x, equilibration(x)), **options)
    return h.undo(z) if inverse else h.apply(z)


def _differentiable(x: Array, z: Array, *, inverse: bool, **options: str) -> Array:
    """`_plain`, with the derivative that the heap truly has.

    The rotation of a zero pair has no derivative and is held still, so it lets dx leak past the
    heap. An infinitesimal rotation gathers that leak.
    """
    x = flushed(times(x, equilibration(x)))
    h = _of_generator(x, **options)
    leak = h.apply(x[:, None])[1:] / jnp.where(h.heap == 0, 1, h.heap)
    leak = jnp.where((x[1:, None] == 0) & (h.heap != 0), leak - stop_gradient(leak), 0)

    def gather_leak(z: Array, leak: Array) -> Array:
        heap = z[:1] + (jnp.conj(leak) * z[1:]).sum(axis=0, keepdims=True)
        return jnp.concatenate([heap, z[1:] - leak * z[:1]])

    return h.undo(gather_leak(z, -leak)) if inverse else gather_leak(h.apply(z), leak)


def _fallback(
    *operands: Array, method: str, rule: str, source: str, path: str, stages: int, inverse: bool
) -> list[Array]:
    parameters, z, *given = operands[0][0], *(x.T for x in operands[1:])
    run: Any
    if source in KINDS:
        function = _plain if rule == "value" else _differentiable
        run = partial(function, kind=source, path=path, method=method)
    else:
        angle_stages = AngleStages(len(z), stages, path, phased=source == "phased")
        run = angle_stages.apply
    forward = partial(run, inverse=inverse)

    if rule == "value":
        scale = equilibration(z)
        return [over(forward(parameters, times(z, scale)), scale).T]
    if rule == "pushforward":
        return [jax.jvp(forward, (parameters, z), (given[1][:, 0], given[0]))[1].T]
    if source in KINDS:
        signal = run(parameters, z, inverse=not inverse)
        parameters_bar, z_bar = jax.vjp(forward, parameters, signal)[1](*given)
    else:
        parameters_bar, z_bar = angle_stages.pullback(parameters, z, *given, inverse=inverse)
    return [z_bar.T, parameters_bar[None]]


def _shapes(parameters: Shape, z: Shape, *_: Shape, rule: str, **__: Any) -> list[Shape]:
    return [z, parameters] if rule == "pullback" else [z]


# The parameters are one row, and so is each signal. `source` is the kind, if they are a generator,
# or else "angles" or "phased": see `AngleStages`. By `rule`, the operands and results are
#     value:        (parameters, z) → y
#     pushforward:  (parameters, z, dz, dparameters) → dy
#     pullback:     (parameters, y, ȳ) → (z̄, the parameters' cotangent)
_heap_transform = Kernel("heap_transform", _fallback, _shapes)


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
        (parameters, y), (tangent, dz) = residuals, tangents
        dz = jnp.zeros_like(y) if dz is None else dz
        z, tangent = self._undo(parameters, y), tangent.astype(y.dtype)[:, None]
        return [self._run("pushforward", parameters, z, dz, tangent)[0].T]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        z_bar, (bar,) = self._run("pullback", *residuals, *cotangents)
        return bar if jnp.iscomplexobj(residuals[0]) else bar.real, z_bar.T

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        return [jnp.conj(self._undo(operands[0], jnp.conj(cotangents[0])))]

    def _undo(self, parameters: Array, y: Array) -> Array:
        return replace(self, inverse=not self.inverse)(parameters, y)[0]

    def _run(self, rule: str, parameters: Array, *blocks: Array) -> Arrays:
        return _heap_transform(
            parameters.astype(blocks[0].dtype)[None],
            *(x.T for x in blocks),
            method=self.method,
            rule=rule,
            source=self.source,
            path=self.path,
            stages=self.stages,
            inverse=bool(self.inverse),
        )
