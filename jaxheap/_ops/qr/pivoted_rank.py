"""The rank that pivoting reveals, whatever the units of the columns.

Write column j as Σ cᵢ·aᵢ over the pivots so far, plus a remainder. Each term brings a rounding
error in proportion to its length, so the remainder is judged beside the longest of the terms and of
column j. If it is rounding beside that, then so is what the other columns leave of that one beside
its own length. This finds a short column that is the difference of two long ones.

The kernel has the same steps, in csrc/pivoted_qr/rank.h.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import magnitude, over
from ..._core.matrices import diagonal_of
from ..rank import Rounding

# The error of one entry of R, in ε times the longest term of its column.
_ENTRY_ERROR = 8
# A pivot that is this much shorter than a row or a column does not outweigh its errors.
_SHORT_PIVOT = 16


class Terms(NamedTuple):
    """The columns in terms of the pivots, as the elimination goes on.

    Attributes:
        lengths: Those of the whole columns.
        table: cᵢ·‖aᵢ‖ for pivot i and each column, divided by that column's length.
    """

    lengths: Array
    table: Array

    def longest(self) -> Array:
        """The longest term of each column. The longest column bounds it, also after an overflow."""
        term = jnp.maximum(magnitude(self.table).max(axis=0), 1) * self.lengths
        return jnp.where(term < self.lengths.max(), term, self.lengths.max())

    def independent(self, remainders: Array, rounding: Rounding) -> Array:
        """Which columns count, given the lengths of their remainders."""
        long_enough = self.lengths >= rounding.floor * self.lengths.max()
        return long_enough & (remainders > rounding.tolerance * self.longest())

    def with_pivot(self, k: Array, column: Array, row: Array, counts: Array) -> "Terms":
        """After stage k, which took this column and left this row of R."""
        row = over(row, jnp.where(self.lengths == 0, 1, self.lengths))
        multipliers = over(jnp.where(counts, row, 0), jnp.where(counts, row[column].real, 1))
        is_new = jnp.arange(len(self.table), dtype=jnp.int32) == k
        pivot = jnp.where(is_new, -1, self.table[:, column])
        return self._replace(table=self.table - pivot[:, None] * multipliers[None])


def _row_bounds(a: Array, pivots: Array) -> Array:
    """For each row of R, a bound on the length of a column in the rows whose errors reach it.

    A heavy row that meets a pivot of its own size keeps its errors to itself. So with weighted
    rows, the light ones' entries are not noise, however small they are beside their columns.
    """
    k, sizes = len(pivots), magnitude(a).max(axis=1)
    above = lax.cummax(jnp.where(pivots < sizes[:k] / _SHORT_PIVOT, sizes[:k], 0))
    return jnp.maximum(above, lax.cummax(sizes, reverse=True)[:k])[:, None] * len(a) ** 0.5


def truncated(r: Array, rank: Array, terms: Terms, a: Array, rounding: Rounding) -> Array:
    """R without the rows from `rank` on, and without the rounding errors of the dropped columns.

    Such an error in a long column, in the row of a short one, would let the long column stand in
    for the short one at a tiny coefficient: a shorter solution, but a wrong one. `terms` is in the
    order of R's columns, and `a` has its heavy rows first.
    """
    k, n = r.shape
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in (k, n))
    pivots = diagonal_of(r).real
    error = max(rounding.floor, _ENTRY_ERROR * float(jnp.finfo(r.dtype).eps))
    noise = magnitude(r) <= error * jnp.minimum(terms.longest()[None], _row_bounds(a, pivots))
    noise &= (pivots < pivots[0] / _SHORT_PIVOT)[:, None] & (columns >= rank)[None]
    return jnp.where(noise | (rows >= rank)[:, None], 0, r)
