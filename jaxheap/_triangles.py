"""The public updates of a triangle, which need no Q."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._base import checks
from ._base.batching import over_batch
from ._base.matrices import pad_rows
from ._engines.methods import resolve_method
from ._qr import qr
from ._rules.triangles import absorb, upper
from ._updates import as_block


def _update(r: Array, rows: Array, method: str) -> Array:
    k, n = rows.shape
    r, height = r[:n], min(len(r) + k, n)
    # The stages of `qr` are faster on many rows, and a flat r is not worth padding to a square.
    if k > max(16, n // 4) or 2 * height <= n:
        return qr(jnp.vstack([upper(r, method) if r.size else r, rows]), "r", method=method)
    result = absorb(pad_rows(r, n), pad_rows(rows, max(k, 1)), method)
    if height == n:
        return result
    # Each new row has landed in the first empty place where it had a pivot, and left exact zeros.
    return result[jnp.argsort((result == 0).all(axis=1), stable=True)[:height]]


def _downdate(r: Array, rows: Array, method: str) -> Array:
    k, n = rows.shape
    return absorb(r[:n], pad_rows(rows, max(k, 1)), method, downdate=True) if n else r[:n]


@partial(jax.jit, static_argnums=(2, 3))
def _run(r: Array, rows: Array, method: str, downdate: bool) -> Array:
    dtype = checks.result_dtype(r, rows)
    function = partial(_downdate if downdate else _update, method=method)
    return over_batch(function, [checks.widen(x, dtype) for x in (r, rows)], [2, 2]).astype(dtype)


def _as_operands(r: ArrayLike, rows: ArrayLike) -> tuple[Array, Array]:
    r = checks.as_matrix("r", r)
    rows = as_block("rows", rows, r.shape[-1], "row", f"r of shape {r.shape}")
    checks.batch_shape(r=r.shape[:-2], rows=rows.shape[:-2])
    return r, rows


def r_update(r: ArrayLike, rows: ArrayLike, *, method: str = "auto") -> Array:
    """The R of a triangle stacked on further rows, in O(n²) work for each row.

    The derivatives cost as little. r may be singular or zero: a loss that depends only on RᴴR
    gets its exact gradient through any chain of updates.

    Args:
        r: Shape (..., m, n), usually square. Its diagonal may have any signs or phases, and entries
            below it are ignored.
        rows: Shape (n,) or (..., k, n), with batch axes that broadcast with r's.
        method: "native" is the compiled CPU kernel, and "scan" or "analytic" is pure JAX. "auto"
            takes the fastest one for the platform being compiled for.

    Returns:
        R of shape (..., min(m + k, n), n), with RᴴR = rᴴr + rowsᴴrows, a real diagonal ≥ 0, and
        exact zeros below it.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, or `method` is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> print(jh.r_update(3 * jnp.eye(2), jnp.array([4.0, 0.0])).round(3))
        [[5. 0.]
         [0. 3.]]
    """
    return _run(*_as_operands(r, rows), resolve_method(method), False)


def r_downdate(r: ArrayLike, rows: ArrayLike, *, method: str = "auto") -> Array:
    """The inverse of `r_update`: the R that is left when rows are taken out.

    The arguments and errors are those of `r_update`, but r must not be wide.

    Returns:
        R of shape (..., n, n), with RᴴR = rᴴr − rowsᴴrows and a real diagonal > 0. It is all NaN
        if that difference is not positive definite.

    Example:
        >>> print(jh.r_downdate(5 * jnp.eye(2), jnp.array([4.0, 0.0])).round(3))
        [[3. 0.]
         [0. 5.]]
    """
    r, rows = _as_operands(r, rows)
    if r.shape[-2] < r.shape[-1]:
        raise ValueError(
            "r must have shape (..., m, n) with m ≥ n, for rᴴr to be positive definite; "
            f"got {r.shape}"
        )
    return _run(r, rows, resolve_method(method), True)
