"""Paths: the order in which a heap transform pairs up components.

A step on the pair (i, j), i < j, leaves its heap in i and is the last to touch j. Whatever belongs
to a step is therefore kept at index j − 1, whichever path ran it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

PATHS = ("weak", "strong", "tree")


def gather(
    path: str, step: Callable[[Array, Array, Any], tuple[Array, Any]], items: Array, extras: Any
) -> tuple[Array, Any]:
    """Run `step(p, q, extra) -> (heap, output)` along a path over at least two items.

    Returns the last heap and the outputs. `extras` and the outputs are pytrees indexed by step.
    """
    if path == "weak":
        return lax.scan(lambda heap, x: step(heap, *x), items[0], (items[1:], extras))
    if path == "strong":
        return lax.scan(
            lambda heap, x: step(x[0], heap, x[1]), items[-1], (items[:-1], extras), reverse=True
        )
    pairs = len(items) // 2
    heaps, outputs = jax.vmap(step)(items[0::2][:pairs], items[1::2], _alternate(extras, 0))
    if len(items) == 2:
        return heaps[0], outputs
    heaps = jnp.concatenate([heaps, items[2 * pairs :]])
    heap, higher = gather(path, step, heaps, _alternate(extras, 1))
    return heap, jax.tree.map(_interleave, outputs, higher)


def scatter(
    path: str, step: Callable[[Array, Any], tuple[Array, Array]], heap: Array, extras: Any
) -> Array:
    """Run a path backwards: `step(heap, extra) -> (p, q)` splits a heap. Returns the items."""
    if path == "weak":
        first, rest = lax.scan(step, heap, extras, reverse=True)
        return jnp.concatenate([first[None], rest])
    if path == "strong":
        last, rest = lax.scan(lambda heap, extra: step(heap, extra)[::-1], heap, extras)
        return jnp.concatenate([rest, last[None]])
    size = len(jax.tree.leaves(extras)[0]) + 1
    heaps = heap[None] if size == 2 else scatter(path, step, heap, _alternate(extras, 1))
    p, q = jax.vmap(step)(heaps[: size // 2], _alternate(extras, 0))
    return _interleave(jnp.concatenate([p, heaps[size // 2 :]]), q)


def _alternate(tree: Any, start: int) -> Any:
    """The steps of the tree's lowest level (start 0), or of all the higher levels (start 1)."""
    return jax.tree.map(lambda x: x[start::2], tree)


def _interleave(even: Array, odd: Array) -> Array:
    pairs = jnp.stack([even[: len(odd)], odd], axis=1).reshape(2 * len(odd), *odd.shape[1:])
    return jnp.concatenate([pairs, even[len(odd) :]])
