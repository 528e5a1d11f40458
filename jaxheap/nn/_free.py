"""The "qr" parametrisation: the weight is Q of the positive QR of a free matrix.

A real square matrix needs one more thing. Its last column only picks the sign of Q's, so it gets no
gradient, and Q would jump whenever the other columns turned past it. Training then stalls at that
wall, or ends with the wrong determinant. So that sign follows a stored determinant instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._ops.methods import resolve_method
from .._qr import q_and_determinant, qr
from ._reflection import determinant


def shapes(shape: tuple[int, int], is_complex: bool) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the leaves."""
    if is_complex:
        return {"free_real": shape, "free_imag": shape}
    return {"free_real": shape, "reflection": ()} if shape[0] == shape[1] else {"free_real": shape}


def recover(u: Array, method: str) -> dict[str, Array]:
    """The leaves of a matrix with orthonormal rows or columns."""
    if jnp.iscomplexobj(u):
        return {"free_real": u.real, "free_imag": u.imag}
    if u.shape[0] != u.shape[1]:
        return {"free_real": u}
    return {"free_real": u, "reflection": (_q_and_determinant(u, method)[1] < 0).astype(u.dtype)}


def sample(key: Array, shape: tuple[int, int], dtype: np.dtype, method: str) -> dict[str, Array]:
    """The leaves of a Haar-distributed weight.

    The Gaussian matrix itself would give the same weight, but the gradient is multiplied by R⁻¹.
    Storing its Q starts training at R = I.
    """
    return recover(_orthonormalize(jax.random.normal(key, shape, dtype), method), method)


def weight(leaves: dict[str, Array], static_determinant: int | None, method: str) -> Array:
    """The matrix that the leaves stand for."""
    free = leaves["free_real"]
    if "free_imag" in leaves:
        free = lax.complex(free, leaves["free_imag"])
    if "reflection" not in leaves and static_determinant is None:
        return _orthonormalize(free, method)
    q, own = _q_and_determinant(free, method)
    last = determinant(leaves, static_determinant) * own
    return q * jnp.where(jnp.arange(len(q)) == len(q) - 1, last, 1)[None]


def _orthonormalize(free: Array, method: str) -> Array:
    """Q of the positive QR. A wide matrix has its rows treated as columns."""
    if free.shape[0] < free.shape[1]:
        return _orthonormalize(free.T, method).T
    return qr(free, method=method).Q


def _q_and_determinant(free: Array, method: str) -> tuple[Array, Array]:
    return q_and_determinant(checks.as_matrix("a", free), resolve_method(method, householder=True))
