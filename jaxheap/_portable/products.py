"""Matrix products in the form that suits their size and the platform."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import matmul, matmul_by_parts


def _on_cpu(x: Array, y: Array) -> Array:
    """XLA's batched product costs as much for the smallest matrices as for 8 × 8."""
    if max(y.shape) > 6 or len(x) > 12:
        return matmul_by_parts(x, y)
    x, y = lax.optimization_barrier((x, y))
    pairs = zip(jnp.split(x, len(y), 1), jnp.split(y, len(y)), strict=True)
    return lax.optimization_barrier(reduce(jnp.add, [column * row for column, row in pairs]))


def _on_accelerator(x: Array, y: Array) -> Array:
    """A short sum fuses with its neighbours, which a call to the vendor's product does not."""
    return matmul(x, y) if len(y) > 16 else (x[:, :, None] * y[None]).sum(axis=1)


def gemm(x: Array, y: Array, method: str) -> Array:
    """x @ y for two matrices of one dtype."""
    if method != "auto" or x.size == 0 or y.size == 0:
        return matmul(x, y)
    return lax.platform_dependent(x, y, cpu=_on_cpu, default=_on_accelerator)
