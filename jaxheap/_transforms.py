"""The public rotations and heap transforms."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import batched, over_batch
from ._core.matrices import identity_like
from ._heap.paths import PATHS
from ._heap.rotations import KINDS, basic_rotation
from ._ops.angles import HeapAngles
from ._ops.methods import resolve_method
from ._ops.transform import GeneratorTransform, Transform

_ENDS = ("first", "last")


def rotation(p: ArrayLike, q: ArrayLike, *, kind: str = "M") -> Array:
    """The 2×2 unitary matrix that sends the pair (p, q) to (heap, 0).

    With r = √(|p|² + |q|²), u = p/|p| and s = sign(Re p), the heap is s·r for kind "T", r for "M"
    and u·r for "G". At p = 0, u = 1. At Re p = 0, s = 1. At p = q = 0 the matrix is the identity.

    Args:
        p: Real or complex, of any shape.
        q: Real or complex, of a shape that broadcasts with p's.
        kind: "T", "M" or "G".

    Returns:
        Shape (..., 2, 2); real if p and q are.

    Raises:
        TypeError: If p or q is not an array of a supported dtype.
        ValueError: If the shapes do not broadcast, or `kind` is not one of the above.

    Example:
        >>> print(jh.rotation(3.0, 4.0).round(3))
        [[ 0.6  0.8]
         [-0.8  0.6]]
    """
    p, q = checks.as_array("p", p), checks.as_array("q", q)
    checks.batch_shape(p=p.shape, q=q.shape)
    checks.choice("kind", kind, KINDS)
    return _rotation(p, q, kind)


@batched(0, 0)
def _rotation(p: Array, q: Array, kind: str) -> Array:
    return jnp.stack(basic_rotation(p, q, kind)[1]).reshape(2, 2)


def heap_transform(
    generator: ArrayLike,
    signal: ArrayLike,
    *,
    kind: str = "M",
    path: str = "weak",
    into: str = "first",
    method: str = "auto",
    inverse: bool = False,
) -> Array:
    """Transform a signal by the n − 1 rotations that heap the generator's energy in one component.

    It takes O(n) work per signal, and is differentiable in both arguments and both modes. It is
    linear in the signal, and `jax.linear_transpose` transposes it there.

    Args:
        generator: Shape (..., n), real or complex. It may contain zeros.
        signal: Shape (..., n). Its batch axes broadcast with the generator's.
        kind: The basic rotation, "T", "M" or "G": see `rotation`.
        path: "weak" pairs (0, 1), (0, 2), …; "strong" pairs (n − 2, n − 1), (n − 3, n − 2), …;
            "tree" pairs neighbours, then their heaps, and so on.
        into: "first", or "last" for the mirror image.
        method: "auto", "scan", "analytic" or "native", as in `qr`.
        inverse: Whether to apply the inverse transform.

    Returns:
        Shape (..., n).

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, or an option is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> x = jnp.array([1.0, 2.0, 2.0])
        >>> print(abs(jh.heap_transform(x, x)).round(3))
        [3. 0. 0.]
    """
    x = checks.as_array("generator", generator, ("n",))
    z = checks.as_array("signal", signal, ("n",))
    if x.shape[-1] != z.shape[-1]:
        raise ValueError(
            f"signal must have the generator's length, {x.shape[-1]}, on its last axis; "
            f"got shape {z.shape}"
        )
    checks.batch_shape(generator=x.shape[:-1], signal=z.shape[:-1])
    checks.choice("kind", kind, KINDS)
    checks.choice("into", into, _ENDS)
    checks.choice("inverse", inverse, (False, True))
    return _heap_transform(x, z, kind, path, into, resolve_method(method, path), inverse)


@batched(1, 1)
def _heap_transform(
    x: Array, z: Array, kind: str, path: str, into: str, method: str, inverse: bool
) -> Array:
    order = slice(None, None, 1 if into == "first" else -1)
    transform = GeneratorTransform(kind, path, method, inverse)
    return transform.of(x[order], z[order, None])[order, 0]


def heap_matrix(
    generator: ArrayLike, *, kind: str = "M", path: str = "weak", into: str = "first"
) -> Array:
    """The unitary matrix H for which `H @ signal` is `heap_transform(generator, signal)`.

    The arguments and errors are those of `heap_transform`.

    Returns:
        Shape (..., n, n), for a generator of shape (..., n).

    Example:
        >>> print(jh.heap_matrix(jnp.array([3.0, 4.0])).round(3))
        [[ 0.6  0.8]
         [-0.8  0.6]]
    """
    x = checks.as_array("generator", generator, ("n",))
    checks.choice("kind", kind, KINDS)
    checks.choice("path", path, PATHS)
    checks.choice("into", into, _ENDS)
    return _heap_matrix(x, kind, path, into)


@batched(1)
def _heap_matrix(x: Array, kind: str, path: str, into: str) -> Array:
    order = slice(None, None, 1 if into == "first" else -1)
    # H(x)ᵀ = H(x̄)ᴴ, and the kernel writes each signal as a row.
    inverse = GeneratorTransform(kind, path, "auto", inverse=True)
    return inverse.of(jnp.conj(x[order]), identity_like(x, len(x), len(x))).T[order, order]


def heap_angles(generator: ArrayLike, *, path: str = "weak") -> Array:
    """The angles of the real rotations that heap +‖generator‖ in component 0.

    The step on the pair (p, q) that zeroes component k has angles[k − 1] = −atan2(q, p), and is
    [[cos, −sin], [sin, cos]]. A zero pair has angle 0.

    Args:
        generator: Real, of shape (..., n) with n ≥ 1.
        path: "weak", "strong" or "tree".

    Returns:
        Shape (..., n − 1), in radians between −π and π.

    Raises:
        TypeError: If the generator is not a real array.
        ValueError: If it is empty or a scalar, or `path` is not one of the above.

    Example:
        >>> print(jh.heap_angles(jnp.array([1.0, 1.0, 2.0])).round(3))
        [-0.785 -0.955]
    """
    x = _as_real("generator", generator, "n")
    if x.shape[-1] == 0:
        raise ValueError(f"generator must have at least one component; got shape {x.shape}")
    checks.choice("path", path, PATHS)
    return _heap_angles(x, path)


@batched(1)
def _heap_angles(x: Array, path: str) -> Array:
    return x[1:] if len(x) == 1 else HeapAngles(path)(x)[0]


def angle_transform(
    angles: ArrayLike, signal: ArrayLike, *, path: str = "weak", inverse: bool = False
) -> Array:
    """Transform a signal by the rotations that `angles` describes: see `heap_angles`.

    Args:
        angles: Real, of shape (..., n − 1).
        signal: Real or complex, of shape (..., n). Its batch axes broadcast with the angles'.
        path: "weak", "strong" or "tree".
        inverse: Whether to apply the inverse transform.

    Returns:
        Shape (..., n).

    Raises:
        TypeError: If an argument is not an array of a supported dtype, or the angles are complex.
        ValueError: If the shapes do not fit, or an option is not one of the above.

    Example:
        >>> x = jnp.array([-1.0, 2.0, 2.0])
        >>> print(jh.angle_transform(jh.heap_angles(x), x)[0].round(3))
        3.0
    """
    angles, z = _as_real("angles", angles, "n - 1"), checks.as_array("signal", signal, ("n",))
    if z.shape[-1] != angles.shape[-1] + 1:
        raise ValueError(
            f"signal must have length {angles.shape[-1] + 1}, one more than the angles, on its "
            f"last axis; got shape {z.shape}"
        )
    checks.batch_shape(angles=angles.shape[:-1], signal=z.shape[:-1])
    checks.choice("path", path, PATHS)
    checks.choice("inverse", inverse, (False, True))
    return _angle_transform(angles, z, path, inverse)


@partial(jax.jit, static_argnums=(2, 3))
def _angle_transform(angles: Array, z: Array, path: str, inverse: bool) -> Array:
    def one(angles: Array, z: Array) -> Array:
        return Transform("angles", path, "auto", inverse).of(angles, z[:, None])[:, 0]

    dtype = checks.result_dtype(angles, z)
    arrays = [checks.widen(angles, jnp.finfo(dtype).dtype), checks.widen(z, dtype)]
    return over_batch(one, arrays, [1, 1]).astype(dtype)


def _as_real(name: str, value: ArrayLike, axis: str) -> Array:
    array = checks.as_array(name, value, (axis,))
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got dtype {array.dtype}")
    return array
