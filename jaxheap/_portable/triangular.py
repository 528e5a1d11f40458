"""Triangular solves: a scan over rows, and for large triangles one over blocks around it.

Each solved row is at once taken out of the others. That is one elementwise pass with no reduction,
and the program has the same size for every triangle.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._core.batching import by_vmap
from .layout import in_lanes, index, join, pad, product, split

_BLOCK = 32


def _by_rows(r: Array, b: Array, *, adjoint: bool) -> list[Array]:
    """R⁻¹b or R⁻ᴴb for arrays (rows, columns, *lanes)."""
    rows = index(b, 0)

    def step(x: Array, i: Array) -> tuple[Array, None]:
        column = lax.dynamic_slice_in_dim(r, i, 1, 0 if adjoint else 1)
        column = jnp.conj(column).swapaxes(0, 1) if adjoint else column
        solved = lax.dynamic_slice_in_dim(x, i, 1) / lax.dynamic_slice_in_dim(column, i, 1)
        waiting = rows > i if adjoint else rows < i
        return jnp.where(waiting, x - column * solved, jnp.where(rows == i, solved, x)), None

    return [lax.scan(step, b, lax.iota(jnp.int32, len(r)), reverse=not adjoint)[0]]


def _by_blocks(r: Array, b: Array, *, adjoint: bool) -> list[Array]:
    """The same for matrices, with most of the work in matrix products."""
    n, extra = len(r), -len(r) % _BLOCK
    r, b = pad(r, (0, extra), (0, extra)), pad(b, (0, extra))
    rows = index(b, 0)
    r = jnp.where((rows >= n) & (rows == index(r, 1)), 1, r)

    def step(x: Array, start: Array) -> tuple[Array, None]:
        corner = lax.dynamic_slice(r, (start, start), (_BLOCK, _BLOCK))
        (solved,) = _by_rows(corner, lax.dynamic_slice_in_dim(x, start, _BLOCK), adjoint=adjoint)
        columns = lax.dynamic_slice_in_dim(r, start, _BLOCK, 0 if adjoint else 1)
        change = join(product(split(jnp.conj(columns).T if adjoint else columns), split(solved)))
        x = jnp.where(rows >= start + _BLOCK if adjoint else rows < start, x - change, x)
        return lax.dynamic_update_slice_in_dim(x, solved, start, 0), None

    starts = _BLOCK * lax.iota(jnp.int32, len(r) // _BLOCK)
    return [lax.scan(step, b, starts, reverse=not adjoint)[0][:n]]


def solve_triangular(r: Array, b: Array, *, adjoint: bool) -> list[Array]:
    """R⁻¹b or R⁻ᴴb for the upper triangle of r, over the batch axes that they share."""
    if r.size == 0 or b.size == 0:
        return [b]
    if r.shape[-1] <= 2 * _BLOCK:
        return in_lanes(partial(_by_rows, adjoint=adjoint), r, b)
    return by_vmap(partial(_by_blocks, adjoint=adjoint), r, b)
