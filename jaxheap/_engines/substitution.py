"""Solving with a triangle."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.arithmetic import matmul
from .methods import suits_lanes
from .native import Kernel


def solve_triangular(r: Array, b: Array, *, adjoint: bool) -> Array:
    """R⁻¹b, or R⁻ᴴb."""
    return lax.linalg.triangular_solve(
        r, b, left_side=True, transpose_a=adjoint, conjugate_a=adjoint
    )


def divide_right(b: Array, r: Array, *, transpose: bool) -> Array:
    """bR⁻¹, or bR⁻ᵀ.

    It is differentiated implicitly: JAX 0.10's own rule fails on an explicitly sharded batch.
    """
    upper = jnp.triu(r)
    return lax.custom_linear_solve(
        lambda x: matmul(x, upper.T if transpose else upper),
        b,
        lambda _, y: lax.linalg.triangular_solve(r, y, transpose_a=transpose),
        lambda _, y: lax.linalg.triangular_solve(r, y, transpose_a=not transpose),
    )


_solve_triangular = Kernel(
    "solve_triangular",
    lambda r, b, *, adjoint: [solve_triangular(r, b, adjoint=adjoint)],
    lambda r, b, *, adjoint: [b],
    pays=suits_lanes,
    by_column=True,
)


def substitute(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """R⁻¹b or R⁻ᴴb."""
    return _solve_triangular(r, b, method=method, adjoint=adjoint)[0]
