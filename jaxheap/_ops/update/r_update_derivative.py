"""The derivative of `r_update` and `r_downdate`, in O(kn²).

The tangents go through the same rotations. After stage j, with a the new row of R, each row w of W
is rotated against a by the infinitesimal rotation that clears entry j of its tangent:

    ω = dw_j / a_j,        dw −= ω·a,        da ±= ω̄·w.

No such rotation changes the tangent of RᴴR ± WᴴW. So where a_j is noise, it is *skipped*: the entry
stays, later rotations carry it below the diagonal of dR, and functions of RᴴR keep their exact
derivative. A tangent that arrives with such entries, in its *loose* columns, is rotated against the
rows of R itself, and so returns to the triangle as soon as the columns are independent. That is the
*fold*.

The whole gradient of a function of RᴴR, lower triangle included, is R·S with S Hermitian. For that
form the cotangent of every ω is zero, and its rounding error over a small pivot would swamp the
gradient. So the pullback takes and passes on the cotangent of an ill-conditioned triangle whole,
and drops each cotangent of an ω that is below its rounding error.

Other losses give only an upper triangle. The adjoint of the fold completes it to the form R·S, in
O(n³). It does so for all columns at the steps whose r has a higher level of condition than the
result, so that the form is there before the smaller pivots of earlier steps need it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import dagger, magnitude, matmul, over, times
from ..._core.kernel import Kernel
from ..._core.matrices import diagonal_of
from ..triangular import solve_right
from .condition import Condition
from .r_update_stages import apply_adjoint, apply_stage, chain_error, generate_stage, rows_left


class Record(NamedTuple):
    """What the derivative needs. Its arrays are the first operands of the kernels."""

    r: Array
    rows: Array
    loose: Array  # the packed Condition of r
    skip: Array  # and of the result
    result: Array
    stages: Array
    start: Array | None = None  # r, as a downdate may have shifted it

    def arrays(self) -> list[Array]:
        return [x for x in self if x is not None]

    def pivots(self) -> Array:
        return jnp.where(Condition.of(self.skip).flags, 1, diagonal_of(self.result).real)

    def shifted(self) -> Array | bool:
        return self.start is not None and (diagonal_of(self.start) != diagonal_of(self.r)).any()

    def may_drop(self, downdate: bool) -> Array:
        """Whether dropping noise does less harm than dividing it by the pivots.

        Dividing errs by ε·κ. What is dropped here stays in the cotangent, and the adjoint of a
        downdate magnifies it by 1/c, with c the product of the cosines. An earlier step then takes
        it for a true term, which errs by up to ε/c².
        """
        condition = Condition.of(self.skip)
        if not downdate:
            return condition.level > 0
        cosines = stop_gradient(self.stages[:, 1::3].real)
        return (condition.level > 0) & (2 * jnp.log2(cosines).sum() + condition.bits(cosines) > 0)

    def contraction(self, method: str) -> Array:
        """The C with r = C·start. It is a block of a unitary matrix, which is held still."""
        assert self.start is not None
        empty = jnp.diag(diagonal_of(self.start) == 0)
        return solve_right(
            jnp.triu(self.r), jnp.where(empty, 1, self.start), method, transpose=False
        )


def _replay(record: Record, downdate: bool) -> tuple[Array, Array]:
    """Each stage, and the rows that it leaves."""
    index, r = jnp.arange(len(record.r)), jnp.triu(record.r)
    if record.start is not None:
        r = jnp.where(record.shifted(), record.start, r)

    def step(rows: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        j, row, stage, skipped = inputs
        # The recorded rotations, for noise would not repeat; with a derivative, for higher orders.
        again = generate_stage(row[j], rows[:, j], downdate)[1]
        stage = stop_gradient(stage) + jnp.where(skipped, 0, again - stop_gradient(again))
        rows = jnp.where(index[None] > j, apply_stage(stage, row, rows, downdate)[1], 0)
        return rows, (stage, rows)

    inputs = index, r, record.stages, Condition.of(record.skip).flags
    stages, rows = lax.scan(step, record.rows, inputs)[1]
    if downdate:
        # A compiler may round the replay otherwise, and hyperbolic rotations would magnify that.
        rows = stop_gradient(rows_left(r, record.stages)) + (rows - stop_gradient(rows))
    return stages, rows


def _fold(tangent: Array, r: Array, pivots: Array, active: Array) -> Array:
    """Rotate the rows of R against each other, to clear the `active` columns below the diagonal."""
    index = jnp.arange(len(r))[:, None]

    def column(tangent: Array, j: Array) -> tuple[Array, None]:
        omega = jnp.where(active[j] & (index > j), over(tangent[:, j][:, None], pivots[j]), 0)
        gain = jnp.where(index == j, (jnp.conj(omega) * r).sum(axis=0, keepdims=True), 0)
        return tangent - omega * r[j][None] + gain, None

    return lax.scan(column, tangent, index[:, 0])[0]


def _pushforward_fallback(*operands: Array, method: str, downdate: bool) -> list[Array]:
    record, (r_dot, rows_dot) = Record(*operands[:-2]), operands[-2:]
    loose, skip = (Condition.of(x).flags for x in (record.loose, record.skip))
    result, pivots, index = record.result, record.pivots(), jnp.arange(len(r_dot))
    upper, shifted = index[:, None] <= index[None], record.shifted()

    def step(rows_dot: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        j, row_dot, stage, rows = inputs
        row_dot, rows_dot = apply_stage(stage, row_dot, rows_dot, downdate)
        omega = jnp.where(skip[j], 0, over(rows_dot[:, j], pivots[j]))[:, None]
        gain = (jnp.conj(omega) * rows).sum(axis=0)
        rows_dot = jnp.where((index[None] == j) & ~skip[j], 0, rows_dot - omega * result[j][None])
        return rows_dot, row_dot - gain if downdate else row_dot + gain

    r_dot = jnp.where(upper | loose[None], r_dot, 0)
    if downdate:
        to_start = lambda x: matmul(dagger(record.contraction(method)), x)  # noqa: E731
        r_dot = lax.cond(shifted, to_start, lambda x: x, r_dot)
    tangent = lax.scan(step, rows_dot, (index, r_dot, *_replay(record, downdate)))[1]
    active = (loose | shifted) & ~skip
    tangent = lax.cond(active.any(), _fold, lambda x, *_: x, tangent, result, pivots, active)
    if jnp.iscomplexobj(tangent):
        dphase = jnp.where(skip, 0, diagonal_of(tangent).imag / pivots)
        tangent -= lax.complex(jnp.zeros_like(dphase), dphase)[:, None] * result
    return [jnp.where(upper | skip[None], tangent, 0)]


Checked = tuple[Array, Array]  # a cotangent, and which of its terms were only noise


class _Adjoint(NamedTuple):
    """The adjoints of the rotations by ω. They act on the conjugates of JAX's cotangents."""

    result: Array
    pivots: Array
    drops: Array  # whether noise is dropped
    sizes: Array  # of the cotangent's columns: each entry's error is relative to its column

    def _settled(self, entry: Array, rest: Array, pivot: Array, scale: Array) -> Checked:
        """rest / pivot, or `entry` if that agrees with it to rounding; and where it does.

        One step errs by a few ε times `scale`. A long chain errs by more, which is allowed for
        where the division would magnify it. A dropped difference keeps its derivative, for higher
        orders.
        """
        eps, growth = jnp.finfo(scale.dtype).eps, scale / self.sizes.max() / stop_gradient(pivot)
        tolerance = jnp.clip(8 * eps * growth, 32 * eps, chain_error(scale.dtype))
        residual = rest - times(entry, pivot)
        noise = self.drops & (magnitude(residual) <= tolerance * scale)
        kept = entry + over(residual - stop_gradient(residual), pivot)
        return jnp.where(noise, kept, over(rest, pivot)), noise

    def column(self, j: Array, bar: Array, others: Array, bars: Array) -> Checked:
        """Column j of `bars`, the cotangents of the `others`, given `bar` for row j of R."""
        row, later = self.result[j][None], jnp.arange(len(bar))[None] > j
        terms = jnp.conj(bar)[None] * others - jnp.conj(row) * bars
        scale = self.sizes[None] * (magnitude(others) + magnitude(row))
        scale = (scale + magnitude(row) * magnitude(bars)).sum(axis=1)
        return self._settled(
            bars[:, j], jnp.where(later, terms, 0).sum(axis=1), self.pivots[j], scale
        )

    def phases(self, bar: Array, skip: Array) -> Checked:
        """The imaginary part of the diagonal, which depends only on the rows of a whole `bar`."""
        rest = jnp.triu(jnp.conj(bar) * self.result, 1).imag.sum(axis=1)
        scale = (self.sizes[None] * magnitude(self.result)).sum(axis=1)
        imag, noise = self._settled(diagonal_of(bar).imag, rest, self.pivots, scale)
        diagonal = jnp.eye(len(bar), dtype=bool) & ~skip[None]
        return lax.complex(bar.real, jnp.where(diagonal, imag[None], bar.imag)), noise | skip

    def fold(self, bar: Array, active: Array) -> Checked:
        index = jnp.arange(len(bar))

        def column(bar: Array, j: Array) -> Checked:
            below = active[j] & (index > j)
            entries, noise = self.column(j, bar[j], self.result, bar)
            bar = jnp.where(below[:, None] & (index[None] == j), entries[:, None], bar)
            return bar, (noise | ~below).all()

        return lax.scan(column, bar, index, reverse=True)


