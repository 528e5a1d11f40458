"""Every form of BLAS's trsm from the left.

The kernel reads either triangle where it lies, as a transposed copy takes longer than a solve with
a few columns. Elsewhere each form goes by way of the solves with R and Rᴴ.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import dagger, matmul
from ..._core.kernel import Kernel
from .. import triangular


def _with_unit_diagonal(a: Array) -> Array:
    return jnp.where(jnp.eye(len(a), dtype=bool), 1, a)


def _fallback(
    a: Array, b: Array, *, method: str, adjoint: bool, lower: bool, unit: bool
) -> list[Array]:
    r = dagger(a) if lower else a
    r = _with_unit_diagonal(r) if unit else r
    return [triangular.solve_triangular(r, b, method, adjoint=adjoint != lower)]


_trsm = Kernel("trsm", _fallback, lambda a, b, **_: [b], by_column=True)


def solve_triangular(a: Array, b: Array, trans: str, lower: bool, unit: bool) -> Array:
    """a⁻¹b, a⁻ᵀb or a⁻ᴴb for `trans` "N", "T" or "C", with the derivative."""
    if b.size == 0:
        return b

    def solve(transpose: bool, conjugate: bool, _: object, y: Array) -> Array:
        # The kernel conjugates just where it transposes. The other forms conjugate y, and not a.
        facing = jnp.conj if transpose != conjugate else jnp.asarray
        (x,) = _trsm(a, facing(y), method="auto", adjoint=transpose, lower=lower, unit=unit)
        return facing(x)

    matrix = jnp.tril(a) if lower else jnp.triu(a)
    matrix = _with_unit_diagonal(matrix) if unit else matrix
    matrix = matrix if trans == "N" else matrix.T if trans == "T" else dagger(matrix)
    return lax.custom_linear_solve(
        partial(matmul, matrix),
        b,
        partial(solve, trans != "N", trans == "C"),
        partial(solve, trans == "N", trans == "C"),
    )
