"""Checking the arguments of a layer's constructors."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._core import checks
from .._core.arithmetic import dagger, matmul
from .._ops.methods import resolve_method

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


def qr_method(method: Any, parametrization: str) -> str:
    """The method of a "qr" layer's decomposition. An "angles" layer makes none."""
    method = resolve_method(method, householder=True)
    if parametrization != "qr" and method != "auto":
        raise ValueError(
            f"method must be 'auto' unless parametrization='qr'; got method={method!r}"
        )
    return method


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


def static_determinant(value: Any, shape: tuple[int, int], is_complex: bool) -> int | None:
    """1, −1 or None, for a weight of this shape."""
    if value is None:
        return None
    problem = f"determinant must be 1, -1 or None, static under jit; got {value!r:.60}"
    is_number = isinstance(value, int | float | np.number | np.ndarray | Array)
    if not is_number or isinstance(value, jax.core.Tracer):
        raise TypeError(problem)
    number = np.asarray(jax.device_get(value))
    if number.shape or number.dtype.kind in "bc":
        raise TypeError(problem)
    if number.item() not in (1, -1):
        raise ValueError(problem)
    if is_complex or shape[0] != shape[1]:
        raise ValueError(
            f"determinant must be None unless the weight is real and square; got {int(number)} "
            f"for a {'complex' if is_complex else 'real'} {shape[0]}×{shape[1]} weight"
        )
    return int(number)


def _tolerance(u: Array) -> Array:
    """For each matrix, the most that max|UᴴU − I| may be: √ε, or more if it has been widened.

    The entries of a widened matrix have no more bits than its former dtype. Rounding to half
    precision moves UᴴU by at most ε; √ε there would admit simple fractions that are far off.
    """
    own = jnp.finfo(u.dtype)
    tolerance = jnp.full_like(u, float(own.eps) ** 0.5, np.float32, shape=u.shape[:-2])
    for former in map(jnp.finfo, (jnp.float32, jnp.float16, jnp.bfloat16)):
        if former.bits < own.bits:
            same = [lax.reduce_precision(x, own.nexp, former.nmant) == x for x in (u.real, u.imag)]
            limit = 2 * float(former.eps) if former.bits == 16 else float(former.eps) ** 0.5
            tolerance = jnp.where((same[0] & same[1]).all(axis=(-2, -1)), limit, tolerance)
    return tolerance


@jax.jit
def _deviation(u: Array) -> tuple[Array, Array, Array]:
    """max|UᴴU − I|, its tolerance, and whether it is within that."""
    u = stop_gradient(u)
    tolerance, u = _tolerance(u), checks.widen(u, u.dtype)
    gram = matmul(dagger(u), u) if u.shape[-2] >= u.shape[-1] else matmul(u, dagger(u))
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=u.dtype), gram.shape)
    deviation = jnp.abs(gram - identity).max(axis=(-2, -1))
    return deviation, tolerance, deviation <= tolerance.astype(deviation.dtype)


def _known_to_fail(passes: Array) -> bool:
    return not isinstance(passes, jax.core.Tracer) and not jax.device_get(passes.all())


def unitary_matrix(value: Any) -> tuple[Array, Array]:
    """`value` as floating matrices, and which are unitary. Raises if one is known not to be."""
    u = checks.as_matrix("u", value)
    if 0 in u.shape[-2:]:
        raise ValueError(f"u must have at least one row and one column; got shape {u.shape}")
    u = u.astype(checks.result_dtype(u))
    deviation, tolerance, unitary = _deviation(u)
    if _known_to_fail(unitary):
        found, allowed = map(np.ravel, jax.device_get((deviation, tolerance)))
        worst = np.argmax(found / allowed)
        lines, gram = ("columns", "UᴴU") if u.shape[-2] >= u.shape[-1] else ("rows", "UUᴴ")
        raise ValueError(
            f"u must be unitary, with orthonormal {lines}: max|{gram} − I| may be at most "
            f"{allowed[worst]:.1e} for these {u.dtype} entries; got {found[worst]:.3g}. "
            "jaxheap.qr orthonormalises the columns of a matrix."
        )
    return u, unitary


def require_determinant(determinant: int | None, matches: Array) -> None:
    """Raise if a matrix is known to have the other determinant."""
    if determinant is not None and _known_to_fail(matches):
        raise ValueError(
            f"determinant must be that of u, or None; got {determinant}, but "
            f"{'a matrix in u' if matches.ndim else 'u'} has determinant {-determinant}"
        )
