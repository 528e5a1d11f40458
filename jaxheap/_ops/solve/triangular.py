"""Every form of BLAS's trsm from the left, by way of the solves with R and Rᴴ."""

import jax.numpy as jnp
from jax import Array

from ..triangular import solve_left


def solve_triangular(a: Array, b: Array, trans: str, lower: bool, unit: bool) -> Array:
    """a⁻¹b, a⁻ᵀb or a⁻ᴴb for `trans` "N", "T" or "C", with the derivative."""
    if b.size == 0:
        return b
    r = a.T if lower else a
    if unit:
        r = jnp.where(jnp.eye(len(r), dtype=bool), 1, r)
    adjoint = (trans != "N") != lower
    if adjoint == (trans == "C"):
        return solve_left(r, b, "auto", adjoint=adjoint)
    return jnp.conj(solve_left(r, jnp.conj(b), "auto", adjoint=adjoint))
