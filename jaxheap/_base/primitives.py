"""What the library's two primitives have in common. `axis` is the one that JAX gives to a batching
rule, and a `dim` says where an array has it: None if the array is shared."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import batching


def compiled_eagerly(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function` under a jit that `jax.disable_jit` does not undo."""
    compiled = jax.jit(function, static_argnames=static)

    def run(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*operands, **params)

    return run


def to_front(axis: Any, x: Array, dim: int | None, size: int | None = None) -> Array:
    """x with the mapped axis first. A shared x is repeated, `size` times if that is given."""
    size = axis.size if size is None else size
    return batching.bdim_at_front(x, dim, size, mesh_axis=axis.explicit_mesh_axis)


def _groups(axis: Any) -> Any:
    """A divisor of the axis that is a multiple of the number of shards it may be split into."""
    mesh = jax.sharding.get_abstract_mesh()
    names = *(axis.explicit_mesh_axis or ()), *mesh.auto_axes
    shards = jax.device_count() if mesh.empty else math.prod(mesh.shape[name] for name in names)
    if jax.export.is_symbolic_dim(axis.size):
        return axis.size if axis.explicit_mesh_axis else 1
    return math.gcd(axis.size, shards)


def as_columns(
    axis: Any, matrices: Sequence[tuple[Array, int | None]]
) -> tuple[list[Array], Callable[[Array], Array]]:
    """Move the mapped axis into the columns, and return the function that moves it out of a result.

    A short first axis is left, so that the work can still be split over the devices.
    """
    batched = [to_front(axis, x, dim) for x, dim in matrices]
    groups, width = _groups(axis), batched[0].shape[-1]
    share = axis.size // groups

    def widen(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(groups, share, *x.shape[1:]), 1, -2)
        return x.reshape(*x.shape[:-2], share * width)

    def restore(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*x.shape[:-1], share, width), -2, 1)
        return x.reshape(axis.size, *x.shape[2:])

    return [widen(x) for x in batched], restore
