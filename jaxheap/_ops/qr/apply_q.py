"""Products with an implicit Q, as by LAPACK's ormqr, and its R, with their derivatives."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arithmetic import dagger, matmul
from ..._core.matrices import pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from . import basis, implicit_q
from .apply_q_tangent import BasisTangent
from .factor import with_known_factors
from .implicit_q import Factors
from .plan import Plan


def _formed(a: Array, factors: Factors, method: str) -> Arrays:
    """The reduced Q, and R."""
    r, generators = stop_gradient((factors.r, factors.q.generators))
    q = implicit_q.form(generators, len(r), method)
    return with_known_factors(a, q, r, Plan.positive(a, "reduced", method))


def implicit_r(a: Array, factors: Factors, method: str) -> Array:
    """The R of a."""
    if a.size == 0:
        return factors.r
    leaves, tree = jax.tree.flatten(factors)
    return _R(tree, method)(a, *leaves)[0]


@dataclass(frozen=True)
class _R(Operation):
    tree: Any
    method: str

    def value(self, *operands: Array) -> Arrays:
        return [self.tree.unflatten(operands[1:]).r]

    def expansion(self, *operands: Array) -> Arrays:
        a, factors = operands[0], self.tree.unflatten(operands[1:])
        return _formed(a, factors, self.method)[1:]


def apply_q(a: Array, factors: Factors, b: Array, method: str, adjoint: bool) -> Array:
    """Qb or Qᴴb for the complete Q of a. A short b stands for itself above zeros."""
    if a.size == 0 or b.size == 0:
        return pad_rows(b, len(a))
    leaves, tree = jax.tree.flatten(factors)
    return _ApplyQ(tree, method, adjoint, len(b))(a, *leaves, b)[0]


@dataclass(frozen=True)
class _ApplyQ(Operation):
    """Q or Qᴴ, for Q cut to its leading `width` columns. The operands are A, its factors and b.

    The derivative forms only Q₁ of Q = [Q₁ Q₂]. With y = [y₁; y₂] and z = Q₂y₂, and as QᴴdQ is
    skew-Hermitian,

        dQ·y = dQ₁y₁ − Q·dQᴴz,        dQᴴ·Qy = dQᴴz − Qᴴ·dQ₁y₁.

    dQ₁ has a closed form. Only dQ₂ᴴz = −Ωy₂, which tells how the stages choose Q₂, needs the
    derivative of the stages. Whether that is held still depends on A alone, so that products with
    Q and with Qᴴ agree on it.
    """

    tree: Any
    method: str
    adjoint: bool
    width: int

    def __repr__(self) -> str:
        return "apply_qh" if self.adjoint else "apply_q"

    @property
    def linear(self) -> tuple[int, ...]:
        return (1 + self.tree.num_leaves,)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.linear

    def value(self, *operands: Array) -> Arrays:
        a, *leaves, b = operands
        result = self.tree.unflatten(leaves).q.apply(pad_rows(b, len(a)), self.method, self.adjoint)
        return [result[: self.width] if self.adjoint else result]

    def transpose(self, operands: Any, cotangents: Any) -> Sparse:
        adjoint = replace(self, adjoint=not self.adjoint)
        return [jnp.conj(adjoint(*operands[:-1], jnp.conj(cotangents[0]))[0])]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (a, *leaves, b), (result,) = residuals
        da, db, factors = tangents[0], tangents[-1], self.tree.unflatten(leaves)
        own = None if db is None else self(a, *leaves, db)[0]
        if da is None:
            return [own]
        k, y = len(factors.r), result if self.adjoint else b
        q1, dq1 = jax.jvp(lambda a: _formed(a, factors, self.method)[0], (a,), (da,))
        if self.width == k:
            tangent = matmul(dagger(dq1) if self.adjoint else dq1, b)
        else:
            rest, mixed = jnp.pad(y[k:], ((k, 0), (0, 0))), basis.mixed(q1)
            (z,) = replace(self, adjoint=False)(a, *leaves, rest)
            still = (~basis.is_determined(mixed, self.method)).astype(jnp.int32).reshape(1, 1)
            (moved,) = BasisTangent(self.method)(mixed, still, rest, basis.mixed(dq1))
            across, along = (
                jnp.concatenate([matmul(dagger(dq1), z), -moved[k:]]),
                matmul(dq1, y[:k]),
            )
            first, second = (across, along) if self.adjoint else (along, across)
            tangent = first - self(a, *leaves, second)[0]
        return [tangent if own is None else tangent + own]