def _without_phase(
    j: Array, active: Array, row: Array, stage: Array, row_bar: Array, rows_bar: Array
) -> tuple[Array, Array]:
    """The cotangents after the adjoint of a downdate's stage j, less that of the old `row`'s phase.

    That is zero for any loss. But the stage has magnified its rounding error by 1/c², and the
    pivots of earlier steps would magnify it again.
    """
    column = jnp.arange(len(row)) == j
    error = (jnp.conj(row_bar) * row).imag.sum() / jnp.where(active, jnp.abs(row[j]), 1)
    cosines = jnp.pad(stage[1::3].real[:-1], (1, 0), constant_values=1)
    change = jnp.where(active & column, lax.complex(jnp.zeros_like(error), error), 0)
    change, shares = stop_gradient((change, stage[2::3] * jnp.cumprod(cosines)))
    return row_bar + stop_gradient(stage[0]) * change, rows_bar - shares[:, None] * change[None]


def _pullback_fallback(*operands: Array, method: str, downdate: bool) -> list[Array]:
    record, bar = Record(*operands[:-1]), jnp.conj(operands[-1])
    before, after = Condition.of(record.loose), Condition.of(record.skip)
    index, skip, shifted = jnp.arange(len(bar)), after.flags, record.shifted()
    upper, ill_conditioned = index[:, None] <= index[None], after.level > 0
    bar = jnp.where(upper | (ill_conditioned & jnp.isfinite(bar)), bar, 0)
    active = (before.flags | (before.level > after.level) | shifted) & ~skip
    replayed = _replay(record, downdate)

    def retrace(drops: Array) -> tuple[Array, Array, Array]:
        adjoint = _Adjoint(record.result, record.pivots(), drops, magnitude(bar).max(axis=0))
        # Its own: a mapped `cond` maps all that it closes over, and each slice would be a gather.
        index = jnp.arange(len(bar))

        def step(rows_bar: Array, inputs: Any) -> tuple[Array, Any]:
            j, row_bar, stage, rows = inputs
            column, noise = adjoint.column(j, row_bar, -rows if downdate else rows, rows_bar)
            rows_bar = jnp.where((index[None] == j) & ~skip[j], column[:, None], rows_bar)
            row_bar, rows_bar = apply_adjoint(stage, row_bar, rows_bar, downdate)
            if record.start is not None and jnp.iscomplexobj(bar):
                row_bar, rows_bar = _without_phase(
                    j, ~drops & ~skip[j], record.start[j], stage, row_bar, rows_bar
                )
            return rows_bar, (row_bar, noise.all() | skip[j])

        x, phases = adjoint.phases(bar, skip) if jnp.iscomplexobj(bar) else (bar, drops)
        x, folds = lax.cond(active.any(), adjoint.fold, lambda x, active: (x, ~active), x, active)
        inputs = index, x, *replayed
        rows_bar, (r_bar, stages) = lax.scan(
            step, jnp.zeros_like(record.rows), inputs, reverse=True
        )
        return r_bar, rows_bar, (phases & folds & stages).all()

    # Noise is dropped from all the terms or from none: their errors cancel each other.
    drops = record.may_drop(downdate)
    first = retrace(drops)
    r_bar, rows_bar, _ = lax.cond(drops & ~first[2], retrace, lambda _: first, first[2])
    if downdate:
        r_bar = lax.cond(
            shifted, lambda x: matmul(record.contraction(method), x), lambda x: x, r_bar
        )
    r_bar = jnp.where(upper | before.flags[None] | (before.level > 0), r_bar, 0)
    return [jnp.conj(r_bar), jnp.conj(rows_bar)]


pushforward = Kernel("r_update_pushforward", _pushforward_fallback, lambda r, *_, downdate: [r])
pullback = Kernel("r_update_pullback", _pullback_fallback, lambda r, rows, *_, downdate: [r, rows])
