"""Batch axes. Inner code sees one matrix or vector; the public edge maps it over the rest."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding

from .checks import result_dtype, widen
from .unstable import MappedAxis, varying_axes


def over_batch(function: Callable[..., Any], arrays: Sequence[Array], ranks: Sequence[int]) -> Any:
    """Map `function` over the leading axes of `arrays`, which broadcast.

    Array i keeps its last ranks[i] axes. An array is never copied along an axis that it lacks.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return _map(function, arrays, ranks)
    # Constants need a current mesh to be sharded like the batch, and the caller may have set none.
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            arrays = _sharded_alike(arrays, ranks, mesh)
        result = _map(function, arrays, ranks)
        if all(x.size != 0 for x in arrays):
            return result
        # jit finds its devices from the arguments that it uses, and empty ones may go unused.
        return lax.optimization_barrier((result, arrays))[0]


def batched(*ranks: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of arrays of these ranks, and then of static options, `over_batch`.

    It gets the arrays in one working dtype. Its floating results are cast to their common dtype.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            arrays, options = arguments[: len(ranks)], arguments[len(ranks) :]
            dtype = result_dtype(*arrays)
            arrays = tuple(widen(x, dtype) for x in arrays)
            results = over_batch(lambda *items: function(*items, *options), arrays, ranks)
            return jax.tree.map(lambda x: x if x.dtype == jnp.int32 else x.astype(dtype), results)

        return jax.jit(run, static_argnums=range(len(ranks), function.__code__.co_argcount))

    return decorate


def by_vmap(function: Callable[..., Sequence[Array]], *operands: Array) -> list[Array]:
    """A function of matrices, over the leading axes that the operands share."""
    for _ in operands[0].shape[:-2]:
        function = jax.vmap(function)
    return list(function(*operands))


def mesh_axes(entry: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """The mesh axes that one entry of a PartitionSpec names."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def _map(function: Callable[..., Any], arrays: Sequence[Array], ranks: Sequence[int]) -> Any:
    batches = [x.shape[: x.ndim - rank] for x, rank in zip(arrays, ranks, strict=True)]
    shape = lax.broadcast_shapes(*batches)
    if not shape:
        return function(*_varying_alike(arrays))
    leading = [batch[0] if len(batch) == len(shape) else None for batch in batches]
    axes = [0 if size == shape[0] else None for size in leading]
    arrays = [
        x[0] if size == 1 and axis is None else x
        for x, size, axis in zip(arrays, leading, axes, strict=True)
    ]
    return jax.vmap(lambda *xs: _map(function, xs, ranks), in_axes=axes)(*arrays)


def _sharded_alike(
    arrays: Sequence[Array], ranks: Sequence[int], mesh: AbstractMesh
) -> list[Array]:
    """Split each batch axis over the same Explicit mesh axes in every array, as vmap demands.

    An array that was whole along such an axis is only sliced. A vector or matrix that was split is
    gathered; an item of higher rank holds a batch of its own, and stays as it is.
    """
    # For each array, its batch axes numbered from the right, as they broadcast, and their splits.
    batches = [
        dict(zip(range(rank - x.ndim, 0), jax.typeof(x).sharding.spec, strict=False))
        for x, rank in zip(arrays, ranks, strict=True)
    ]
    splits = {(axis, entry) for batch in batches for axis, entry in batch.items() if entry}
    common, used = dict(splits), [name for _, entry in splits for name in mesh_axes(entry)]
    if len(common) < len(splits) or len(set(used)) < len(used):
        found = " and ".join(dict.fromkeys(str(jax.P(*batch.values())) for batch in batches))
        raise ValueError(
            "the arguments' batch axes must be sharded alike or not at all, with each mesh axis on "
            f"one batch axis; got {found}. Use jax.reshard first."
        )

    def split(x: Array, batch: dict[int, Any]) -> Array:
        spec = [None if x.shape[i] == 1 else common.get(axis) for i, axis in enumerate(batch)]
        item = jax.typeof(x).sharding.spec[len(batch) :]
        return jax.reshard(x, NamedSharding(mesh, jax.P(*spec, *(item if len(item) > 2 else ()))))

    return [split(x, batch) for x, batch in zip(arrays, batches, strict=True)]


def _varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """Inside shard_map, type every array as varying over each mesh axis that any of them does.

    Scan carries, linear transposes and the kernel's results all rely on that.
    """
    varying = [varying_axes(x) for x in arrays]
    union = frozenset().union(*varying)
    return [
        lax.pcast(x, tuple(union - own), to="varying") if own != union else x
        for x, own in zip(arrays, varying, strict=True)
    ]


def _groups(axis: MappedAxis) -> Any:
    """A divisor of the axis that is a multiple of the number of shards it may be split into."""
    mesh = jax.sharding.get_abstract_mesh()
    names = *(axis.mesh_axes or ()), *mesh.auto_axes
    shards = jax.device_count() if mesh.empty else math.prod(mesh.shape[name] for name in names)
    if jax.export.is_symbolic_dim(axis.size):
        return axis.size if axis.mesh_axes else 1
    return math.gcd(axis.size, shards)


def as_columns(
    axis: MappedAxis, matrices: Sequence[tuple[Array, int | None]]
) -> tuple[list[Array], Callable[[Array], Array]]:
    """Move the mapped axis into the columns, and return the function that moves it out of a result.

    A short first axis is left, so that the work can still be split over the devices.
    """
    fronts = [axis.to_front(x, dim) for x, dim in matrices]
    groups, width = _groups(axis), fronts[0].shape[-1]
    share = axis.size // groups

    def merge(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(groups, share, *x.shape[1:]), 1, -2)
        return x.reshape(*x.shape[:-2], share * width)

    def restore(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*x.shape[:-1], share, width), -2, 1)
        return x.reshape(axis.size, *x.shape[2:])

    return [merge(x) for x in fronts], restore
