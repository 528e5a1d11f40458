"""The public updates: of both factors by rank p, rows or columns, and of a triangle by rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import batched, over_batch
from ._ops.methods import resolve_method
from ._ops.update import modifications
from ._ops.update import qr_update as both_factors
from ._ops.update import r_update as triangle
from ._qr import QRResult


def _as_factors(q: ArrayLike, r: ArrayLike) -> tuple[Array, Array]:
    q, r = checks.as_matrix("q", q), checks.as_matrix("r", r)
    (m, k), (rows, n) = q.shape[-2:], r.shape[-2:]
    if rows != k or k not in (m, min(m, n)):
        raise ValueError(
            "q and r must have shapes (..., m, m) and (..., m, n), or (..., m, n) and (..., n, n) "
            f"with m > n; got {q.shape} and {r.shape}"
        )
    return q, r


def _as_block(name: str, value: ArrayLike, length: int, which: str, matrix: str) -> Array:
    """One row or column of a length, or a batch of blocks of them, as (..., rows, columns)."""
    x = checks.as_array(name, value, (str(length),))
    axis, block = (-1, f"p, {length}") if which == "row" else (-2, f"{length}, p")
    if x.shape[axis if x.ndim > 1 else 0] != length:
        raise ValueError(
            f"{name} must have shape ({length},) or (..., {block}), for {matrix}; got {x.shape}. "
            f"For a batch of vectors, pass {name}[..., None{', :' if which == 'row' else ''}]."
        )
    return checks.as_matrix(name, x if x.ndim > 1 else jnp.expand_dims(x, -3 - axis))


def _integers(name: str, value: Any) -> Any:
    x = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if not jnp.issubdtype(x.dtype, jnp.integer):
        raise TypeError(f"{name} must be an integer; got {value!r:.60}")
    return x


def _as_position(k: Any, p: int, size: int, which: str) -> tuple[Array, tuple[int, int] | None]:
    """The index at which p of `size` rows or columns start. If it is traced, also its bounds."""
    k = _integers("k", k)
    if isinstance(k, jax.core.Tracer):
        return k.astype(jnp.int32), (size, size - p)
    start = np.where(k < 0, k.astype(np.int64) + size, k)
    if np.any((start < 0) | (start > size - p)):
        allowed = f"{-size} to {-p} or from 0" if p > 1 else -size
        work = f"delete {p} of" if p else "insert among"
        raise ValueError(
            f"k must be from {allowed} to {size - p}, to {work} {size} "
            f"{'rows' if which == 'row' else 'columns'}; got {k}"
        )
    return jax.device_put(start.astype(np.int32)), None


def _change_one(
    change: modifications.Modification,
    method: str,
    bounds: tuple[int, int] | None,
    rcond: float | None,
    *operands: Array,
) -> Sequence[Array]:
    q, r, *rest = operands
    failures = []
    if bounds is not None:
        start = jnp.where(rest[-1] < 0, rest[-1] + bounds[0], rest[-1])
        rest[-1] = jnp.clip(start, 0, bounds[1])
        failures.append(rest[-1] != start)
    if rcond is not None:
        failures.append(both_factors.nearly_spanned(q, rest[0], rcond, method))

    factors = both_factors.qr_update(change, method, q, r, *rest)
    for failed in failures:
        factors = tuple(checks.nan_where(failed, x) for x in factors)
    return factors


@partial(jax.jit, static_argnames=("change", "method", "bounds", "rcond"))
def _run(
    matrices: list[Array],
    positions: list[Array],
    change: modifications.Modification,
    method: str,
    bounds: tuple[int, int] | None = None,
    rcond: float | None = None,
) -> QRResult:
    dtype = checks.result_dtype(*matrices)
    arrays = [checks.widen(x, dtype) for x in matrices] + positions
    ranks = [2] * len(matrices) + [0] * len(positions)
    factors = over_batch(partial(_change_one, change, method, bounds, rcond), arrays, ranks)
    return QRResult(*(x.astype(dtype) for x in factors))


def qr_update(
    q: ArrayLike,
    r: ArrayLike,
    u: ArrayLike,
    v: ArrayLike,
    overwrite_qruv: bool = False,
    check_finite: bool = True,
    *,
    method: str = "auto",
) -> QRResult:
    """The factors of QR + uvᴴ, in O(mk + kn) work for each column of u.

    The result is a valid factorisation also where u lies in the span of Q or the rank falls. Its
    derivative is that of `qr` at the new matrix.

    Args:
        q: Shape (..., m, k), with orthonormal columns: complete (k = m) or reduced (k = n < m).
        r: Shape (..., k, n). Its diagonal may have any signs or phases, and entries below it are
            ignored.
        u: Shape (m,) or (..., m, p). The batch axes of all arguments broadcast.
        v: Shape (n,) or (..., n, p).
        overwrite_qruv: Accepted as in `scipy.linalg.qr_update`, and ignored.
        check_finite: Likewise. An entry that is not finite gives NaN.
        method: "native" is the compiled CPU kernel, and "scan" or "analytic" is pure JAX. "auto"
            takes the fastest one for the platform being compiled for.

    Returns:
        The named tuple `(Q, R)`, shaped like q and r. R has a real diagonal ≥ 0, and exact zeros
        below it.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, or `method` is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> u, v = jnp.array([2.0, 4.0]), jnp.array([1.0, 0.0])
        >>> q, r = jh.qr_update(jnp.eye(2), jnp.eye(2), u, v)
        >>> print(r.round(3))
        [[5.  0.8]
         [0.  0.6]]
    """
    q, r = _as_factors(q, r)
    u = _as_block("u", u, q.shape[-2], "col", f"q of shape {q.shape}")
    v = _as_block("v", v, r.shape[-1], "col", f"r of shape {r.shape}")
    if u.shape[-1] != v.shape[-1]:
        raise ValueError(
            f"u and v must have as many columns as each other; got {u.shape[-1]} and {v.shape[-1]}"
        )
    checks.batch_shape(q=q.shape[:-2], r=r.shape[:-2], u=u.shape[:-2], v=v.shape[:-2])
    return _run([q, r, u, v], [], modifications.Update(u.shape[-1]), resolve_method(method))


def qr_insert(
    q: ArrayLike,
    r: ArrayLike,
    u: ArrayLike,
    k: ArrayLike,
    which: str = "row",
    rcond: float | None = None,
    overwrite_qru: bool = False,
    check_finite: bool = True,
    *,
    method: str = "auto",
) -> QRResult:
    """The factors of QR with the rows or columns u inserted before index k.

    Args:
        q: As in `qr_update`.
        r: As in `qr_update`.
        u: Rows of shape (n,) or (..., p, n), or columns of shape (m,) or (..., m, p).
        k: From 0 to the number of rows or columns, or negative to count from the end. It may be an
            array of batch shape, or traced; a traced k out of range gives NaN.
        which: "row" or "col".
        rcond: For columns and a reduced Q: give NaN if Q and a new column of unit length have a
            reciprocal condition number below this. By default any column is inserted.
        overwrite_qru: Accepted as in `scipy.linalg.qr_insert`, and ignored.
        check_finite: Likewise.
        method: As in `qr_update`.

    Returns:
        The named tuple `(Q, R)`, as `qr` would shape it: complete if q is square, and otherwise
        reduced. R has a real diagonal ≥ 0.

    Raises:
        TypeError: As `qr_update`, or if k is not an integer.
        ValueError: As `qr_update`, or if k, `which` or `rcond` is not one of the above.

    Example:
        >>> q, r = jh.qr_insert(jnp.ones((1, 1)), jnp.array([[3.0]]), jnp.array([4.0]), 1)
        >>> print(r.round(3))
        [[5.]
         [0.]]
    """
    q, r = _as_factors(q, r)
    checks.choice("which", which, ("row", "col"))
    if rcond is not None and not (isinstance(rcond, int | float | np.floating) and rcond >= 0):
        raise ValueError(f"rcond must be None or a number ≥ 0; got {rcond!r}")
    (m, width), n, change = q.shape[-2:], r.shape[-1], modifications.Modification(0)
    if which == "row":
        u = _as_block("u", u, n, which, f"r of shape {r.shape}")
        change = modifications.InsertRows(u.shape[-2])
    else:
        u = _as_block("u", u, m, which, f"q of shape {q.shape}")
        change = modifications.InsertColumns(u.shape[-1])
    k, bounds = _as_position(k, 0, m if which == "row" else n, which)
    checks.batch_shape(q=q.shape[:-2], r=r.shape[:-2], u=u.shape[:-2], k=k.shape)
    rcond = float(rcond) if rcond and which == "col" and width < m and change.p else None
    return _run([q, r, u], [k], change, resolve_method(method), bounds, rcond)


def qr_delete(
    q: ArrayLike,
    r: ArrayLike,
    k: ArrayLike,
    p: int = 1,
    which: str = "row",
    overwrite_qr: bool = False,
    check_finite: bool = True,
    *,
    method: str = "auto",
) -> QRResult:
    """The factors of QR without p of its rows or columns, from index k on.

    Args:
        q: As in `qr_update`.
        r: As in `qr_update`.
        k: The first to go, negative to count from the end. It may be an array of batch shape, or
            traced; a traced k out of range gives NaN.
        p: How many go. It sets the shapes, so it cannot be traced.
        which: "row" or "col".
        overwrite_qr: Accepted as in `scipy.linalg.qr_delete`, and ignored.
        check_finite: Likewise.
        method: As in `qr_update`.

    Returns:
        The named tuple `(Q, R)`, as `qr` would shape it: complete if q is square, and otherwise
        reduced. R has a real diagonal ≥ 0.

    Raises:
        TypeError: As `qr_update`, or if k or p is not an integer.
        ValueError: As `qr_update`, or if `which` is not one of the above, or the p rows or columns
            are not all there.

    Example:
        >>> q, r = jh.qr(jnp.array([[1.0, 3.0], [0.0, 4.0]]))
        >>> print(jh.qr_delete(q, r, 0, which="col").R.round(3))
        [[5.]
         [0.]]
    """
    q, r = _as_factors(q, r)
    checks.choice("which", which, ("row", "col"))
    size = q.shape[-2] if which == "row" else r.shape[-1]
    if isinstance(p, jax.core.Tracer) or _integers("p", p).ndim:
        raise TypeError(f"p must be one integer that is not traced; got {p!r:.60}")
    if not 1 <= p <= size:
        name = "rows" if which == "row" else "columns"
        raise ValueError(f"p must be from 1 to the number of {name}, {size}; got {p}")
    k, bounds = _as_position(k, int(p), size, which)
    checks.batch_shape(q=q.shape[:-2], r=r.shape[:-2], k=k.shape)
    change = (modifications.DeleteRows if which == "row" else modifications.DeleteColumns)(int(p))
    return _run([q, r], [k], change, resolve_method(method), bounds)


@batched(2, 2)
def _run_on_triangle(r: Array, rows: Array, method: str, downdate: bool) -> Array:
    return (triangle.r_downdate if downdate else triangle.r_update)(r, rows, method=method)


def _as_triangle_and_rows(r: ArrayLike, rows: ArrayLike) -> tuple[Array, Array]:
    r = checks.as_matrix("r", r)
    rows = _as_block("rows", rows, r.shape[-1], "row", f"r of shape {r.shape}")
    checks.batch_shape(r=r.shape[:-2], rows=rows.shape[:-2])
    return r, rows


def r_update(r: ArrayLike, rows: ArrayLike, *, method: str = "auto") -> Array:
    """The R of a triangle stacked on further rows, in O(n²) work for each row.

    The derivatives cost as little. r may be singular, ill conditioned or zero: a loss that depends
    only on RᴴR gets its gradient through any chain of updates, and so does any other loss once R
    has full rank.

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
    return _run_on_triangle(*_as_triangle_and_rows(r, rows), resolve_method(method), False)


def r_downdate(r: ArrayLike, rows: ArrayLike, *, method: str = "auto") -> Array:
    """The inverse of `r_update`: the R that is left when rows are taken out.

    The arguments and errors are those of `r_update`, but r must not be wide.

    Returns:
        R of shape (..., n, n), with RᴴR = rᴴr − rowsᴴrows and a real diagonal ≥ 0. That difference
        may be singular; a pivot that should be zero can then be about √ε times its column of r.
        R is all NaN if the difference is not positive semidefinite to rounding.

    Example:
        >>> print(jh.r_downdate(5 * jnp.eye(2), jnp.array([4.0, 0.0])).round(3))
        [[3. 0.]
         [0. 5.]]
    """
    r, rows = _as_triangle_and_rows(r, rows)
    if r.shape[-2] < r.shape[-1]:
        raise ValueError(
            "r must have shape (..., m, n) with m ≥ n; pad a wide r with rows of zeros; "
            f"got {r.shape}"
        )
    return _run_on_triangle(r, rows, resolve_method(method), True)
