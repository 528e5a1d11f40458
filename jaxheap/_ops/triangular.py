"""Triangular solves, as BLAS's trsm.

The kernel reads either triangle where it lies, and conjugates as it goes: a copy of the triangle
takes longer than a solve with a few columns.

An accelerator takes `lax.linalg.triangular_solve`. A CPU never must: on a batch it queues work on
XLA's thread pool and waits for it, so two such calls that fill the pool wait for ever.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _portable
from .._core.arithmetic import dagger, matmul
from .._core.kernel import Engines, Kernel


class Form(NamedTuple):
    """The matrix to solve with: a triangle of a, perhaps with ones for its diagonal, which is
    then transposed, conjugated, or both."""

    transpose: bool
    conjugate: bool
    lower: bool = False
    unit: bool = False


def _with_unit_diagonal(a: Array) -> Array:
    diagonal = jnp.eye(a.shape[-1], dtype=bool)
    return jnp.where(lax.broadcast_to_rank(diagonal, a.ndim), 1, a)


def _by_scan(a: Array, b: Array, **options: bool) -> list[Array]:
    """By way of the solves with R and Rᴴ."""
    form = Form(**options)
    r = dagger(a) if form.lower else a
    r = _with_unit_diagonal(r) if form.unit else r
    r = jnp.conj(r) if form.transpose != form.conjugate else r
    return _portable.solve_triangular(r, b, adjoint=form.transpose != form.lower)


def _by_vendor(a: Array, b: Array, **options: bool) -> list[Array]:
    """As xᵀaᵀ = bᵀ. BLAS keeps matrices by columns, so it is the transposes that need no copy."""
    if b.size == 0:
        return [b]
    form = Form(**options)
    x = lax.linalg.triangular_solve(
        a.mT,
        b.mT,
        left_side=False,
        lower=not form.lower,
        transpose_a=form.transpose,
        conjugate_a=form.conjugate,
        unit_diagonal=form.unit,
    )
    return [x.mT]


def _fallback(a: Array, b: Array, *, method: str, **options: bool) -> list[Array]:
    return lax.platform_dependent(
        cpu=lambda: _by_scan(a, b, **options), default=lambda: _by_vendor(a, b, **options)
    )


_solve_triangular = Kernel(
    "solve_triangular",
    _fallback,
    lambda a, b, **_: [b],
    by_column=True,
    portable=Engines(cpu=_by_scan, accelerator=_by_vendor),
)


def solve_triangular(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """R⁻¹b or R⁻ᴴb for the upper triangle of r, as a value that needs no derivative."""
    return _solve_triangular(r, b, method=method, **Form(adjoint, adjoint)._asdict())[0]


def trsm(a: Array, b: Array, method: str, form: Form) -> Array:
    """The solve in any form, differentiated implicitly to any order, and transposable in b.

    b may be a vector. Reverse mode then stores the caller's own x, and not a column beside it.
    """

    def solve(form: Form, _: object, y: Array) -> Array:
        (x,) = _solve_triangular(
            a, y[:, None] if y.ndim == 1 else y, method=method, **form._asdict()
        )
        return x[:, 0] if y.ndim == 1 else x

    matrix = jnp.tril(a) if form.lower else jnp.triu(a)
    matrix = _with_unit_diagonal(matrix) if form.unit else matrix
    matrix = jnp.conj(matrix) if form.conjugate else matrix
    return lax.custom_linear_solve(
        partial(matmul, matrix.T if form.transpose else matrix),
        b,
        partial(solve, form),
        partial(solve, form._replace(transpose=not form.transpose)),
    )


def solve_left(r: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """`solve_triangular`, with the derivative."""
    return trsm(r, b, method, Form(adjoint, adjoint))


def solve_right(b: Array, r: Array, method: str, *, transpose: bool) -> Array:
    """bR⁻¹, or bR⁻ᵀ, likewise."""
    return trsm(r, b.T, method, Form(not transpose, conjugate=False)).T
