"""The part of the derivative that depends on the kind and the path.

A = QR fixes neither the phases of diag(R) nor, for a complete Q = [Q₁ Q₂], the basis Q₂. The
rotations choose them. That choice, the gauge, adds dQ = QG and dR = −GR to the closed form, with

    G = diag(−i dφ) ⊕ Q₂ᴴdQ₂,        φ = arg diag(R).

Both blocks come from the derivative of the stages, unless a property of Q pins them more cheaply.
Where that property fails, at a zero pivot, the stages still decide; the kernel skips the other
matrices. A matrix without full rank has no such derivative, and its gauge is held still.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import abs2, dagger, matmul_by_parts, over, times
from ..._core.matrices import diagonal_of, pad_rows
from ..rank import is_singular
from ..triangular import solve_left
from .gauge_kernels import complement, through_stages
from .plan import Plan


def _moving_phases(q: Array, plan: Plan) -> int:
    """How many leading entries of diag(R) hold all that can move. Under T and M they are real."""
    return plan.kinds.rfind("G") + 1 if jnp.iscomplexobj(q) else 0


def moves(q: Array, plan: Plan) -> bool:
    """Whether the gauge has a derivative other than zero."""
    return q.shape[1] > len(plan.kinds) or _moving_phases(q, plan) > 0


def _times_i(x: Array) -> Array:
    return lax.complex(-x.imag, x.real)


class Gauge:
    """The gauge of the factors q and r of a, where it `moves`."""

    def __init__(self, a: Array, q: Array, r: Array, plan: Plan) -> None:
        self.a, self.q, self.plan, self.k = a, q, plan, len(plan.kinds)
        self.q1, self.r1, self.phases = q[:, : self.k], r[: self.k], _moving_phases(q, plan)
        self.singular = is_singular(self.r1[:, : self.k], len(a), plan.method)
        # Under T or M alone, the last row of a square or wide matrix has the one phase that moves.
        others = set(plan.kinds[:-1]) if self.phases == len(a) else {"G"}
        self.by_determinant = others <= {"T"}
        self.by_corner = others == {"M"} and plan.path == "weak"
        # Small matrices, and those with many more rows than columns, are quicker by the stages.
        self.by_triangle = (
            plan.path == "weak"
            and not (self.phases or (jnp.iscomplexobj(q) and plan.kinds[-1] == "T"))
            and 40 < len(a) <= 10 * self.k
        )

    def pushforward(self, da: Array, dq: Array, dr: Array) -> tuple[Array, Array]:
        """The tangents of the factors, from those of the reduced ones with their phases fixed."""
        complete, k = self.q.shape[1] > self.k, self.k
        dphases, extra = jnp.zeros_like(dq[:1].real), []
        if not self.by_determinant:
            rows, columns = self._block(complete)
            found, *extra = self._through_stages("pushforward", complete, da[:rows, :columns])
            dphases = jnp.pad(found.real, ((0, 0), (0, k - columns)))
        if self.by_determinant or self.by_corner:
            probe = self._probe()
            dphase = (probe * dq[-len(probe) :, -len(probe) :]).sum(keepdims=True).imag
            dphases += jnp.pad(dphase, ((0, 0), (k - 1, 0)))
        if self.phases:
            dq, dr = (
                dq - _times_i(times(self.q1, dphases)),
                dr + _times_i(times(self.r1, dphases.T)),
            )
        if not complete:
            return dq, dr
        dq2 = extra[0] + self._basis_tangent(dq) if self.by_triangle else extra[0]
        return self._complement("pushforward", dq, dq2)[0], pad_rows(dr, len(dq))

    def pullback(
        self, q_bar: Array | None, r_bar: Array | None
    ) -> tuple[Array | None, Array | None]:
        """The transpose of `pushforward`: the cotangent of Q₁, and the gauge's own share of Ā."""
        complete, k = q_bar is not None and self.q.shape[1] > self.k, self.k
        if not (complete or self.phases):
            return q_bar, None
        extra: Sequence[Array] = ()
        if q_bar is not None and complete:
            q_bar, *extra = self._complement("pullback", q_bar)
            if self.by_triangle:
                q_bar += jax.linear_transpose(self._basis_tangent, q_bar)(*extra)[0]
        dphases = self._phases_bar(q_bar, r_bar)
        if self.by_determinant or self.by_corner:
            corner_bar = _times_i(times(self._probe(), -dphases[:, -1:]))
            corner_bar = jnp.pad(corner_bar, [(k - len(corner_bar), 0)] * 2)
            q_bar = corner_bar if q_bar is None else q_bar + corner_bar
        if self.by_determinant:
            return q_bar, None
        dphases = dphases[:, : self._block(complete)[1]].astype(self.a.dtype)
        (share,) = self._through_stages("pullback", complete, dphases, *extra)
        padding = [(0, whole - part) for whole, part in zip(self.a.shape, share.shape, strict=True)]
        return q_bar, jnp.pad(share, padding)

    def _phases_bar(self, q_bar: Array | None, r_bar: Array | None) -> Array:
        """The cotangent of dφ, a row. Only the entries that can move are computed."""
        first, end = max(self.plan.kinds.find("G"), 0), self.phases
        if not end:
            return jnp.zeros_like(self.q1[:1].real)
        total = jnp.zeros_like(self.q1[0, first:end].real)
        if q_bar is not None:
            total += (q_bar[:, first:end] * self.q1[:, first:end]).sum(axis=0).imag
        if r_bar is not None:
            total -= (r_bar[first:end] * self.r1[first:end]).sum(axis=1).imag
        return jnp.pad(total, (first, self.k - end))[None]

    def _has_corner(self) -> Array:
        """Whether Q[−1, −1] has a phase to speak of. It has none where the last pivot is zero."""
        return abs2(self.q[-1:, -1:]) > jnp.finfo(self.q.dtype).eps

    def _probe(self) -> Array:
        """The W for which the last phase moves by Im Σ W∘dQ, over the bottom right of dQ.

        T rotations keep det Q at 1. On the weak path, M rotations keep Q[−1, −1] real.
        """
        if self.by_determinant:
            return jnp.where(self.singular, 0, jnp.conj(self.q))
        usable = self._has_corner() & ~self.singular
        corner = jnp.where(usable, self.q[-1:, -1:], 1)
        return jnp.where(usable, over(jnp.conj(corner), abs2(corner)), 0)

    def _has_triangle(self) -> Array:
        """Whether Q[k:, k:] is clear of singular. Its diagonal holds products of cosines."""
        diagonal = abs2(diagonal_of(self.q[self.k :, self.k :]))[None]
        return (diagonal > jnp.finfo(self.q.dtype).eps).all(axis=1, keepdims=True)

    def _basis_tangent(self, dq1: Array) -> Array:
        """Q₂Ω for Ω = Q₂ᴴdQ₂, on the weak path.

        There T = Q[k:, k:] is upper triangular, with fixed phases on its diagonal. The same rows of
        dQ₂ = Q₂Ω − Q₁dQ₁ᴴQ₂ give Ω = X + T⁻¹dT with X = T⁻¹Q₁[k:]dQ₁ᴴQ₂. So X fixes the strict
        lower triangle of the skew-Hermitian Ω, and its imaginary diagonal.
        """
        k, usable = self.k, self._has_triangle() & ~self.singular
        q2, identity = self.q[:, k:], jnp.eye(len(self.q) - k, dtype=bool)
        triangle = jnp.where(usable, q2[k:], identity.astype(q2.dtype))
        left = solve_left(
            triangle, jnp.where(usable, self.q1[k:], 0), self.plan.method, adjoint=False
        )
        x = matmul_by_parts(left, matmul_by_parts(dagger(dq1), q2))
        lower = jnp.where(identity, x / 2, jnp.tril(x))
        return matmul_by_parts(q2, lower - dagger(lower))

    def _block(self, complete: bool) -> tuple[int, int]:
        """The part of A that the gauge depends on. Pivots on the weak path ignore later rows."""
        if complete:
            return len(self.a), self.k
        return self.phases if self.plan.path == "weak" else len(self.a), self.phases

    def _through_stages(self, rule: str, complete: bool, *given: Array) -> Sequence[Array]:
        (rows, columns), plan = self._block(complete), self.plan
        still = self.singular | self._has_corner() if self.by_corner else self.singular
        still = still | self._has_triangle() if self.by_triangle else still
        # One real column cannot rotate within its own span. The stages would add only rounding.
        still |= rows == self.k + 1 and not jnp.iscomplexobj(self.q)
        return through_stages(
            self.a[:rows, :columns],
            still.astype(jnp.int32),
            *given,
            method=plan.method,
            rule=rule,
            complete=complete,
            kinds=plan.kinds[:columns],
            path=plan.path,
        )

    def _complement(self, rule: str, *given: Array) -> Sequence[Array]:
        return complement(self.q, *given, method=self.plan.method, rule=rule, k=self.k)
