"""Checking and normalising what users pass. Inner code trusts the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arithmetic import times

FLOATS = ("float16", "bfloat16", "float32", "float64", "complex64", "complex128")
_ALLOWED = f"{', '.join(FLOATS)}, an integer or bool"


def choice(
    name: str, value: Any, allowed: Sequence[Any], advice: Mapping[str, str] | None = None
) -> None:
    """Raise unless `value` is one of `allowed`. `advice` is for other libraries' values."""
    if not isinstance(value, str | bool | np.bool_) or value not in allowed:
        problem = f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}"
        if advice and isinstance(value, str) and value in advice:
            problem += f". {advice[value]}"
        raise ValueError(problem)


def as_flag(name: str, value: Any) -> bool:
    """A bool, which code written for SciPy may give as 0 or 1."""
    if not (isinstance(value, int | np.integer) and value in (0, 1)):
        choice(name, value, (False, True))
    return bool(value)


def as_array(name: str, value: Any, axes: Sequence[str] = ()) -> Array:
    """`value` as a JAX array of a supported dtype, with at least the trailing `axes`."""
    value = _from_numpy(name, value)
    try:
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        found = f"dtype {value.dtype}" if hasattr(value, "dtype") else f"{value!r:.60}"
        raise TypeError(
            f"{name} must be a rectangular array of {_ALLOWED}; got {found} ({error})"
        ) from None
    if array.dtype.name not in FLOATS and not _is_exact(array):
        raise TypeError(f"{name} must have dtype {_ALLOWED}; got {array.dtype}")
    if array.ndim < len(axes):
        raise ValueError(f"{name} must have shape (..., {', '.join(axes)}); got {array.shape}")
    require_concrete(name, array, len(axes))
    return array


def require_concrete(name: str, array: Array, axes: int) -> None:
    """Raise if one of the last `axes` sizes is symbolic, as `jax.export` allows."""
    if any(map(jax.export.is_symbolic_dim, array.shape[max(array.ndim - axes, 0) :])):
        raise ValueError(
            f"{name} may have symbolic sizes on its batch axes only, not on its last {axes}; "
            f"got shape {array.shape}"
        )


def _from_numpy(name: str, value: Any) -> Any:
    """`value` with its NumPy arrays in a form that JAX takes without changing their meaning."""
    if isinstance(value, list | tuple):
        return [_from_numpy(name, x) for x in value]
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} must not be a masked array; fill it first, with {name}.filled()")
    if not isinstance(value, np.ndarray | np.integer):
        return value
    if not value.dtype.isnative:
        value = value.astype(value.dtype.newbyteorder("="))
    if value.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(value.dtype) != value.dtype:
        return value.astype(np.float32)  # With x64 off, JAX would wrap around at 32 bits.
    return value


def as_matrix(name: str, value: Any) -> Array:
    """`as_array` for a batch of matrices, each of which must be whole on its device."""
    array = as_array(name, value, ("m", "n"))
    spec = jax.typeof(array).sharding.spec
    if any(axis is not None for axis in spec[-2:]):
        raise ValueError(
            f"{name} may be sharded along batch axes only; got {spec}. "
            "Use jaxheap.tsqr for a matrix whose rows are sharded."
        )
    return array


def _is_exact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == jnp.bool_


def result_dtype(*arrays: Array) -> np.dtype:
    """The common floating dtype, by JAX's standard rules even where promotion is set to strict."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    if jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype to compute a result of `dtype` in: that one, or float32 for half precision."""
    return np.dtype(np.float32) if dtype.itemsize == 2 else dtype


def widen(x: Array, dtype: np.dtype) -> Array:
    """x in the `working_dtype` of `dtype`."""
    return x.astype(working_dtype(dtype))


def nan_where(failed: Array, x: Array) -> Array:
    """x, or NaN with a derivative of NaN where a check has `failed`: traced values cannot raise.

    No NaN is made unless one has, so that `jax.debug_nans` passes valid input.
    """
    return times(x, jnp.sqrt(jnp.where(failed, -1, 1).astype(x.real.dtype)))


def batch_shape(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the named arguments' batch shapes."""
    try:
        return jax.lax.broadcast_shapes(*batches.values())
    except ValueError:
        found = " and ".join(f"{shape} for {name}" for name, shape in batches.items())
        raise ValueError(f"batch axes must broadcast; got {found}") from None
