"""Pieces of one matrix."""

import jax.numpy as jnp
from jax import Array, lax


def diagonal_of(x: Array) -> Array:
    """The diagonal, by a strided slice: XLA fuses that, and it transposes without a scatter."""
    rows, columns = x.shape
    return lax.slice(
        x.ravel(), (0,), ((min(rows, columns) - 1) * (columns + 1) + 1,), (columns + 1,)
    )


def pad_rows(x: Array, rows: int) -> Array:
    """x with zeros below it, up to `rows` rows."""
    return jnp.pad(x, ((0, rows - len(x)), (0, 0)))


def identity_like(x: Array, rows: int, columns: int) -> Array:
    """The identity, added to zeros like x's so that it is typed like x inside shard_map."""
    return jnp.zeros_like(x, shape=(rows, columns)) + jnp.eye(rows, columns, dtype=x.dtype)


def take(x: Array, indices: Array, axis: int = 0) -> Array:
    """x with one axis in the order of a permutation."""
    index = (slice(None),) * axis + (indices,)
    return x.at[index].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def probes(rows: int, columns: int) -> Array:
    """Fixed numbers that look random: uniform, with mean 0 and variance 1. As in csrc/rank/."""
    bits = jnp.arange(1, rows * columns + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    bits = (bits ^ bits >> 15) * jnp.uint32(2246822519)
    return ((bits >> 8).astype(jnp.float32).reshape(rows, columns) / 2**24 - 0.5) * 12**0.5
