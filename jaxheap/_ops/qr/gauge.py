"""The part of the derivative that depends on the kind and the path.

A = QR fixes neither the phases of diag(R) nor, for a complete Q = [Q₁ Q₂], the basis Q₂. The
rotations choose them. That choice, the gauge, adds dQ = QG and dR = −GR to the closed form, with

    G = diag(−i dφ) ⊕ Q₂ᴴdQ₂,        φ = arg diag(R).

Q₁ has the same rotations as A, and is perfectly conditioned. So both blocks are functions of its
tangent. They come from the derivative of its stages, unless a property of Q pins them more cheaply.
A phase or a basis that moves too fast is held still: see basis.py.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import (
    abs2,
    column_lengths,
    dagger,
    magnitude,
    matmul_by_parts,
    over,
    sign,
    times,
)
from ..._core.matrices import diagonal_of, pad_rows
from ..noise import dropped, root_eps, rounding_bound
from ..triangular import solve_left
from . import basis
from .gauge_kernels import complement, through_stages
from .plan import Plan


def _times_i(x: Array) -> Array:
    return lax.complex(-x.imag, x.real)


class Gauge:
    """The gauge of the factors q and r."""

    def __init__(self, q: Array, r: Array, plan: Plan) -> None:
        self.q, self.plan, self.k = q, plan, len(plan.kinds)
        self.q1, self.r1 = q[:, : self.k], r[: self.k]
        # How many leading entries of diag(R) hold all that can move. Under T and M they are real.
        self.phases = plan.kinds.rfind("G") + 1 if jnp.iscomplexobj(q) else 0
        # Under T or M alone, the last row of a square or wide matrix has the one phase that moves.
        others = set(plan.kinds[:-1]) if self.phases == len(q) else {"G"}
        self.by_determinant = others <= {"T"}
        self.by_corner = others == {"M"} and plan.path == "weak"
        # On the weak path, only a last stage of kind T makes Q₂ depend on more than the span of Q₁.
        self.by_span = plan.path == "weak" and not (jnp.iscomplexobj(q) and plan.kinds[-1] == "T")
        # A real Q₂ of the strong path is that of the weak path upside down, but for signs.
        self.by_mirror = plan.path == "strong" and not jnp.iscomplexobj(q)
        # Small matrices, and those with many more rows than columns, are quicker by the stages.
        self.by_triangle = self.by_span and 40 < len(q) <= 10 * self.k
        # One real column cannot rotate within its own span.
        self.basis_moves = q.shape[1] > self.k + (not jnp.iscomplexobj(q))

    def pushforward(self, dq1: Array, dr: Array) -> tuple[Array, Array]:
        """The tangents of the factors, from those of the reduced ones with their phases fixed."""
        dq, q2 = dq1, self.q[:, self.k :]
        if q2.size:
            # Before the phases are added: beside a fast one, a Q₂ that is open would look moderate.
            dq2 = self._basis_tangent(dq1) if self.basis_moves else jnp.zeros_like(q2)
            (dq,) = self._complement("pushforward", dq1, dq2)
        if self.phases:
            dphases = self._phases_tangent(dq1)
            dq -= jnp.pad(_times_i(times(self.q1, dphases)), ((0, 0), (0, q2.shape[1])))
            dr += _times_i(times(self.r1, dphases.T))
        return dq, pad_rows(dr, len(dq)) if q2.size else dr

    def pullback(self, q_bar: Array | None, r_bar: Array | None) -> Array | None:
        """The transpose of `pushforward`: what the closed form takes for the cotangent of Q₁."""
        q2, shares = self.q[:, self.k :], []
        if q_bar is not None and q2.size:
            q_bar, q2_bar, sizes = self._complement("pullback", q_bar)
            if self.basis_moves:
                cotangent = basis.Cotangent(*stop_gradient(sizes[0].real))
                shares.append(cotangent.checked(*self._basis_cotangent(q2_bar)))
        if self.phases:
            shares.append(self._phases_cotangent(self._phases_bar(q_bar, r_bar)))
        terms = shares if q_bar is None else [q_bar, *shares]
        return sum(terms[1:], terms[0]) if terms else None

    def _phases_bar(self, q_bar: Array | None, r_bar: Array | None) -> Array:
        """The cotangent of dφ, a row. Only the entries that can move are computed."""
        moving = slice(self.plan.kinds.find("G"), self.phases)
        terms = [] if q_bar is None else [(q_bar[:, moving] * self.q1[:, moving], 0)]
        terms += [] if r_bar is None else [(-r_bar[moving] * self.r1[moving], 1)]
        # The sum and that of its terms' sizes, in one pass.
        sums = reduce(jnp.add, [lax.complex(magnitude(x), x.imag).sum(axis) for x, axis in terms])
        total = dropped(sums.imag, jnp.abs(sums.imag) <= rounding_bound(sums) * sums.real)
        return jnp.pad(total, (moving.start, self.k - moving.stop))[None]

    def _phases_tangent(self, dq1: Array) -> Array:
        if self.by_determinant or self.by_corner:
            weights = self._last_phase_weights()
            last = (weights * dq1[-len(weights) :, -len(weights) :]).sum(keepdims=True).imag
            return jnp.pad(last, ((0, 0), (self.k - 1, 0)))
        block = self._phases_block()
        (found,) = self._stages("pushforward", self.q1[block], dq1[block])
        causes = lax.cummax(column_lengths(stop_gradient(dq1[:, : self.phases])))[None]
        found = jnp.where(root_eps(dq1) * jnp.abs(found.real) <= causes, found.real, 0)
        return jnp.pad(found, ((0, 0), (0, self.k - self.phases)))

    def _phases_cotangent(self, phases_bar: Array) -> Array:
        """The transpose of `_phases_tangent`."""
        if self.by_determinant or self.by_corner:
            share = _times_i(times(self._last_phase_weights(), -phases_bar[:, -1:]))
            return jnp.pad(share, [(self.k - len(share), 0)] * 2)
        given = phases_bar[:, : self.phases].astype(self.q.dtype)
        (share,) = self._stages("pullback", self.q1[self._phases_block()], given)
        moderate = (root_eps(share) * magnitude(share) <= basis.length(phases_bar)).all()
        share = jnp.where(moderate, share, 0)
        return jnp.pad(share, ((0, len(self.q) - len(share)), (0, self.k - self.phases)))

    def _phases_block(self) -> tuple[slice, slice]:
        """The part of Q₁ that the phases depend on. Pivots on the weak path ignore later rows."""
        return slice(self.phases if self.plan.path == "weak" else None), slice(self.phases)

    def _last_phase_weights(self) -> Array:
        """The W for which the last phase moves by Im Σ W∘dQ, over the bottom right of dQ.

        T rotations keep det Q at 1. On the weak path, M rotations keep Q[−1, −1] real; where that
        is zero, the phase jumps.
        """
        if self.by_determinant:
            return jnp.conj(self.q)
        usable = abs2(self.q[-1:, -1:]) > jnp.finfo(self.q.dtype).eps
        corner = jnp.where(usable, self.q[-1:, -1:], 1)
        return jnp.where(usable, over(jnp.conj(corner), abs2(corner)), 0)

    def _basis_tangent(self, dq1: Array) -> Array:
        """Q₂Ω for Ω = Q₂ᴴdQ₂, plus anything in the span of Q₁."""
        if self.by_mirror:
            mirror, signs = self._mirror()
            return jnp.flip(mirror._basis_tangent(dq1[::-1]) * signs)
        dq2 = self._stages("pushforward", *map(self._generators, (self.q1, dq1)), complete=True)[1]
        return dq2 + self._by_triangle(dq1) if self.by_triangle else dq2

    def _basis_cotangent(self, q2_bar: Array) -> tuple[Array, Array]:
        """The transpose of `_basis_tangent`, and an array as large that is cheaper to read."""
        if self.by_mirror:
            mirror, signs = self._mirror()
            share, sizes = mirror._basis_cotangent(jnp.flip(q2_bar) * signs)
            return share[::-1], sizes
        given = jnp.zeros_like(self.q1[:1]), q2_bar
        (share,) = self._stages("pullback", self._generators(self.q1), *given, complete=True)
        if self.by_triangle:
            share += jax.linear_transpose(self._by_triangle, self.q1)(q2_bar)[0]
        return self._generators(share, transposed=True), share

    def _mirror(self) -> tuple["Gauge", Array]:
        """The weak path's gauge for the rows in reverse, and the signs of its extra columns."""
        q2 = jnp.flip(self.q[:, self.k :])
        signs = sign(diagonal_of(q2[self.k :]))[None]
        q = jnp.hstack([self.q1[::-1], q2 * signs])
        return Gauge(q, self.r1, replace(self.plan, path="weak")), signs

    def _generators(self, q1: Array, transposed: bool = False) -> Array:
        """Columns whose stages give Q₂. Where the triangle serves, the stages seldom run."""
        return basis.mixed(q1, transposed) if self.by_span and not self.by_triangle else q1

    def _has_triangle(self) -> Array:
        """Whether Q[k:, k:] is clear of singular. Its diagonal holds products of cosines."""
        diagonal = abs2(diagonal_of(self.q[self.k :, self.k :]))[None]
        return (diagonal > jnp.finfo(self.q.dtype).eps).all(axis=1, keepdims=True)

    def _by_triangle(self, dq1: Array) -> Array:
        """Q₂Ω for Ω = Q₂ᴴdQ₂, on the weak path.

        There T = Q[k:, k:] is upper triangular, with fixed phases on its diagonal. The same rows of
        dQ₂ = Q₂Ω − Q₁dQ₁ᴴQ₂ give Ω = X + T⁻¹dT with X = T⁻¹Q₁[k:]dQ₁ᴴQ₂. So X fixes the strict
        lower triangle of the skew-Hermitian Ω, and its imaginary diagonal.
        """
        k, usable = self.k, self._has_triangle()
        q2, identity = self.q[:, k:], jnp.eye(len(self.q) - k, dtype=bool)
        triangle = jnp.where(usable, q2[k:], identity.astype(q2.dtype))
        left = solve_left(
            triangle, jnp.where(usable, self.q1[k:], 0), self.plan.method, adjoint=False
        )
        x = matmul_by_parts(left, matmul_by_parts(dagger(dq1), q2))
        lower = jnp.where(identity, x / 2, jnp.tril(x))
        return matmul_by_parts(q2, lower - dagger(lower))

    def _stages(
        self, rule: str, columns: Array, *given: Array, complete: bool = False
    ) -> Sequence[Array]:
        still = (
            self._has_triangle()
            if complete and self.by_triangle
            else jnp.zeros_like(self.q[:1, :1], bool)
        )
        return through_stages(
            columns,
            still.astype(jnp.int32),
            *given,
            method=self.plan.method,
            rule=rule,
            complete=complete,
            kinds=self.plan.kinds[: columns.shape[1]],
            path=self.plan.path,
        )

    def _complement(self, rule: str, *given: Array) -> Sequence[Array]:
        # The triangle gives an Ω that is skew by construction.
        mended = 0 if self.by_triangle else basis.cheap_to_mend(len(self.q), self.k)
        return complement(
            self.q, *given, method=self.plan.method, rule=rule, k=self.k, mended=mended
        )
