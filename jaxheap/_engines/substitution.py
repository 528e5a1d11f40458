"""Solving with a triangle.

Never by `lax.linalg.triangular_solve` on CPU: on a batch it queues work on XLA's thread pool and
waits for it, so two such calls that fill the pool wait for ever.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._base.arithmetic import dagger, matmul
from . import pure
from .native import Kernel


def _twin(r: Array, b: Array, *, method: str, adjoint: bool) -> list[Array]:
    return pure.substitute(r, b, adjoint=adjoint)


_substitute = Kernel(
    "solve_triangular", _twin, lambda r, b, *, adjoint: [b], by_column=True, engine=pure.substitute
)


def substitute(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """R⁻¹b or R⁻ᴴb for the upper triangle of r, as a value that needs no derivative."""
    return _substitute(r, b, method=method, adjoint=adjoint)[0]


def divide_left(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """`substitute`, differentiated implicitly to any order, and transposable in b."""
    return lax.custom_linear_solve(
        partial(matmul, dagger(jnp.triu(r)) if adjoint else jnp.triu(r)),
        b,
        lambda _, y: substitute(r, y, method, adjoint=adjoint),
        lambda _, y: substitute(jnp.conj(r), y, method, adjoint=not adjoint),
    )


def divide_right(b: Array, r: Array, method: str, *, transpose: bool) -> Array:
    """bR⁻¹, or bR⁻ᵀ, likewise."""
    return divide_left(r if transpose else jnp.conj(r), b.T, method, adjoint=not transpose).T
