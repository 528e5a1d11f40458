"""Matrix products in the form that suits their size and the platform."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import matmul, matmul_by_parts


def _fused(x: Array, y: Array) -> Array:
    """As a sum, which XLA fuses with its neighbours. It cannot fuse a call to a library."""
    return (x[:, :, None] * y[None]).sum(axis=1)


def _on_cpu(x: Array, y: Array) -> Array:
    """XLA's batched product costs as much for the smallest matrices as for 8 × 8, and a complex
    one is slower still."""
    size = max(*x.shape, *y.shape)
    if size > 6 and jnp.iscomplexobj(x):
        return (_fused if size <= 8 else matmul_by_parts)(x, y)
    if size > 6:
        # XLA would fold a transposition of x into a small product, and take ten times as long.
        return matmul(x[::-1], y)[::-1] if size <= 16 else matmul(x, y)
    x, y = lax.optimization_barrier((x, y))
    pairs = zip(jnp.split(x, len(y), 1), jnp.split(y, len(y)), strict=True)
    return lax.optimization_barrier(reduce(jnp.add, [column * row for column, row in pairs]))


def _on_accelerator(x: Array, y: Array) -> Array:
    return (_fused if len(y) <= 16 else matmul)(x, y)


def gemm(x: Array, y: Array, method: str) -> Array:
    """x @ y for two matrices of one dtype."""
    if method != "auto" or x.size == 0 or y.size == 0:
        return matmul(x, y)
    return lax.platform_dependent(x, y, cpu=_on_cpu, default=_on_accelerator)
