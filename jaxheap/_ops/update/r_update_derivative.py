"""The derivative of `r_update` and `r_downdate`, in O(kn²).

The tangents go through the same rotations. After stage j, with a the new row of R, each row w of W
is rotated against a by the infinitesimal rotation that clears entry j of its tangent:

    ω = dw_j / a_j,        dw −= ω·a,        da ±= ω̄·w.

No such rotation changes the tangent of RᴴR ± WᴴW. So where a_j is noise, it is *skipped*: the entry
stays, later rotations carry it below the diagonal of dR, and functions of RᴴR keep their exact
derivative. A tangent that arrives with such entries, in its *loose* columns, is rotated against the
rows of R itself, and so returns to the triangle as soon as the columns are independent.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import over
from ..._core.kernel import Kernel
from ..._core.matrices import diagonal_of
from .r_update_stages import apply_stage, generate_stage


class Record(NamedTuple):
    """What the derivative needs. The last two are flags from condition.py."""

    r: Array
    rows: Array
    result: Array
    rotations: Array  # for each stage, its pivot's phase and then each cosine and sine
    loose: Array
    skip: Array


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
    loose, skip, result = record.loose[0] != 0, record.skip[0] != 0, record.result
    pivots, index = jnp.where(skip, 1, diagonal_of(result).real), jnp.arange(len(result))
    upper = index[:, None] <= index[None]

    def stage(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (rows, rows_dot), (j, row, row_dot, new_row, rotations, pivot, skipped) = carry, inputs
        # The recorded rotations, for noise would not repeat; with a derivative, for higher orders.
        again = generate_stage(row[j], rows[:, j], downdate)[1]
        rotations = stop_gradient(rotations) + jnp.where(skipped, 0, again - stop_gradient(again))
        rows = jnp.where(index[None] > j, apply_stage(rotations, row, rows, downdate)[1], 0)
        row_dot, rows_dot = apply_stage(rotations, row_dot, rows_dot, downdate)
        omega = jnp.where(skipped, 0, over(rows_dot[:, j], pivot))[:, None]
        gain = (jnp.conj(omega) * rows).sum(axis=0)
        rows_dot = jnp.where((index[None] == j) & ~skipped, 0, rows_dot - omega * new_row[None])
        return (rows, rows_dot), row_dot - gain if downdate else row_dot + gain

    r_dot = jnp.where(upper | loose[None], r_dot, 0)
    inputs = index, jnp.triu(record.r), r_dot, result, record.rotations, pivots, skip
    tangent = lax.scan(stage, (record.rows, rows_dot), inputs)[1]
    if not downdate:
        active = loose & ~skip
        tangent = lax.cond(active.any(), _fold, lambda x, *_: x, tangent, result, pivots, active)
    if jnp.iscomplexobj(tangent):
        dphase = jnp.where(skip, 0, diagonal_of(tangent).imag / pivots)
        tangent -= lax.complex(jnp.zeros_like(dphase), dphase)[:, None] * result
    return [jnp.where(upper | skip[None], tangent, 0)]


def _pullback_fallback(*operands: Array, method: str, downdate: bool) -> list[Array]:
    linear = partial(_pushforward_fallback, *operands[:-1], method=method, downdate=downdate)
    return list(jax.vjp(linear, *map(jnp.zeros_like, operands[:2]))[1]([operands[-1]]))


pushforward = Kernel("r_update_pushforward", _pushforward_fallback, lambda r, *_, downdate: [r])
pullback = Kernel("r_update_pullback", _pullback_fallback, lambda r, rows, *_, downdate: [r, rows])
