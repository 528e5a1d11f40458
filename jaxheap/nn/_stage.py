"""One stage of an "angles" layer, with its inverse and their derivatives.

A stage multiplies each component by exp(−i·phase), if the layer is complex, applies
`angle_transform`, and rolls the heap to the bottom. It uses the tree path, which takes log n
sequential steps, not n. Signals have shape (n, parts, ...), with the real and imaginary parts
apart: then everything is a real plane rotation, which XLA vectorises better than complex numbers.

When a pair (p, q) turns by θ, its cotangent (p̄, q̄) turns with it, and θ̄ is their cross product
p·q̄ − q·p̄, the torque. It is the same before and after the turn.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._heap.paths import gather
from .._heap.rotations import Rotation, basic_angle
from .._heap.scan import rotate, unrotate
from ._reversible import Step

_PATH = "tree"


class Turns(NamedTuple):
    """The cosines and sines of some angles."""

    cos: Array
    sin: Array

    def rotation(self) -> Rotation:
        return Rotation(self.cos, -self.sin, self.sin, self.cos)

    def cotangent(self, torque: Array) -> "Turns":
        """A cotangent of the cosines and sines that gives `torque` to the angles."""
        return Turns(-self.sin * torque, self.cos * torque)


class Stage(NamedTuple):
    """The turns between components, and those between each component's two parts."""

    angles: Turns
    phases: Turns | None

    @staticmethod
    def of(angles: Array, phases: Array | None) -> "Stage":
        between_parts = None if phases is None else Turns(jnp.cos(phases), -jnp.sin(phases))
        return Stage(Turns(jnp.cos(angles), jnp.sin(angles)), between_parts)


def split(z: Array) -> Array:
    """Signals of shape (n, ...) as (n, parts, ...)."""
    return jnp.stack([z.real, z.imag], axis=1) if jnp.iscomplexobj(z) else z[:, None]


def join(z: Array) -> Array:
    """The inverse of `split`."""
    return lax.complex(z[:, 0], z[:, 1]) if z.shape[1] == 2 else z[:, 0]


def heaping(generator: Array, length: Array) -> tuple[Array, Array | None]:
    """The angles and phases that heap +‖x‖ for x = generator[:length], padded with zeros."""
    active, phases = jnp.arange(len(generator)) < length, None
    if jnp.iscomplexobj(generator):
        generator, phases = jnp.abs(generator), jnp.where(active, jnp.angle(generator), 0)
    if len(generator) == 1:
        return generator[1:], phases

    def step(p: Array, q: Array, active: Array) -> tuple[Array, Array]:
        heap, angle = basic_angle(p, q)
        return jnp.where(active, heap, p), jnp.where(active, angle, 0)

    return gather(_PATH, step, generator, active[1:])[1], phases


@jax.vmap
def _turn_parts(rotation: Rotation, z: Array) -> Array:
    return jnp.stack(rotation.apply(z[0], z[1]))


def _forward(stage: Stage, z: Array) -> Array:
    if stage.phases is not None:
        z = _turn_parts(stage.phases.rotation(), z)
    return jnp.roll(rotate(stage.angles.rotation(), z, _PATH), -1, axis=0) if len(z) > 1 else z


def _inverse(stage: Stage, z: Array) -> Array:
    if len(z) > 1:
        z = unrotate(stage.angles.rotation(), jnp.roll(z, 1, axis=0), _PATH)
    return z if stage.phases is None else _turn_parts(stage.phases.rotation().inverse(), z)


def _torque(p: Array, q: Array) -> Array:
    return (p[0] * q[1] - q[0] * p[1]).sum()


def _forward_with_torques(stage: Stage, pair: Array) -> tuple[Array, Stage]:
    """`_forward` of a signal and its cotangent, shape (n, 2, parts, ...), and the stage's own."""
    phases_bar = None
    if stage.phases is not None:
        phases_bar = stage.phases.cotangent(jax.vmap(_torque)(pair[:, :, 0], pair[:, :, 1]))
        pair = _both(_turn_parts)(stage.phases.rotation(), pair)
    if len(pair) == 1:
        return pair, Stage(stage.angles, phases_bar)  # There are no angles.

    def step(p: Array, q: Array, rotation: Rotation) -> tuple[Array, tuple[Array, Array]]:
        heap, rest = rotation.apply(p, q)
        return heap, (rest, _torque(p, q))

    heap, (rest, torques) = gather(_PATH, step, pair, stage.angles.rotation())
    return jnp.concatenate([rest, heap[None]]), Stage(stage.angles.cotangent(torques), phases_bar)


def _retrace_forward(stage: Stage, pair: Array) -> tuple[Array, Stage]:
    pair = _both(_inverse)(stage, pair)
    return pair, _forward_with_torques(stage, pair)[1]


def _retrace_inverse(stage: Stage, pair: Array) -> tuple[Array, Stage]:
    pair, stage_bar = _forward_with_torques(stage, pair)
    return pair, jax.tree.map(jnp.negative, stage_bar)


_both = partial(jax.vmap, in_axes=(None, 1), out_axes=1)

FORWARD = Step(_forward, _retrace_forward)
INVERSE = Step(_inverse, _retrace_inverse)
