"""Linear systems on one matrix, differentiated as its pseudo-inverse.

Write P = T⁺, and S = I − TP and N = I − PT for the projections that reject its two ranges. At
constant rank (Golub and Pereyra, 1973):

    dP = −P dT P + P Pᴴ dTᴴ S + N dTᴴ Pᴴ P,        dS = −S dT P − Pᴴ dTᴴ S.

With Tᴴ for T, these give dPᴴ and dN. So the four operators hold their own derivatives, to any
order, and the factors that apply them need none. With damping, T has λI below it.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arithmetic import dagger, matmul, over, times
from ..._core.matrices import pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from .state import SolverState


def solve(
    a: Array,
    state: SolverState,
    damping: Array | None,
    b: Array,
    method: str,
    adjoint: bool = False,
) -> Array:
    """a⁺b, or a⁺ᴴb, in the dtype of b. With damping λ, (aᴴa + λ²I)⁻¹aᴴ stands for a⁺."""
    m, n = a.shape
    size = m if adjoint else n
    if a.size == 0 or b.size == 0:
        return jnp.zeros_like(b, shape=(size, b.shape[1]))
    if damping is not None:  # An infinite λ takes its limit, a solution of zero.
        counts = ~jnp.isinf(damping)
        damping = jnp.where(counts, damping, jnp.finfo(damping.dtype).max / 4)
    reduction = in_dtype(state.reduction(damping, method), b.dtype)
    t = (dagger(a) if m < n else a).astype(b.dtype)
    if damping is not None:
        damping = damping.astype(b.real.dtype)
    leaves, tree = jax.tree.flatten((t, damping, reduction))
    rows, adjoint = len(t) + (0 if damping is None else min(m, n)), adjoint != (m < n)
    operator = _Operator(tree, rows, method, state.pivots is not None, adjoint, rejects=False)
    x = operator(*leaves, b if adjoint else pad_rows(b, rows))[0][:size]
    return x if damping is None else times(x, counts.astype(damping.dtype))


def in_dtype(factors: Any, dtype: Any) -> Any:
    """A pytree with its floating leaves converted."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.inexact) else x, factors
    )


@dataclass(frozen=True)
class _Operator(Operation):
    """P or S, or if `adjoint` Pᴴ or N. The operands are the leaves of (T, λ, reduction), and b."""

    tree: Any
    rows: int
    method: str
    truncated: bool
    adjoint: bool
    rejects: bool

    def __repr__(self) -> str:
        return "the solution of a linear system"

    @property
    def linear(self) -> tuple[int, ...]:
        return (self.tree.num_leaves,)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.linear

    def value(self, *operands: Array) -> Arrays:
        (_, _, reduction), b = self.tree.unflatten(operands[:-1]), operands[-1]
        if self.rejects:
            return [reduction.reject(b, self.method, self.truncated, self.adjoint)]
        return [reduction.invert(b, self.rows, self.method, self.truncated, self.adjoint)]

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        adjoint = self if self.rejects else replace(self, adjoint=not self.adjoint)
        return [jnp.conj(adjoint(*operands[:-1], jnp.conj(cotangents[0]))[0])]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (*leaves, b), (result,) = residuals
        (dt, d_damping, _), db = self.tree.unflatten(tangents[:-1]), tangents[-1]
        if dt is None and d_damping is None:
            return [None if db is None else self(*leaves, db)[0]]
        m, k = leaves[0].shape

        def run(y: Array, *, rejects: bool = False, mirrored: bool = False) -> Array:
            return replace(self, rejects=rejects, adjoint=self.adjoint != mirrored)(*leaves, y)[0]

        def change(y: Array, *, mirrored: bool = False) -> Array:
            """dT·y or dTᴴ·y."""
            if self.adjoint != mirrored:
                terms = [] if dt is None else [_product(dagger(dt), y[:m])]
                terms += [] if d_damping is None else [times(y[m:], d_damping)]
            else:
                terms = [] if dt is None else [pad_rows(_product(dt, y), self.rows)]
                terms += (
                    [] if d_damping is None else [jnp.pad(times(y, d_damping), ((m, 0), (0, 0)))]
                )
            return sum(terms[1:], terms[0])

        # Terms that meet T twice are taken in its unit, or they could leave the range of floats.
        unit = self.tree.unflatten(leaves)[2].unit()

        def drift(rejected: Array) -> Array:
            """Pᴴ dTᴴ y, or P dT y."""
            return times(run(change(over(rejected, unit), mirrored=True), mirrored=True), unit)

        moved = change(run(b) if self.rejects else result)
        excess = -moved if db is None else db - moved
        if self.rejects:
            return [run(excess, rejects=True) - drift(result)]
        # At full rank N vanishes, and for a square T so does S.
        has_s, has_n = self.truncated or self.rows > k, self.truncated
        if has_n if self.adjoint else has_s:
            excess += drift(run(b, rejects=True))
        tangent = run(excess)
        if has_s if self.adjoint else has_n:
            mirrored_change = change(run(times(result, unit), mirrored=True), mirrored=True)
            tangent += over(run(mirrored_change, rejects=True, mirrored=True), unit)
        return [tangent]


def _product(x: Array, y: Array) -> Array:
    """x @ y. For one column, XLA fuses this form, and the outer product that is its transpose."""
    return (x * y.T).sum(axis=1, keepdims=True) if y.shape[1] == 1 else matmul(x, y)
