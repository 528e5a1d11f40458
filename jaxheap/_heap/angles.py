"""Heap transforms that are given by their angles, one stage after another, in pure JAX.

A scan needs one shape. So each stage rolls its heap to the bottom, where the angles and phases of
later stages are padded with zeros. Signals have shape (n, parts, ...), with the real and imaginary
parts apart: then everything is a real Givens rotation, which XLA vectorises better.

When a pair (p, q) is rotated by θ, so is its cotangent (p̄, q̄). The angle's cotangent θ̄ is their
cross product p·q̄ − q·p̄, which is the same before and after the rotation.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .paths import gather
from .rotations import Rotation
from .scan import rotate, unrotate


class Stage(NamedTuple):
    """The rotations between components, and those between each component's two parts."""

    angles: Rotation
    phases: Rotation | None

    @staticmethod
    def of(angles: Array, phases: Array | None) -> "Stage":
        return Stage(_by_angle(angles), None if phases is None else _by_angle(-phases))

    def apply(self, path: str, z: Array) -> Array:
        if self.phases is not None:
            z = _rotate_parts(self.phases, z)
        return jnp.roll(rotate(self.angles, z, path), -1, axis=0)

    def undo(self, path: str, z: Array) -> Array:
        z = unrotate(self.angles, jnp.roll(z, 1, axis=0), path)
        return z if self.phases is None else _rotate_parts(self.phases.inverse(), z)

    def measure(self, path: str, pair: Array) -> tuple[Array, tuple[Array, Array | None]]:
        """`apply` to a signal and its cotangent, shape (n, 2, parts, ...), and the cotangents of
        the angles and the phases."""
        phases_bar = None
        if self.phases is not None:
            phases_bar = -jax.vmap(_angle_cotangent)(pair[:, :, 0], pair[:, :, 1])
            pair = jax.vmap(_rotate_parts, (None, 1), 1)(self.phases, pair)

        def step(p: Array, q: Array, rotation: Rotation) -> tuple[Array, tuple[Array, Array]]:
            heap, rest = rotation.apply(p, q)
            return heap, (rest, _angle_cotangent(p, q))

        heap, (rest, angles_bar) = gather(path, step, pair, self.angles)
        return jnp.concatenate([rest, heap[None]]), (angles_bar, phases_bar)


def _by_angle(angle: Array) -> Rotation:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return Rotation(cos, -sin, sin, cos)


@jax.vmap
def _rotate_parts(rotation: Rotation, z: Array) -> Array:
    return jnp.stack(rotation.apply(z[0], z[1]))


def _angle_cotangent(p: Array, q: Array) -> Array:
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
                pair, angles_bar = stage.measure(self.path, pair)
                return pair, jax.tree.map(jnp.negative, angles_bar)
            pair = jax.vmap(partial(stage.undo, self.path), 1, 1)(pair)
            return pair, stage.measure(self.path, pair)[1]

        tables, pack = jax.vjp(self._unpack, parameters)
        pair = jnp.stack([split(y), split(jnp.conj(y_bar))], axis=1)
        pair, angles_bar = self._scan(step, pair, Stage.of(*tables), not inverse)
        return pack(angles_bar)[0], jnp.conj(join(pair[:, 1]))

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
