"""The heap transform by its definition: a scan over basic rotations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .paths import gather, scatter
from .rotations import Kind, Rotation, basic_rotation


class HeapTransform(NamedTuple):
    """The transform H of one generator x. It acts on the columns of an (n, columns) array."""

    heap: Array  # (H x)[0], free of the rounding that would blur its phase
    apply: Callable[[Array], Array]
    undo: Callable[[Array], Array]


def rotate(rotations: Rotation, signals: Array, path: str) -> Array:
    """Apply stored rotations along a path."""
    heap, rest = gather(path, lambda p, q, rotation: rotation.apply(p, q), signals, rotations)
    return jnp.concatenate([heap[None], rest])


def unrotate(rotations: Rotation, signals: Array, path: str) -> Array:
    """The inverse of `rotate`."""
    extras = (rotations.inverse(), signals[1:])
    return scatter(path, lambda heap, extra: extra[0].apply(heap, extra[1]), signals[0], extras)


def scan_transform(generator: Array, kind: Kind, path: str, length: Array | int) -> HeapTransform:
    """The transform of generator[:length]. The zeros that follow are padding, and stay put."""

    def step(p: Array, q: Array, active: Array) -> tuple[Array, Rotation]:
        heap, rotation = basic_rotation(jnp.where(active, p, 0), jnp.where(active, q, 0), kind)
        return jnp.where(active, heap, p), rotation

    heap, rotations = gather(path, step, generator, jnp.arange(1, len(generator)) < length)
    return HeapTransform(
        heap, lambda z: rotate(rotations, z, path), lambda z: unrotate(rotations, z, path)
    )
