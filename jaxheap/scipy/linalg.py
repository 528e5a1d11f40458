"""`qr` and `solve_triangular` with the signatures, defaults and shapes of `jax.scipy.linalg`."""

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import _qr, _triangular
from .._core import checks

__all__ = ["qr", "solve_triangular"]

_ADVICE = {
    "reduced": "Use 'economic', or jaxheap.qr.",
    "complete": "Use 'full', or jaxheap.qr.",
    "raw": _qr.MODE_ADVICE["raw"],
}


@overload
def qr(
    a: ArrayLike,
    overwrite_a: bool = ...,
    lwork: Any = ...,
    mode: Literal["full", "economic"] = ...,
    pivoting: Literal[False] = ...,
    check_finite: bool = ...,
) -> tuple[Array, Array]: ...
@overload
def qr(
    a: ArrayLike,
    overwrite_a: bool = ...,
    lwork: Any = ...,
    mode: str = ...,
    pivoting: bool = ...,
    check_finite: bool = ...,
) -> tuple[Array, ...]: ...
def qr(
    a: ArrayLike,
    overwrite_a: bool = False,
    lwork: Any = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> tuple[Array, ...]:
    """`jaxheap.qr`, called as `jax.scipy.linalg.qr` is. The diagonal of R is real and ≥ 0.

    Args:
        a: Shape (..., m, n), with the dtypes of `jaxheap.qr`.
        overwrite_a: Ignored, as by JAX.
        lwork: Ignored.
        mode: With k = min(m, n), "full" gives Q (..., m, m) and R (..., m, n); "economic" gives
            Q (..., m, k) and R (..., k, n); "r" gives R (..., m, n) and does not form Q.
        pivoting: Whether to pivot on the columns, so that a[..., P] = QR.
        check_finite: Ignored.

    Returns:
        Always a tuple: `(Q, R)`, or `(R,)` in mode "r". With pivoting, P comes last.

    Raises:
        TypeError: If `a` is not an array of a supported dtype.
        ValueError: If `a` has fewer than two axes, or an option is not one of the above.

    Example:
        >>> from jaxheap.scipy.linalg import qr
        >>> tuple(x.shape for x in qr(jnp.ones((3, 2))))
        ((3, 3), (3, 2))
        >>> print(qr(jnp.array([[3.0], [4.0]]), mode="r")[0].round(3))
        [[5.]
         [0.]]
    """
    checks.choice("mode", mode, ("full", "economic", "r"), _ADVICE)
    pivoting = checks.as_flag("pivoting", pivoting)
    if mode == "r":
        return _full_r(a if isinstance(a, Array) else checks.as_matrix("a", a), pivoting)
    return tuple(_qr.qr(a, "complete" if mode == "full" else "reduced", pivoting=pivoting))


@jax.jit(static_argnums=1, inline=True)
def _full_r(a: Array, pivoting: bool) -> tuple[Array, ...]:
    r, *order = _qr.qr(a, "r", pivoting=True) if pivoting else [_qr.qr(a, "r")]
    below = 0, a.shape[-2] - r.shape[-2]
    return jnp.pad(r, [*[(0, 0)] * (r.ndim - 2), below, (0, 0)]), *order


def solve_triangular(
    a: ArrayLike,
    b: ArrayLike,
    trans: int | str = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    debug: Any = None,
    check_finite: bool = True,
) -> Array:
    """`jaxheap.solve_triangular`, with three more arguments that it ignores, as JAX does.

    Example:
        >>> from jaxheap.scipy.linalg import solve_triangular
        >>> a = jnp.array([[2.0, 0.0], [1.0, 4.0]])
        >>> print(solve_triangular(a, jnp.array([2.0, 9.0]), lower=True, check_finite=False))
        [1. 2.]
    """
    return _triangular.solve_triangular(a, b, trans, lower, unit_diagonal)
