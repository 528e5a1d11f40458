"""Adding k rows W to a square triangle R, or taking them out, and the derivative: all in O(kn²).

Stage j makes the pivot real, and is then the heap transform of (R_jj, column j of W). Taking rows
out solves each rotation for the row of R that it started from; see csrc/heap/absorb.h.

The tangents go through the same rotations. After stage j, with a the new row of R, each row w of W
is turned against a by the infinitesimal rotation that clears entry j of its tangent:

    ω = dw_j / a_j,        dw −= ω·a,        da ±= ω̄·w.

No such turn changes the tangent of RᴴR ± WᴴW. So where a_j is noise, the turn is *skipped*: the
entry stays, later rotations carry it below the diagonal of dR, and functions of RᴴR keep their
exact derivative. A tangent that arrives with such entries, in its *loose* columns, is turned
against the rows of R itself, and so returns to the triangle as soon as the columns are independent.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from .._base.arithmetic import energy, normaliser, over, phase, times
from .._base.matrices import diagonal_of
from .._heap.rotations import basic_rotation
from .native import Kernel


class Record(NamedTuple):
    """What the derivative needs. The last two are flags from dependence.py."""

    r: Array
    rows: Array
    result: Array
    turns: Array  # for each stage, its pivot's phase and then each cosine and sine
    loose: Array
    skip: Array


def _turn(p: Array, q: Array) -> tuple[Array, Array]:
    heap, rotation = basic_rotation(p.astype(q.dtype), q, "M")
    return heap.real, jnp.stack([rotation.d, -rotation.c])


def _turn_back(p: Array, q: Array) -> tuple[Array, Array]:
    scale = normaliser(stop_gradient(p))
    p, q = p * scale, times(q, scale)
    left = p * p - energy(q)
    rest = jnp.sqrt(jnp.where(left > 0, left, jnp.nan))
    return rest / scale, jnp.stack([(rest / p).astype(q.dtype), over(q, p)])


def _generate(pivot: Array, column: Array, downdate: bool) -> tuple[Array, Array]:
    """The new diagonal entry, and the stage's turns."""
    u = phase(pivot)
    norm, turns = lax.scan(_turn_back if downdate else _turn, (jnp.conj(u) * pivot).real, column)
    return norm.astype(pivot.dtype), jnp.concatenate([u[None], turns.ravel()])


