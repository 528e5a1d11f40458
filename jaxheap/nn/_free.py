"""The "qr" parametrisation: the weight is Q of the positive QR of a free matrix.

A real square matrix needs one more thing. Its last column only picks the sign of Q's, so it gets no
gradient, and Q would jump whenever the other columns turned past it. Training then stalls at that
wall, or ends with the wrong determinant. So that sign follows a stored determinant instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arithmetic import sign
from .._core.matrices import diagonal_of
from .._qr import qr
from ._reflection import determinant

Pair = tuple[Array, Array]


def shapes(shape: tuple[int, int], is_complex: bool) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the leaves."""
    if is_complex:
        return {"free_real": shape, "free_imag": shape}
    return {"free_real": shape, "reflection": ()} if shape[0] == shape[1] else {"free_real": shape}


def recover(u: Array) -> dict[str, Array]:
    """The leaves of a matrix with orthonormal rows or columns."""
    if jnp.iscomplexobj(u):
        return {"free_real": u.real, "free_imag": u.imag}
    if u.shape[0] != u.shape[1]:
        return {"free_real": u}
    return {"free_real": u, "reflection": (_q(u, "G")[1].prod() < 0).astype(u.dtype)}


def sample(key: Array, shape: tuple[int, int], dtype: np.dtype) -> dict[str, Array]:
    """The leaves of a Haar-distributed weight.

    The Gaussian matrix itself would give the same weight, but the gradient is multiplied by R⁻¹.
    Storing its Q starts training at R = I.
    """
    return recover(_orthonormalize(jax.random.normal(key, shape, dtype)))


def weight(leaves: dict[str, Array], static_determinant: int | None) -> Array:
    """The matrix that the leaves stand for."""
    free = leaves["free_real"]
    if "free_imag" in leaves:
        free = lax.complex(free, leaves["free_imag"])
    if "reflection" not in leaves and static_determinant is None:
        return _orthonormalize(free)
    q, signs = _q(free, "G")  # G rotations have determinant 1, and so has this Q.
    last = determinant(leaves, static_determinant) * signs[:-1].prod()
    return q * jnp.append(signs[:-1], last)[None]


def _orthonormalize(free: Array) -> Array:
    """Q of the positive QR. A wide matrix has its rows treated as columns."""
    if free.shape[0] < free.shape[1]:
        return _orthonormalize(free.T).T
    return _q(free, "positive")[0]


def _q(a: Array, kind: str) -> Pair:
    """Q and the signs of diag(R), for a kind that is "positive" if `a` is complex."""
    q, r = qr(a, kind=kind)
    return q, sign(diagonal_of(r))
