"""Running pure JAX on a batch in pieces that stay in a CPU's cache.

XLA makes a pass over the whole batch for each operation, through buffers that are fresh in each
call. In a loop over pieces those buffers are small, and used again.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_BYTES = 2**16
_LEAST = 16  # Fewer matrices would not fill the lanes.
_MOST = 512  # More were slower for the smallest matrices.


def in_chunks(function: Callable[..., Sequence[Array]], *operands: Array) -> list[Array]:
    """`function` of operands whose common batch axes are static and not sharded."""
    batch = operands[0].shape[:-2]
    count, entries = math.prod(batch), max(math.prod(x.shape[-2:]) for x in operands)
    size = max(_BYTES // max(entries * operands[0].dtype.itemsize, 1), _LEAST)
    size = min(size, _MOST)
    if count < 2 * size:
        return list(function(*operands))
    steps = -(-count // size)
    size = -(-count // steps)
    flat = [x.reshape(count, *x.shape[-2:]) for x in operands]

    def piece(start: Array | int) -> Sequence[Array]:
        return function(*(lax.dynamic_slice_in_dim(x, start, size) for x in flat))

    def run(step: Array, results: list[Array]) -> list[Array]:
        # The last start is clamped, so that the last piece overlaps the one before.
        pairs = zip(results, piece(step * size), strict=True)
        return [lax.dynamic_update_slice_in_dim(x, new, step * size, 0) for x, new in pairs]

    empty = [jnp.zeros((count, *x.shape[1:]), x.dtype) for x in jax.eval_shape(piece, 0)]
    return [x.reshape(batch + x.shape[1:]) for x in lax.fori_loop(0, steps, run, empty)]