def _stage(turns: Array, row: Array, rows: Array, downdate: bool) -> tuple[Array, Array]:
    def rotate(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, y = inputs
        cosine, sine = turn[0].real, turn[1]
        if not downdate:
            return times(x, cosine) + jnp.conj(sine) * y, times(y, cosine) - sine * x
        x = x - jnp.conj(sine) * y
        x = x + times(x, (1 - cosine) / cosine)  # 1/c would round upwards, and R would drift.
        return x, times(y, cosine) - sine * x

    return lax.scan(rotate, jnp.conj(turns[0]) * row, (turns[1:].reshape(-1, 2), rows))


def _pure_absorb(
    r: Array, rows: Array, *, method: str, downdate: bool, record: bool
) -> list[Array]:
    index = jnp.arange(len(r))

    def stage(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, row = inputs
        norm, turns = _generate(row[j], rows[:, j], downdate)
        row, rows = _stage(turns, row, rows, downdate)
        return rows, (jnp.where(index > j, row, jnp.where(index == j, norm, 0)), turns)

    result, turns = lax.scan(stage, rows, (index, r))[1]
    if downdate:
        result = jnp.where(jnp.isnan(result[-1, -1]), result * jnp.nan, result)
    return [result, turns] if record else [result]


def _fold(tangent: Array, r: Array, pivots: Array, active: Array) -> Array:
    """Turn the rows of R against each other, to clear the `active` columns below the diagonal."""
    index = jnp.arange(len(r))[:, None]

    def column(tangent: Array, j: Array) -> tuple[Array, None]:
        rates = jnp.where(active[j] & (index > j), over(tangent[:, j][:, None], pivots[j]), 0)
        gain = jnp.where(index == j, (jnp.conj(rates) * r).sum(axis=0, keepdims=True), 0)
        return tangent - rates * r[j][None] + gain, None

    return lax.scan(column, tangent, index[:, 0])[0]


def _pure_pushforward(*operands: Array, method: str, downdate: bool) -> list[Array]:
    record, (r_dot, rows_dot) = Record(*operands[:-2]), operands[-2:]
    loose, skip, result = record.loose[0] != 0, record.skip[0] != 0, record.result
    pivots, index = jnp.where(skip, 1, diagonal_of(result).real), jnp.arange(len(result))
    upper = index[:, None] <= index[None]

    def stage(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (rows, rows_dot), (j, row, row_dot, new_row, turns, pivot, skipped) = carry, inputs
        # The recorded turns, for noise would not repeat; with a derivative, for higher orders.
        again = _generate(row[j], rows[:, j], downdate)[1]
        turns = stop_gradient(turns) + jnp.where(skipped, 0, again - stop_gradient(again))
        rows = jnp.where(index[None] > j, _stage(turns, row, rows, downdate)[1], 0)
        row_dot, rows_dot = _stage(turns, row_dot, rows_dot, downdate)
        rates = jnp.where(skipped, 0, over(rows_dot[:, j], pivot))[:, None]
        gain = (jnp.conj(rates) * rows).sum(axis=0)
        rows_dot = jnp.where((index[None] == j) & ~skipped, 0, rows_dot - rates * new_row[None])
        return (rows, rows_dot), row_dot - gain if downdate else row_dot + gain

    r_dot = jnp.where(upper | loose[None], r_dot, 0)
    inputs = index, jnp.triu(record.r), r_dot, result, record.turns, pivots, skip
    tangent = lax.scan(stage, (record.rows, rows_dot), inputs)[1]
    if not downdate:
        active = loose & ~skip
        tangent = lax.cond(active.any(), _fold, lambda x, *_: x, tangent, result, pivots, active)
    if jnp.iscomplexobj(tangent):
        spin = jnp.where(skip, 0, diagonal_of(tangent).imag / pivots)
        tangent -= lax.complex(jnp.zeros_like(spin), spin)[:, None] * result
    return [jnp.where(upper | skip[None], tangent, 0)]


def _pure_pullback(*operands: Array, method: str, downdate: bool) -> list[Array]:
    linear = partial(_pure_pushforward, *operands[:-1], method=method, downdate=downdate)
    return list(jax.vjp(linear, *map(jnp.zeros_like, operands[:2]))[1]([operands[-1]]))


def _shapes(r: tuple[int, int], rows: tuple[int, int], *, downdate: bool, record: bool) -> list:
    return [r, (r[0], 2 * rows[0] + 1)] if record else [r]


_absorb = Kernel("absorb", _pure_absorb, _shapes)
_pushforward = Kernel("absorb_pushforward", _pure_pushforward, lambda r, *_, downdate: [r])
_pullback = Kernel("absorb_pullback", _pure_pullback, lambda r, rows, *_, downdate: [r, rows])


def absorb(
    r: Array, rows: Array, method: str, *, downdate: bool = False, record: bool = False
) -> tuple[Array, ...]:
    """The triangle whose Gram matrix is RᴴR ± WᴴW, followed by the turns if `record`."""
    return tuple(_absorb(r, rows, method=method, downdate=downdate, record=record))


def pushforward(
    record: Record, r_dot: Array, rows_dot: Array, method: str, *, downdate: bool
) -> Array:
    return _pushforward(*record, r_dot, rows_dot, method=method, downdate=downdate)[0]


def pullback(record: Record, bar: Array, method: str, *, downdate: bool) -> tuple[Array, ...]:
    """The cotangents of R and of the rows."""
    return tuple(_pullback(*record, bar, method=method, downdate=downdate))
