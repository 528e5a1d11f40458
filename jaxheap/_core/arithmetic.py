"""Arithmetic that is safe at zero and at the ends of the exponent range.

Scale factors are powers of two, so they round nothing. They are read from the bits of their
argument, so they carry no derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient
from jax.typing import DTypeLike


def largest_exponent(dtype: DTypeLike) -> int:
    """The largest e for which 2**e and 2**-e are both normal numbers."""
    return -int(jnp.finfo(dtype).minexp)


def magnitude(x: Array) -> Array:
    """max(|Re x|, |Im x|): within √2 of |x|, and it cannot overflow."""
    x = stop_gradient(x)
    return jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)) if jnp.iscomplexobj(x) else jnp.abs(x)


def exponent(size: Array) -> Array:
    """floor(log2(size)) for a positive size, and 0 for zero."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(size), jnp.dtype(f"int{info.bits}"))
    return jnp.where(size == 0, 0, (bits >> info.nmant) - (info.maxexp - 1))


def power_of_two(e: Array, dtype: DTypeLike) -> Array:
    """2**e in the real type of `dtype`, clipped so that its reciprocal is a normal number."""
    info, limit = jnp.finfo(dtype), largest_exponent(dtype)
    biased = jnp.clip(e, -limit, limit).astype(f"int{info.bits}") + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, info.dtype)


def normaliser(size: Array) -> Array:
    """The power of two that brings `size` to about 1."""
    return power_of_two(-exponent(size), size.dtype)


def equilibration(x: Array) -> Array:
    """For each column, the mildest power of two that leaves room to sum products of entries.

    The column's largest entry ends between 1 and the fourth root of the overflow threshold.
    """
    e = exponent(magnitude(x).max(axis=0, keepdims=True))
    return power_of_two(jnp.clip(e, 0, largest_exponent(x.dtype) // 4) - e, x.dtype)


def flushed(x: Array) -> Array:
    """x with zeros for its subnormal entries, and with the derivative of x.

    XLA flushes them on CPU and keeps them on GPU, where their reciprocals would overflow.
    """
    return x - stop_gradient(jnp.where(magnitude(x) < jnp.finfo(x.dtype).tiny, x, 0))


def times(x: Array, factor: Array) -> Array:
    """x times a real factor."""
    return lax.complex(x.real * factor, x.imag * factor) if jnp.iscomplexobj(x) else x * factor


def over(x: Array, divisor: Array) -> Array:
    """x divided by a real divisor."""
    return lax.complex(x.real / divisor, x.imag / divisor) if jnp.iscomplexobj(x) else x / divisor


def abs2(x: Array) -> Array:
    """|x|², which unlike |x| is smooth at zero."""
    return x.real * x.real + x.imag * x.imag if jnp.iscomplexobj(x) else x * x


def column_lengths(x: Array) -> Array:
    """The 2-norm of each column, with no square out of range."""
    scale = normaliser(magnitude(x).max(axis=0))
    return jnp.sqrt(abs2(times(x, scale[None])).sum(axis=0)) / scale


def sign(x: Array) -> Array:
    """The sign of Re x, and 1 where Re x = 0."""
    one = jnp.ones_like(x)
    return jnp.where(x.real < 0, -one, one)


def phase(x: Array) -> Array:
    """x / |x|, and 1 at zero."""
    if not jnp.iscomplexobj(x):
        return sign(x)
    x = jnp.where(x == 0, 1, times(x, normaliser(magnitude(x))))
    return over(x, jnp.sqrt(abs2(x)))


def dagger(x: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(x).mT


def matmul(x: Array, y: Array) -> Array:
    """x @ y in full precision: TF32 or bfloat16 passes would spoil orthogonality."""
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def matmul_by_parts(x: Array, y: Array) -> Array:
    """`matmul` by a matrix y of x's dtype, as four real products if it is complex and large.

    On CPU, XLA's complex product is much slower than four real ones. For small operands the extra
    operations cost more than that saves.
    """
    if not jnp.iscomplexobj(x) or x.size * y.shape[1] < 2**16:
        return matmul(x, y)
    real = matmul(x.real, y.real) - matmul(x.imag, y.imag)
    return lax.complex(real, matmul(x.real, y.imag) + matmul(x.imag, y.real))


def adjoint_of(operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The adjoint of a linear map from a space to itself."""
    return lambda y: jnp.conj(jax.linear_transpose(operator, y)(jnp.conj(y))[0])
