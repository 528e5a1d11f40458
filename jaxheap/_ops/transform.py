"""Signals through a heap transform, with the derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from .._core.arithmetic import abs2, column_lengths, equilibration, flushed, magnitude, over, times
from .._core.kernel import Kernel
from .._core.mechanism import Arrays, Operation, Sparse
from .._heap.analytic import analytic_transform
from .._heap.angles import AngleStages
from .._heap.rotations import KINDS, kind_phases
from .._heap.scan import path_phases, scan_transform
from .noise import dropped, root_eps
from .qr.basis import Cotangent

Shape = tuple[int, int]


def _of_generator(x: Array, z: Array, *, inverse: bool, kind: str, path: str, method: str) -> Array:
    x = times(x, equilibration(x))
    analytic = path == "weak" and method != "scan"
    h = analytic_transform(x, kind) if analytic else scan_transform(x, kind, path, len(x))
    return h.undo(z) if inverse else h.apply(z)


def _fallback(
    *operands: Array, method: str, rule: str, source: str, path: str, stages: int, inverse: bool
) -> list[Array]:
    parameters, z, *given = operands[0][0], *(x.T for x in operands[1:])
    run: Any
    if source in KINDS:
        run = partial(_of_generator, kind=source, path=path, method=method)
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


class GeneratorTransform(Transform):
    """A `Transform` by a generator x, whose rotations may be ill determined.

    x fixes the first row of H up to a phase, and so the span of the others. The rotations choose
    the rest, and a tiny pair moves that choice at a huge rate. So the tangent of such an entry
    moves H by the least that keeps the heap right, `_least_change`, and holds the rest still.
    """

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (x, y), (dx, dz) = residuals, tangents
        held = self._held_entries(x)
        change = self._least_change(
            x, self._undo(x, y) if self.inverse else y, jnp.where(held, dx, 0)
        )
        if self.inverse:
            dz = -change if dz is None else dz - change
        dy: Any = super().pushforward(residuals, (jnp.where(held, 0, dx), dz))[0]
        return [dy if self.inverse else dy + change]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        (x, y), bars = residuals, cast(Arrays, super().pullback(residuals, cotangents, wanted))
        heaped, bar = (self._undo(x, y), -bars[1]) if self.inverse else (y, cotangents[0])
        (least,) = jax.linear_transpose(partial(self._least_change, x, heaped), x)(bar)
        # For a loss that does not see the choice, all but the least change gives only noise.
        cotangent = Cotangent.of_signals(heaped, bar, 1)
        noise = cotangent.is_noise
        if self.source == "G":  # The heap's phase is a choice too.
            noise &= jnp.abs((heaped[0] * bar[0]).imag.sum()) <= cotangent.noise
        x_bar = dropped(bars[0], noise) + jnp.where(noise, stop_gradient(least), 0)
        return jnp.where(self._held_entries(x), least, x_bar), bars[1]

    def _least_change(self, x: Array, heaped: Array, dx: Array) -> Array:
        """Ω·heaped, for the dH = ΩH that only rotates the first row against the others.

        With g = H·dx / heap, the first column of Ω is −g, but for the real part of g[0].
        """
        scale = equilibration(x)
        x, forwards = flushed(times(x, scale)), replace(self, inverse=False)
        zero = (x == 0).all()
        norm = jnp.sqrt(jnp.where(zero, 1, abs2(x).sum()))
        (g,) = forwards(x, over(times(jnp.where(zero, 0, dx), scale), norm)[:, None])
        g *= jnp.conj(path_phases(kind_phases(x, self.source), self.path, len(x))[:1])
        first = (jnp.conj(g[1:]) * heaped[1:]).sum(axis=0, keepdims=True)
        first += (jnp.conj(g[:1]) - g[:1]) / 2 * heaped[:1]
        return jnp.concatenate([first, -g[1:] * heaped[:1]])

    def _held_entries(self, x: Array) -> Array:
        """Those whose first rotation x does not fix to half the working precision: the entries of
        a tiny pair, and a tiny complex pivot whose phase the rotation takes."""
        sizes, n = magnitude(x), len(x)
        if self.path == "tree":
            pairs = sizes[: n - n % 2].reshape(-1, 2).max(axis=1).repeat(2)
            if n % 2:  # The last entry waits for a level at which there is a heap before it.
                pairs = jnp.append(pairs, sizes[(n - 1) & (n - 2) :].max())
        else:
            order = 1 if self.path == "weak" else -1
            pairs = lax.cummax(sizes[::order].at[0].max(sizes[::order][1]))[::order]
        if jnp.iscomplexobj(x) and self.source != "T":
            i = jnp.arange(n)
            pivots = {"weak": i == 0, "strong": i >= 0, "tree": i % 2 == 0}[self.path] & (i < n - 1)
            pairs = jnp.where(pivots, sizes, pairs)
        return pairs <= root_eps(x) * column_lengths(stop_gradient(x)[:, None]) / n**0.5
