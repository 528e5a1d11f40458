"""The public triangular solve."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import batched
from ._factorization import as_right_hand_side
from ._ops.triangular import Form, trsm

_TRANS: dict[Any, str] = {0: "N", 1: "T", 2: "C", "N": "N", "T": "T", "C": "C"}


def solve_triangular(
    a: ArrayLike,
    b: ArrayLike,
    trans: int | str = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
) -> Array:
    """Solve ax = b for a triangular a, as `jax.scipy.linalg.solve_triangular` does.

    Nothing tests the rank: a zero pivot gives infinities or NaN, as division does, in the unknowns
    from that one on. The solution is differentiable in a and b, in both modes, and transposes in b.

    Args:
        a: Shape (..., n, n), with the dtypes of `qr`. Only one triangle is read.
        b: One vector of shape (n,), or shape (..., n, columns) with batch axes that broadcast with
            a's. If it has one axis fewer than a batch of matrices and ends in n, it is a batch of
            vectors, with JAX's FutureWarning: pass `b[..., None]` instead.
        trans: 0 or "N" solves ax = b, 1 or "T" solves aᵀx = b, and 2 or "C" solves aᴴx = b.
        lower: Whether to read the lower triangle of a, and not the upper one.
        unit_diagonal: Whether to take the diagonal for ones, without reading it.

    Returns:
        x, of shape (..., n) if b is a vector and (..., n, columns) otherwise.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, or an option is not one of the above.

    Example:
        >>> r = jnp.array([[2.0, 1.0], [0.0, 4.0]])
        >>> print(jh.solve_triangular(r, jnp.array([4.0, 8.0])))
        [1. 2.]
        >>> print(jh.solve_triangular(r, jnp.array([4.0, 8.0]), trans="T"))
        [2.  1.5]
    """
    if not isinstance(trans, str | int | np.integer) or trans not in _TRANS:
        raise ValueError(f"trans must be one of {', '.join(map(repr, _TRANS))}; got {trans!r}")
    flags = checks.as_flag("lower", lower), checks.as_flag("unit_diagonal", unit_diagonal)
    arrays = isinstance(a, Array) and isinstance(b, Array)
    return (_compiled_with_checks if arrays else _check_and_solve)(a, b, _TRANS[trans], *flags)


def _check_and_solve(a: Any, b: Any, trans: str, lower: bool, unit: bool) -> Array:
    a, b = checks.as_matrix("a", a), checks.as_array("b", b, ("n",))
    n = a.shape[-1]
    if a.shape[-2] != n:
        raise ValueError(f"a must have shape (..., n, n); got {a.shape}")
    if 1 < b.ndim == a.ndim - 1 and b.shape[-1] == n:
        warnings.warn(
            f"b of shape {b.shape} is taken for a batch of vectors, but will be taken for matrices "
            "when jax.scipy.linalg.solve_triangular does that. Pass b[..., None] for vectors, or "
            "b[None] for matrices.",
            FutureWarning,
            stacklevel=3,
        )
        return _check_and_solve(a, b[..., None], trans, lower, unit)[..., 0]
    b = as_right_hand_side(b, a, n)
    return (_solve_vector if b.ndim == 1 else _solve_matrix)(a, b, trans, lower, unit)


# The checks then run once for each shape. On a small system they take longer than the work.
_compiled_with_checks = jax.jit(_check_and_solve, static_argnums=(2, 3, 4), inline=True)


def _solve(a: Array, b: Array, trans: str, lower: bool, unit: bool) -> Array:
    return b if b.size == 0 else trsm(a, b, "auto", Form(trans != "N", trans == "C", lower, unit))


_solve_vector, _solve_matrix = (batched(2, rank)(_solve) for rank in (1, 2))
