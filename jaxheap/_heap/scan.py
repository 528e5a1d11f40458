"""The heap transform by its definition: a scan over basic rotations.

On the weak and strong paths one heap meets every component. Its rounding errors would add up to
mε/8 over equal entries, so the scan carries them along and returns them to the heap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import abs2, flushed
from .paths import gather, scatter
from .rotations import Kind, Rotation, is_smooth, remaining_phases, unphased_rotation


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


def path_phases(phases: tuple[Array, Array], path: str, length: Array | int) -> Array:
    """The column D for which H = D·H_M, if the rotation with pivot x_i is diag(phases[i])·M.

    M cancels any phase on its pivot and passes on the phase of its other input. So only a step on
    (i, i + 1) whose pivot is still x_i leaves a mark: its two phases end up in those two rows.
    The same holds with S for M, as they agree on a pivot that is a heap.
    """
    i = jnp.arange(len(phases[0]))
    leads = {"weak": i == 0, "strong": i >= 0, "tree": i % 2 == 0}[path] & (i + 1 < length)
    first, second = (jnp.where(leads, x, 1) for x in phases)
    return (first * jnp.pad(second[:-1], (1, 0), constant_values=1))[:, None]


def _split(keep: Array, take: Array) -> tuple[Array, Array]:
    """For a unit row (keep, take): whether keep is near 1, and keep less that 1, accurately."""
    near, imaginary = keep.real > 0.9, keep - keep.real.astype(keep.dtype)
    loss = (abs2(take) + abs2(imaginary)) / (1 + jnp.abs(keep.real))
    return near, jnp.where(near, imaginary - loss.astype(keep.dtype), keep)


def _add(near: Array, heap: Array, lost: Array, change: Array) -> tuple[Array, Array]:
    """The change, plus the heap if `near`, and what that sum loses: Kahan's summation."""
    heap, change = jnp.where(near, heap, 0), change + jnp.where(near, lost, 0)
    total = heap + change
    return total, change - (total - heap)


def _chain(steps: Rotation, heap: Array, items: Array, reverse: bool) -> tuple[Array, Array]:
    """Take `heap, output = step.apply(heap, item)` over the items."""

    def run(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Array]:
        near, *step, item = inputs
        change, output = Rotation(*step).apply(carry[0], item)
        return _add(near, *carry, change), output

    inputs = *_split(steps.a, steps.b), *steps[1:], items
    (heap, _), outputs = lax.scan(run, (heap, jnp.zeros_like(heap)), inputs, reverse=reverse)
    return heap, outputs


def _gather(rotations: Rotation, signals: Array, path: str) -> Array:
    """`rotate`, with an error that does not grow with the length."""
    if path == "tree":
        return rotate(rotations, signals, path)
    a, b, c, d = rotations
    if path == "weak":
        heap, rest = _chain(rotations, signals[0], signals[1:], reverse=False)
    else:
        heap, rest = _chain(Rotation(b, a, d, c), signals[-1], signals[:-1], reverse=True)
    return jnp.concatenate([heap[None], rest])


def _scatter(rotations: Rotation, signals: Array, path: str) -> Array:
    """`unrotate`, likewise."""
    if path == "tree":
        return unrotate(rotations, signals, path)
    a, b, c, d = rotations.inverse()
    if path == "weak":
        first, rest = _chain(Rotation(a, b, c, d), signals[0], signals[1:], reverse=True)
        return jnp.concatenate([first[None], rest])
    last, rest = _chain(Rotation(c, d, a, b), signals[0], signals[1:], reverse=False)
    return jnp.concatenate([rest, last[None]])


def _rotations(
    generator: Array, path: str, length: Array | int, smooth: Array | bool
) -> tuple[Array, Rotation]:
    """The heap of generator[:length] and its rotations: see `unphased_rotation`."""
    actives = jnp.arange(1, len(generator)) < length

    def step(p: Array, q: Array, active: Array) -> tuple[Array, Rotation]:
        heap, rotation = unphased_rotation(jnp.where(active, p, 0), jnp.where(active, q, 0), smooth)
        return jnp.where(active, heap, p), rotation

    if path == "tree":
        return gather(path, step, generator, actives)
    order = 1 if path == "weak" else -1

    def run(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Rotation]:
        (old, lost), (item, active) = carry, inputs
        p, q = (old, item)[::order]
        heap, rotation = step(p, q, active)
        keep, take = rotation[:2][::order]
        near, drift = _split(keep, take)
        near &= active & (old != 0)
        total, lost = _add(near, old.real, lost, (drift * old + take * item).real)
        return (jnp.where(near, total.astype(old.dtype), heap), lost), rotation

    start, items = (generator[0], generator[1:]) if order == 1 else (generator[-1], generator[:-1])
    carry = start, jnp.zeros_like(start.real)
    (heap, _), rotations = lax.scan(run, carry, (items, actives), reverse=order < 0)
    return heap, rotations


def scan_transform(generator: Array, kind: Kind, path: str, length: Array | int) -> HeapTransform:
    """The transform of generator[:length]. The zeros that follow are padding, and stay put.

    The kind's phases are applied apart from the rotations, where they cannot blur the heap.
    """
    generator = flushed(generator)
    heap, rotations = _rotations(generator, path, length, is_smooth(generator, kind))
    phases = path_phases(remaining_phases(generator, kind), path, length)
    return HeapTransform(
        phases[0, 0] * heap,
        lambda z: phases * _gather(rotations, z, path),
        lambda z: _scatter(rotations, jnp.conj(phases) * z, path),
    )
