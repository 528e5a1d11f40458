"""method="householder": the platform's own QR, which is LAPACK's on CPU and cuSOLVER's on CUDA.

It gives Q̃ = H₁⋯H_k with H_j = I − τ_j·y_j·y_jᴴ, and an R̃ whose diagonal is real. With the signs S
of that diagonal, the positive factors are Q̃S and SR̃.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import unstable
from ..._core.arithmetic import (
    column_lengths,
    dagger,
    equilibration,
    magnitude,
    matmul,
    over,
    sign,
    times,
)
from ..._core.batching import by_vmap, mesh_axes
from ..._core.matrices import diagonal_of, pad_rows
from ..._core.unstable import MappedAxis
from ..triangular import solve_triangular
from .plan import factor_shapes


def decompose(a: Array, mode: str) -> Sequence[Array]:
    """The positive factors, as values that need no derivative: R in mode "r", and else Q, R and S.

    S is an int32 row. LAPACK skips the reflection of a column that is already zero below a real
    pivot. S counts it as made, as it is for the matrices nearby: no factor depends on that.
    """
    return _bind(a, mode=mode)


def factor(a: Array) -> Sequence[Array]:
    """R̃, and the vectors y_j as columns, with τ_j in place of their leading 1."""
    return _bind(a, mode="raw")


def apply(reflectors: Array, b: Array, *, adjoint: bool) -> Array:
    """Q̃b or Q̃ᴴb, for the complete Q̃ that `factor` describes.

    Q̃ = I − Y·U⁻¹·Yᴴ, where U is the strict upper triangle of YᴴY, with 1/τ on its diagonal. Unlike
    `lax.linalg.ormqr`, that takes a batch at once and can be exported.
    """
    taus, (m, k), scale = diagonal_of(reflectors)[None], reflectors.shape, equilibration(b)
    y = jnp.where(jnp.eye(m, k, dtype=bool), (taus != 0).astype(taus.dtype), reflectors)
    u = jnp.where(jnp.eye(k, dtype=bool), 1 / jnp.where(taus == 0, 1, taus), matmul(dagger(y), y))
    b = times(b, scale)
    weights = solve_triangular(u, matmul(dagger(y), b), "auto", adjoint=adjoint)
    return over(b - matmul(y, weights), scale)


def has_noise_pivot(r: Array, rows: int) -> Array:
    """Whether a pivot of the square R is no more than the rounding error of its column.

    The rank test allows for 24ε. LAPACK's sums of equal terms lose more: OpenBLAS left up to 90ε of
    a dependent column, from 2,000 to 2,000,000 rows.
    """
    limit = min(rows / 4, 256) * float(jnp.finfo(r.dtype).eps)
    return (magnitude(diagonal_of(r)) <= limit * column_lengths(r)).any()


def _one(a: Array, mode: str) -> list[Array]:
    m, k = len(a), min(a.shape)
    # The two steps of `lax.linalg.qr`, which keeps τ to itself.
    transposed, taus = jnp.linalg.qr(a, mode="raw")
    packed = transposed.T
    if mode == "raw":
        reflectors = jnp.where(jnp.eye(m, k, dtype=bool), taus[None], jnp.tril(packed[:, :k]))
        return [jnp.triu(packed[:k]), reflectors]
    signs = sign(diagonal_of(packed).real)[None]
    r = jnp.triu(times(packed[:k], signs.T))
    if mode == "r":
        return [r]
    extra = m - k if mode == "complete" else 0
    q = lax.linalg.householder_product(jnp.pad(packed[:, :k], ((0, 0), (0, extra))), taus)
    q = times(q, jnp.pad(signs, ((0, 0), (0, extra)), constant_values=1))
    return [q, pad_rows(r, k + extra), jnp.where(taus[None] == 0, -signs, signs).astype(jnp.int32)]


def _at_once(a: Array, *, mode: str) -> list[Array]:
    return by_vmap(partial(_one, mode=mode), a)


def _in_turn(a: Array, *, mode: str) -> list[Array]:
    """On a batch, jaxlib's LAPACK queues work on XLA's thread pool and waits for it, so calls that
    fill the pool wait for ever. On one matrix it runs in the calling thread."""
    batch = a.shape[:-2]
    if all(size == 1 for size in batch):
        return _at_once(a, mode=mode)
    results = lax.map(partial(_one, mode=mode), a.reshape(math.prod(batch), *a.shape[-2:]))
    return [x.reshape(batch + x.shape[1:]) for x in results]


def _by_device(function: Callable[[Array], list[Array]], a: Array) -> list[Array]:
    """A function that loops over the batch, on each device's own share: XLA would gather it.

    How Auto mesh axes split it is not known yet. Each takes a batch axis that it divides: the
    first of those that are split the least.
    """
    sharding = jax.typeof(a).sharding
    mesh, sizes = sharding.mesh, list(a.shape[:-2])
    if not sizes or not (mesh.explicit_axes or mesh.auto_axes):
        return function(a)
    spec = [mesh_axes(entry) for entry in sharding.spec[:-2]]
    for name in mesh.auto_axes:
        for i, size in sorted(enumerate(sizes), key=lambda axis: len(spec[axis[0]])):
            shards = math.prod(mesh.shape[x] for x in (*spec[i], name))
            if isinstance(size, int) and size % shards == 0:
                spec[i] += (name,)
                break
    names = {name for entry in spec for name in entry}
    if not names:
        return function(a)
    split = jax.P(*(entry or None for entry in spec))
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, axis_names=names)(a)


def _result_types(a: Any, *, mode: str) -> list[Any]:
    m, n = shape = a.shape[-2:]
    k = min(shape)
    shapes = [(k, n), (m, k)] if mode == "raw" else factor_shapes(shape, mode=mode)
    signs = [] if mode in ("r", "raw") else [((1, k), np.dtype(np.int32))]
    return unstable.matrix_types([a], [(x, a.dtype) for x in shapes] + signs)


def _batch(
    axis: MappedAxis, operands: Sequence[Array], dims: Sequence[int | None], *, mode: str
) -> Sequence[Array]:
    return _bind(axis.to_front(operands[0], dims[0]), mode=mode)


def _no_derivative(*_: Any, mode: str) -> Any:
    raise TypeError("the reflectors have no derivative: an Operation gives that of their factors")


_bind = unstable.define_primitive(
    "jaxheap_householder",
    ("mode",),
    result_types=_result_types,
    jvp=_no_derivative,
    batch=_batch,
    lower=lambda call, mode: call.in_jax(_at_once, mode=mode),
    lower_on_cpu=lambda call, mode: call.in_jax(partial(_by_device, partial(_in_turn, mode=mode))),
)
