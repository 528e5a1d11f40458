"""The public factorisation and solvers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._base import checks
from ._base.batching import over_batch
from ._base.matrices import pad_rows
from ._engines.methods import resolve_method
from ._rules import solvers
from ._rules.solvers import Factors


def _as_right_hand_side(b: ArrayLike, a: Array, *allowed_rows: int) -> Array:
    """b as in `jnp.linalg.solve`: one vector, or a batch of matrices."""
    b = checks.as_array("b", b, ("m",))
    if b.shape[-2:][0] not in allowed_rows:
        rows = " or ".join(map(str, sorted(set(allowed_rows))))
        raise ValueError(
            f"b must have shape (m,) or (..., m, columns) with m = {rows}, for a of shape "
            f"{a.shape}; got {b.shape}. For a batch of vectors, pass b[..., None]."
        )
    checks.batch_shape(a=a.shape[:-2], b=b.shape[:-2])
    return b


def _map_columns(
    function: Callable[..., Array], matrices: list[Array], b: Array, dtype: np.dtype
) -> Array:
    """`function(*matrices, b)` over the batch, for a result of `dtype`; b may be a vector."""
    arrays = [checks.widen(x, dtype) for x in (*matrices, b[:, None] if b.ndim == 1 else b)]
    result = over_batch(function, arrays, [2] * len(arrays)).astype(dtype)
    return result[..., 0] if b.ndim == 1 else result


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factorization:
    """The positive QR of a batch of m×n matrices, with Q kept as heap transforms.

    Make one with `factorize`. It is a pytree of O(mn) entries, so it passes through `jit`, `vmap`
    and `scan`; its leaves are private. In the methods, b is one vector or has shape
    (..., rows, columns), with batch axes that broadcast with the matrix's. They raise ValueError
    for other shapes, and are differentiable in the matrix and in b, in both modes.

    Example:
        >>> f = jh.factorize(jnp.array([[3.0], [4.0]]))
        >>> print(f.apply_q(f.r).round(3))
        [[3.]
         [4.]]
    """

    _a: Array
    _factors: Factors
    _solving_factors: Factors | None  # unless they are the same
    _singular: Array
    _dtype: np.dtype = field(metadata={"static": True})
    _method: str = field(metadata={"static": True})

    @property
    def r(self) -> Array:
        """R, of shape (..., min(m, n), n).

        It is that of `qr(a, "r")`, though with fewer digits for many thousands of rows.
        """
        attach = partial(solvers.differentiable_r, method=self._method)
        return over_batch(attach, [self._a, self._factors.r], [2, 2]).astype(self._dtype)

    def apply_q(self, b: ArrayLike) -> Array:
        """Qb, with m rows. Q is complete if b has m rows, and reduced if b has min(m, n)."""
        m, n = self._a.shape[-2:]
        return self._apply(_as_right_hand_side(b, self._a, m, min(m, n)), False)

    def apply_qh(self, b: ArrayLike) -> Array:
        """Qᴴb for the complete Q, with m rows. The first min(m, n) belong to the reduced Q."""
        return self._apply(_as_right_hand_side(b, self._a, self._a.shape[-2]), True)

    def solve(self, b: ArrayLike) -> Array:
        """The x with n rows that `lstsq(a, b)` describes; NaN if a lacks full rank.

        Unlike `lstsq`, it cannot rescale the rows of a square matrix. If they differ greatly in
        size it loses digits, and then gives NaN.
        """
        return self._solve(_as_right_hand_side(b, self._a, self._a.shape[-2]))

    def _result_dtype(self, b: Array) -> np.dtype:
        return checks.result_dtype(jnp.zeros((), self._dtype), b)

    @partial(jax.jit, static_argnums=2)
    def _apply(self, b: Array, adjoint: bool) -> Array:
        def one(a: Array, generators: Array, b: Array) -> Array:
            return solvers.apply_q(a, generators, pad_rows(b, len(a)), self._method, adjoint)

        return _map_columns(one, [self._a, self._factors.generators], b, self._result_dtype(b))

    @jax.jit
    def _solve(self, b: Array) -> Array:
        def one(a: Array, r: Array, generators: Array, singular: Array, b: Array) -> Array:
            return solvers.solve(a, Factors(r, generators), singular != 0, b, self._method)

        factors = self._solving_factors or self._factors
        return _map_columns(one, [self._a, *factors, self._singular], b, self._result_dtype(b))


def factorize(a: ArrayLike, *, method: str = "auto") -> Factorization:
    """Factor a once, to apply Q or to solve many times without forming Q.

    Args:
        a: Shape (..., m, n), real or complex.
        method: "auto", "scan", "analytic" or "native", as in `qr`.

    Returns:
        A pytree with `r`, `apply_q(b)`, `apply_qh(b)` and `solve(b)`.

    Raises:
        TypeError: If `a` is not an array of a supported dtype.
        ValueError: If `a` has fewer than two axes, or `method` is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> f = jh.factorize(jnp.array([[3.0, 2.0], [4.0, 11.0]]))
        >>> print(f.solve(jnp.array([7.0, 26.0])).round(3))
        [1. 2.]
    """
    return _factorize(checks.as_matrix("a", a), resolve_method(method))


@partial(jax.jit, static_argnums=1)
def _factorize(a: Array, method: str) -> Factorization:
    def one(a: Array) -> tuple[Factors, Factors | None, Array]:
        factors = solvers.factor(a, method)
        other = None if solvers.solves_by_own_factors(a) else solvers.factor_for_solving(a, method)
        return factors, other, solvers.is_singular(other or factors, method)

    dtype = checks.result_dtype(a)
    a = checks.widen(a, dtype)
    factors, solving_factors, singular = over_batch(one, [a], [2])
    return Factorization(a, factors, solving_factors, singular, dtype, method)


def solve(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> Array:
    """Solve ax = b for a square a of full rank.

    This is `lstsq` for square matrices, with the same arguments, derivatives and errors. A matrix
    that is singular to working precision gives NaN.

    Returns:
        x, of shape (..., n) if b is a vector and (..., n, columns) otherwise.

    Example:
        >>> print(jh.solve(jnp.array([[3.0, 2.0], [4.0, 11.0]]), jnp.array([7.0, 26.0])).round(3))
        [1. 2.]
    """
    a = checks.as_matrix("a", a)
    if a.shape[-2] != a.shape[-1]:
        raise ValueError(f"a must have shape (..., n, n); got {a.shape}. Use lstsq for any other.")
    return lstsq(a, b, method=method)


def lstsq(a: ArrayLike, b: ArrayLike, *, method: str = "auto") -> Array:
    """The x that minimises ‖ax − b‖, and the shortest such x if a is wide.

    The matrix must have full rank. One that lacks it, to working precision, gives NaN. The solution
    is differentiated implicitly, in a and b, in both modes.

    Args:
        a: Shape (..., m, n), real or complex.
        b: One vector of shape (m,), or shape (..., m, columns) with batch axes that broadcast with
            a's, as in `jnp.linalg.solve`.
        method: "auto", "scan", "analytic" or "native", as in `qr`.

    Returns:
        x alone, of shape (..., n) if b is a vector and (..., n, columns) otherwise.

    Raises:
        TypeError: If an argument is not an array of a supported dtype.
        ValueError: If the shapes do not fit, or `method` is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> a = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> print(jh.lstsq(a, jnp.array([1.0, 3.0, 5.0])).round(3))
        [1. 2.]
    """
    a = checks.as_matrix("a", a)
    return _lstsq(a, _as_right_hand_side(b, a, a.shape[-2]), resolve_method(method))


@partial(jax.jit, static_argnums=2)
def _lstsq(a: Array, b: Array, method: str) -> Array:
    one = partial(solvers.factor_and_solve, method=method)
    return _map_columns(one, [a], b, checks.result_dtype(a, b))
