"""Checking the arguments of a layer's constructors."""

import operator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core import checks
from .._core.arithmetic import dagger, matmul

PARAMETRIZATIONS = ("qr", "angles")


def one_key(key: Any) -> Array:
    """A typed PRNG key, from a typed or a raw one."""
    problem = "key must be one PRNG key, such as jax.random.key(0); got"
    try:
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        key = key if typed else jax.random.wrap_key_data(key)
    except (AttributeError, TypeError):
        raise TypeError(f"{problem} {key!r:.60}") from None
    if key.shape:
        raise ValueError(f"{problem} shape {key.shape}. Use jax.vmap for a stack of layers.")
    return key


def _integer(name: str, value: Any) -> int:
    try:
        if not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{name} must be an integer, static under jit; got {value!r:.60}")


def features(name: str, value: Any) -> int:
    """A number of features."""
    count = _integer(name, value)
    if count < 1:
        raise ValueError(f"{name} must be at least 1; got {count}")
    return count


def stage_count(stages: Any, parametrization: str, shape: tuple[int, ...]) -> int | None:
    """The number of stages of an "angles" layer, all of them by default. None for "qr"."""
    checks.choice("parametrization", parametrization, PARAMETRIZATIONS)
    if parametrization == "qr":
        if stages is not None:
            raise ValueError(
                f"stages must be None unless parametrization='angles'; got stages={stages!r}"
            )
        return None
    most = min(max(shape) - 1, min(shape))
    count = most if stages is None else _integer("stages", stages)
    if not min(1, most) <= count <= most:
        raise ValueError(
            f"stages must be from {min(1, most)} to {most} for a {shape[0]}×{shape[1]} weight, "
            f"or None for all of them; got {count}"
        )
    return count


def weight_dtype(dtype: Any) -> np.dtype:
    """A supported dtype, narrowed with JAX's usual warning where 64-bit types are off."""
    try:
        name = None if dtype is None else jnp.dtype(dtype).name
    except TypeError:
        name = None
    if name not in checks.FLOATS:
        raise TypeError(
            f"dtype must be one of {', '.join(checks.FLOATS)}; got {name or repr(dtype)}"
        )
    return jax.eval_shape(lambda: jnp.zeros((), dtype)).dtype


@partial(jax.jit, static_argnums=1)
def _deviation(u: Array, tolerance: float) -> tuple[Array, Array]:
    """max|UᴴU − I|, and whether it is within the tolerance."""
    u = checks.widen(stop_gradient(u), u.dtype)
    gram = matmul(dagger(u), u) if u.shape[-2] >= u.shape[-1] else matmul(u, dagger(u))
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=u.dtype), gram.shape)
    deviation = jnp.abs(gram - identity).max(axis=(-2, -1))
    return deviation, deviation <= tolerance


def unitary_matrix(value: Any) -> tuple[Array, Array]:
    """`value` as floating matrices, and which are unitary. Raises if one is known not to be."""
    u = checks.as_matrix("u", value)
    if 0 in u.shape[-2:]:
        raise ValueError(f"u must have at least one row and one column; got shape {u.shape}")
    u = u.astype(checks.result_dtype(u))
    tolerance = float(jnp.finfo(u.dtype).eps) ** 0.5
    deviation, unitary = _deviation(u, tolerance)
    if not isinstance(unitary, jax.core.Tracer) and not jax.device_get(unitary.all()):
        lines, gram = ("columns", "UᴴU") if u.shape[-2] >= u.shape[-1] else ("rows", "UUᴴ")
        raise ValueError(
            f"u must be unitary, with orthonormal {lines}: max|{gram} − I| may be at most "
            f"{tolerance:.1e} in {u.dtype}; got {float(jax.device_get(deviation.max())):.3g}. "
            "jaxheap.qr orthonormalises the columns of a matrix."
        )
    return u, unitary
