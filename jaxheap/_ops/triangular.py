"""Triangular solves, as BLAS's trsm.

An accelerator takes `lax.linalg.triangular_solve`. A CPU never must: on a batch it queues work on
XLA's thread pool and waits for it, so two such calls that fill the pool wait for ever.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .. import _portable
from .._core.arithmetic import dagger, matmul
from .._core.kernel import Engines, Kernel


def _by_vendor(r: Array, b: Array, *, adjoint: bool) -> list[Array]:
    """As xᵀRᵀ = bᵀ. BLAS keeps matrices by columns, so it is the transposes that need no copy."""
    if b.size == 0:
        return [b]
    options = {"left_side": False, "lower": True, "transpose_a": adjoint, "conjugate_a": adjoint}
    return [lax.linalg.triangular_solve(r.mT, b.mT, **options).mT]


def _fallback(r: Array, b: Array, *, method: str, adjoint: bool) -> list[Array]:
    on_cpu, elsewhere = (
        partial(f, adjoint=adjoint) for f in (_portable.solve_triangular, _by_vendor)
    )
    return lax.platform_dependent(r, b, cpu=on_cpu, default=elsewhere)


_solve_triangular = Kernel(
    "solve_triangular",
    _fallback,
    lambda r, b, *, adjoint: [b],
    by_column=True,
    portable=Engines(cpu=_portable.solve_triangular, accelerator=_by_vendor),
)


def solve_triangular(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """R⁻¹b or R⁻ᴴb for the upper triangle of r, as a value that needs no derivative."""
    return _solve_triangular(r, b, method=method, adjoint=adjoint)[0]


def solve_left(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """`solve_triangular`, differentiated implicitly to any order, and transposable in b."""
    return lax.custom_linear_solve(
        partial(matmul, dagger(jnp.triu(r)) if adjoint else jnp.triu(r)),
        b,
        lambda _, y: solve_triangular(r, y, method, adjoint=adjoint),
        lambda _, y: solve_triangular(jnp.conj(r), y, method, adjoint=not adjoint),
    )


def solve_right(b: Array, r: Array, method: str, *, transpose: bool) -> Array:
    """bR⁻¹, or bR⁻ᵀ, likewise."""
    return solve_left(r if transpose else jnp.conj(r), b.T, method, adjoint=not transpose).T
