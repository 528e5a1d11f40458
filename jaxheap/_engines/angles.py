"""Heap transforms that are given by their angles, one stage after another, in pure JAX.

A scan needs one shape. So each stage rolls its heap to the bottom, where the angles and phases of
later stages are padded with zeros. Signals have shape (n, parts, ...), with the real and imaginary
parts apart: then everything is a real plane rotation, which XLA vectorises better.

When a pair (p, q) turns by θ, its cotangent (p̄, q̄) turns with it, and θ̄ is their cross product
p·q̄ − q·p̄, the torque. It is the same before and after the turn.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._heap.paths import gather
from .._heap.rotations import Rotation, angle_rotation
from .._heap.scan import rotate, unrotate


class Stage(NamedTuple):
    """The rotations between components, and those between each component's two parts."""

    angles: Rotation
    phases: Rotation | None

    @staticmethod
    def of(angles: Array, phases: Array | None) -> "Stage":
        between_parts = None if phases is None else angle_rotation(-phases, phases.dtype)
        return Stage(angle_rotation(angles, angles.dtype), between_parts)

    def apply(self, path: str, z: Array) -> Array:
        if self.phases is not None:
            z = _turn_parts(self.phases, z)
        return jnp.roll(rotate(self.angles, z, path), -1, axis=0)

    def undo(self, path: str, z: Array) -> Array:
        z = unrotate(self.angles, jnp.roll(z, 1, axis=0), path)
        return z if self.phases is None else _turn_parts(self.phases.inverse(), z)

    def measure(self, path: str, pair: Array) -> tuple[Array, tuple[Array, Array | None]]:
        """`apply` to a signal and its cotangent, shape (n, 2, parts, ...), and the cotangents of
        the angles and the phases."""
        phases_bar = None
        if self.phases is not None:
            phases_bar = -jax.vmap(_torque)(pair[:, :, 0], pair[:, :, 1])
            pair = jax.vmap(_turn_parts, (None, 1), 1)(self.phases, pair)

        def step(p: Array, q: Array, rotation: Rotation) -> tuple[Array, tuple[Array, Array]]:
            heap, rest = rotation.apply(p, q)
            return heap, (rest, _torque(p, q))

        heap, (rest, torques) = gather(path, step, pair, self.angles)
        return jnp.concatenate([rest, heap[None]]), (torques, phases_bar)


@jax.vmap
def _turn_parts(rotation: Rotation, z: Array) -> Array:
    return jnp.stack(rotation.apply(z[0], z[1]))


def _torque(p: Array, q: Array) -> Array:
    return (p[0] * q[1] - q[0] * p[1]).sum()


def split(z: Array) -> Array:
    """Signals of shape (n, ...) as (n, parts, ...)."""
    return jnp.stack([z.real, z.imag], axis=1) if jnp.iscomplexobj(z) else z[:, None]


def join(z: Array) -> Array:
    """The inverse of `split`."""
    return lax.complex(z[:, 0], z[:, 1]) if z.shape[1] == 2 else z[:, 0]


def packed_size(stages: int, width: int) -> int:
    """The number of values when the first stage has `width` and each of the others one fewer."""
    return stages * width - stages * (stages - 1) // 2


@dataclass(frozen=True)
class AngleStages:
    """The first `count` stages on n > `count` components. Stage k acts on components k…: if
    `phased` it multiplies each by exp(−i·phase), and then it applies `angle_transform`.

    The parameters are the angles of one stage after another, and then the phases likewise. Only
    their real parts count.
    """

    n: int
    count: int
    path: str
    phased: bool

    def apply(self, parameters: Array, z: Array, *, inverse: bool) -> Array:
        """The signals, of shape (n, columns), after all the stages or after their inverses."""

        def step(z: Array, stage: Stage) -> tuple[Array, None]:
            return (stage.undo if inverse else stage.apply)(self.path, z), None

        return join(self._scan(step, split(z), Stage.of(*self._unpack(parameters)), inverse)[0])

    def pullback(
        self, parameters: Array, y: Array, y_bar: Array, *, inverse: bool
    ) -> tuple[Array, Array]:
        """The cotangents of `apply`'s arguments. It undoes the stages, from the output y."""

        def step(pair: Array, stage: Stage) -> tuple[Array, Any]:
            if inverse:
                pair, torques = stage.measure(self.path, pair)
                return pair, jax.tree.map(jnp.negative, torques)
            pair = jax.vmap(partial(stage.undo, self.path), 1, 1)(pair)
            return pair, stage.measure(self.path, pair)[1]

        tables, pack = jax.vjp(self._unpack, parameters)
        pair = jnp.stack([split(y), split(jnp.conj(y_bar))], axis=1)
        pair, torques = self._scan(step, pair, Stage.of(*tables), not inverse)
        return pack(torques)[0], jnp.conj(join(pair[:, 1]))

    def _scan(self, step: Any, z: Array, stages: Stage, reverse: bool) -> tuple[Array, Any]:
        z = jnp.roll(z, -self.count, axis=0) if reverse else z
        z, outputs = lax.scan(step, z, stages, reverse=reverse)
        return z if reverse else jnp.roll(z, self.count, axis=0), outputs

    def _unpack(self, parameters: Array) -> tuple[Array, Array | None]:
        """The angles and the phases, in tables with a row for each stage, padded with zeros."""

        def table(packed: Array, width: int) -> Array:
            if self.count == 1:
                return packed[None]
            k, j = jnp.arange(self.count)[:, None], jnp.arange(width)[None]
            index = jnp.where(j < width - k, k * width - k * (k - 1) // 2 + j, len(packed))
            return jnp.pad(packed, (0, 1))[index]

        size, real = packed_size(self.count, self.n - 1), parameters.real
        return table(real[:size], self.n - 1), table(real[size:], self.n) if self.phased else None
