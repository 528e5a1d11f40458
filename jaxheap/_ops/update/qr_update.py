"""Changing one factorisation, with the derivative of factorising the new matrix afresh.

The rotations of an update have no derivative at u = 0 or at a u in the span of Q, where the factors
are smooth all the same. So the closed form serves, on the tangent of the new matrix. Only the extra
columns of a complete Q are not determined by that matrix, and follow the rotations.

The tangent of a tall matrix is known only as well as that of Q, which is ε times its condition
number. So a modification that needs only R is differentiated without Q.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arithmetic import (
    abs2,
    column_lengths,
    dagger,
    equilibration,
    magnitude,
    matmul,
    normaliser,
    over,
    times,
)
from ..._core.matrices import diagonal_of, identity_like, pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from ..noise import rounding_bound
from ..qr import basis
from ..qr.factor import qr, with_known_factors
from ..qr.plan import Plan
from .modifications import Modification, OfTriangle
from .r_update import upper


def qr_update(change: Modification, method: str, q: Array, r: Array, *operands: Array) -> Arrays:
    """(Q, R) after any modification, from Q, R and its operands."""
    if change.p == 0 or r.size == 0 or _new_matrix(change, method, q, r, *operands).size == 0:
        return _afresh(change, method, q, r, *operands)
    if _needs_only_r(change, q, r) and not _by_rotations(change, r[: r.shape[1]], r):
        return _through_triangle(change, method, q, r, *operands)
    return _QRUpdate(change, method)(q, r, *operands)


def nearly_spanned(q: Array, u: Array, rcond: float, method: str) -> Array:
    """Whether Q and a unit column of u, after those before it, have less than this 1/condition."""
    u = stop_gradient(u[:, : len(q) - q.shape[1]])
    u = times(u, equilibration(u))
    rest = stop_gradient(u - matmul(q, matmul(dagger(q), u)))
    (r,) = qr(rest, Plan.positive(rest, "r", method))
    sines = diagonal_of(r).real / jnp.sqrt(abs2(u).sum(axis=0))
    return ~(sines >= rcond * (1 + jnp.sqrt(jnp.maximum(1 - sines**2, 0)))).all()


def _new_matrix(change: Modification, method: str, q: Array, r: Array, *operands: Array) -> Array:
    """The product of the factors, after the change."""
    k = min(r.shape)
    return change.matrix(matmul(q[:, :k], upper(r[:k], method) if k else r[:k]), *operands)


def _afresh(change: Modification, method: str, q: Array, r: Array, *operands: Array) -> Arrays:
    a = _new_matrix(change, method, q, r, *operands)
    return qr(a, Plan.positive(a, "complete" if len(q) == len(r) else "reduced", method))


def _by_rotations(change: Modification, q: Array, r: Array) -> bool:
    """The 2p passes of rotations cost as much as factorising afresh from about this rank."""
    return change.p <= min(max(2, min(r.shape) // 16), len(q))


def _needs_only_r(change: Modification, q: Array, r: Array) -> TypeGuard[OfTriangle]:
    return isinstance(change, OfTriangle) and len(q) > r.shape[1]


def _through_triangle(
    change: OfTriangle, method: str, q: Array, r: Array, *operands: Array
) -> Arrays:
    """Modify the triangle as if Q were the identity, and then multiply by Q."""
    n, complete = r.shape[1], len(q) == len(r)
    small = identity_like(r, n, n), r[:n], *change.on_triangle(*operands)
    s, r = _QRUpdate(change, method, reduces=not complete)(*small)
    q = change.times(q, s, *operands)
    return q, pad_rows(r, q.shape[1])


@dataclass(frozen=True)
class _QRUpdate(Operation):
    change: Modification
    method: str
    reduces: bool = False  # whether complete factors give reduced ones

    def value(self, *operands: Array) -> Arrays:
        if _by_rotations(self.change, *operands[:2]):
            q, r = self.change.factors(self.method, *operands)
        else:
            q, r = _afresh(self.change, self.method, *operands)
        return (q[:, : r.shape[1]], r[: r.shape[1]]) if self.reduces else (q, r)

    def expansion(self, *operands: Array) -> Arrays:
        old_r, change = operands[1], self.change
        if _needs_only_r(change, *operands[:2]):
            return _through_triangle(change, self.method, *operands)
        q, r = self(*map(stop_gradient, operands))
        if change.can_cancel:  # What is left of a column that is gone must not count as a column.
            noise = rounding_bound(r) * column_lengths(jnp.triu(stop_gradient(old_r)))
            r = jnp.where((column_lengths(r) <= noise)[None], 0, r)
        k, a = min(r.shape), _new_matrix(change, self.method, *operands)
        q1, r1 = with_known_factors(a, q[:, :k], r[:k], Plan.positive(a, "reduced", self.method))
        if q.shape[1] == k:
            return q1, r1
        (q2,) = _ExtraColumns(change, self.method)(q1, q[:, k:], *operands)
        # This changes nothing, but where the basis is held still it keeps the tangent orthogonal.
        return jnp.hstack([q1, q2 - matmul(q1, matmul(dagger(q1), q2))]), pad_rows(r1, len(q))


@dataclass(frozen=True)
class _ExtraColumns(Operation):
    """From the new Q₁ and Q₂, and the update's operands: Q₂ with the derivative of the rotations,
    as far as they determine it."""

    change: Modification
    method: str

    def value(self, *operands: Array) -> Arrays:
        return operands[1:2]

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return tuple(operands)

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        function, inputs = self._rotations(residuals)
        directions = [
            jnp.zeros_like(x) if dx is None else dx
            for x, dx in zip(inputs, tangents[2:], strict=False)
        ]
        dq2 = jax.jvp(function, inputs, directions)[1]
        # Unlike the basis of `qr`, this one can move while Q₁ stands still.
        causes = [] if tangents[0] is None else [tangents[0].ravel()]
        causes += [over(dx, _units(x)).ravel() for x, dx in zip(inputs, directions, strict=True)]
        mended = basis.cheap_to_mend(*residuals[0].shape)
        return [basis.checked_tangent(residuals[1], dq2, jnp.concatenate(causes), mended)]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        function, inputs = self._rotations(residuals)
        shares = jax.vjp(function, *inputs)[1](*cotangents)
        sizes = jnp.concatenate(
            [times(bar, _units(x)).ravel() for x, bar in zip(inputs, shares, strict=True)]
        )
        shares = basis.Cotangent.of_columns(residuals[1], *cotangents).checked(shares, sizes)
        bars = [None, None, *shares, None]
        return [bar if want else None for bar, want in zip(bars, wanted, strict=False)]

    def _rotations(self, operands: Arrays) -> tuple[Callable[..., Array], list[Array]]:
        """Q₂ as a function of the update's matrices, and those. Only a position can follow them."""
        k, inputs = operands[0].shape[1], [x for x in operands[2:] if x.ndim]
        position = operands[2 + len(inputs) :]

        def function(*inputs: Array) -> Array:
            if _by_rotations(self.change, *inputs[:2]):
                return self.change.factors("scan", *inputs, *position)[0][:, k:]
            return _afresh(self.change, self.method, *inputs, *position)[0][:, k:]

        return function, inputs


def _units(x: Array) -> Array:
    """A row with the size of each column."""
    return 1 / normaliser(magnitude(x).max(axis=0, keepdims=True))
