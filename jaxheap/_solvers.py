"""The public factorisation and solvers."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _factorization
from ._core import checks
from ._factorization import (
    Factorization,
    as_damping,
    as_real,
    as_right_hand_side,
    map_columns,
    rank_limit,
    scalars,
)
from ._ops.methods import resolve_method
from ._ops.solve import lstsq as operation


def as_rtol(rtol: ArrayLike | None, pivoting: bool, batch: tuple[int, ...]) -> Array | None:
    """`rtol` for a batch of matrices, checked together with `pivoting`."""
    checks.choice("pivoting", pivoting, (False, True))
    if rtol is not None and not pivoting:
        raise ValueError(f"rtol needs pivoting=True; got rtol={rtol!r:.60} and pivoting=False")
    array = as_real("rtol", rtol)
    if array is None:
        return None
    if not any(isinstance(x, Array) for x in jax.tree.leaves(rtol)) and not np.all(
        np.asarray(rtol) >= 0
    ):
        raise ValueError(f"rtol must be at least 0; got {rtol!r:.60}")
    if checks.batch_shape(a=batch, rtol=array.shape) != batch:
        raise ValueError(
            f"rtol must be one number, or one for each matrix in a batch of shape {batch}; "
            f"got shape {array.shape}"
        )
    return array


def factorize(
    a: ArrayLike, *, pivoting: bool = False, rtol: ArrayLike | None = None, method: str = "auto"
) -> Factorization:
    """Factor a once, to apply Q or to solve many times without forming Q.

    Args:
        a: Shape (..., m, n), real or complex.
        pivoting: Whether to pivot on the columns. The result then has `rank` and `permutation`
            too, and solves systems of any rank. The order is that of `qr`, except that with
            `rtol=None` the dropped columns come last even if they are long.
        rtol: With pivoting, the limit for the rank, as in `lstsq`.
        method: "auto", "scan", "analytic" or "native", as in `qr`.

    Returns:
        A pytree with `r`, `apply_q(b)`, `apply_qh(b)` and `solve(b)`.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If `a` has fewer than two axes, an option is not one of the above, or `rtol` is
            negative or comes without pivoting.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> f = jh.factorize(jnp.array([[3.0, 2.0], [4.0, 11.0]]))
        >>> print(f.solve(jnp.array([7.0, 26.0])).round(3))
        [1. 2.]
        >>> print(jh.factorize(jnp.ones((3, 2)), pivoting=True).rank)
        1
    """
    a = checks.as_matrix("a", a)
    rtol = as_rtol(rtol, pivoting, a.shape[:-2])
    return _factorization.factorize(a, rtol, bool(pivoting), resolve_method(method))


def solve(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> Array:
    """Solve ax = b for a square a of full rank.

    This is `lstsq` for square matrices, with the same shapes, derivatives and errors. A matrix that
    is singular to working precision gives NaN: use `lstsq(a, b, pivoting=True)` for those.

    Returns:
        x, of shape (..., n) if b is a vector and (..., n, columns) otherwise.

    Example:
        >>> print(jh.solve(jnp.array([[3.0, 2.0], [4.0, 11.0]]), jnp.array([7.0, 26.0])).round(3))
        [1. 2.]
    """
    if not isinstance(a, Array) or a.ndim < 2:
        a = checks.as_matrix("a", a)
    if a.shape[-2] != a.shape[-1]:
        raise ValueError(f"a must have shape (..., n, n); got {a.shape}. Use lstsq for any other.")
    return lstsq(a, b, method=method)


def lstsq(
    a: ArrayLike,
    b: ArrayLike,
    *,
    pivoting: bool = False,
    rtol: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    method: str = "auto",
) -> Array:
    """The x that minimises ‖ax − b‖, and the shortest such x if there are many.

    By default the matrix must have full rank, and one that lacks it, to working precision, gives
    NaN: use `pivoting=True` for those, or `damping`. The solution is differentiable in a, b and
    `damping`, in both modes, and transposes in b.

    Args:
        a: Shape (..., m, n), real or complex.
        b: One vector of shape (m,), or shape (..., m, columns) with batch axes that broadcast with
            a's, as in `jnp.linalg.solve`.
        pivoting: Whether to pivot on the columns and sort the rows. That gives pinv(a) @ b for any
            rank, and suits rows of very different weight. Derivatives are those of the
            pseudo-inverse at constant rank.
        rtol: With pivoting, the limit for the rank. With None, a column is dropped if what the
            others leave of it is rounding error beside its own length, or if its whole length is
            rounding error beside the longest column's; otherwise its units do not matter. With a
            number, the rows of R are dropped from the first R[i, i] ≤ rtol·R[0, 0] on, so it cuts
            pivots where NumPy's `rcond` cuts singular values; 0 drops only exact zeros. One number,
            or one for each matrix. A JAX array's values are not checked: one that is negative or
            NaN gives NaN.
        damping: A real λ, to minimise ‖ax − b‖² + λ²‖x‖². Its axes broadcast with the batch axes.
        method: "auto", "scan", "analytic", "native" or, without pivoting, "householder", as in
            `qr`.

    Returns:
        x alone, of shape (..., n) if b is a vector and (..., n, columns) otherwise.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, an option is not one of the above, or `rtol` is
            negative or comes without pivoting.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> a = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> print(jh.lstsq(a, jnp.array([1.0, 3.0, 5.0])).round(3))
        [1. 2.]
        >>> print(jh.lstsq(jnp.ones((3, 2)), jnp.array([1.0, 3.0, 5.0]), pivoting=True).round(3))
        [1.5 1.5]
    """
    arrays = all(isinstance(x, Array) for x in (a, b)) and rtol is None and damping is None
    if arrays and type(pivoting) is bool and type(method) is str:
        return _compiled_with_checks(a, b, None, None, pivoting, method)
    return _check_and_solve(a, b, rtol, damping, pivoting, method)


def _check_and_solve(a: Any, b: Any, rtol: Any, damping: Any, pivoting: bool, method: str) -> Array:
    a = checks.as_matrix("a", a)
    b = as_right_hand_side(b, a, a.shape[-2])
    rtol, damping = as_rtol(rtol, pivoting, a.shape[:-2]), as_damping(damping, a, b)
    method = resolve_method(method, householder=True, pivoting=pivoting)
    return _lstsq(a, b, rtol, damping, bool(pivoting), method)


# The checks then run once for each shape. On a small system they take longer than the work.
_compiled_with_checks = jax.jit(_check_and_solve, static_argnums=(4, 5), inline=True)


@partial(jax.jit, static_argnums=(4, 5))
def _lstsq(
    a: Array, b: Array, rtol: Array | None, damping: Array | None, pivoting: bool, method: str
) -> Array:
    dtype, one = checks.result_dtype(a, b), partial(operation.lstsq, method=method)
    a, limit = checks.widen(a, dtype), rank_limit(a, dtype, rtol, pivoting)
    return map_columns(one, b, dtype, (a, a.ndim - 2), limit, scalars(damping, a.dtype))
