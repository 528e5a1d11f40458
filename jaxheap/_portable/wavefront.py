"""Several stages of the weak path at once, each two rows behind the one before.

At time t, stage s takes in row t − s, just as stage s − 1 has left it. So c stages over m rows need
m + c − 1 steps, and every rotation is the one that stage after stage would give. This is the
schedule of Gentleman and Kung's systolic array. What a stage does with a row is up to a `Step`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .layout import Numbers, concatenate, identity, pad, zeros


class Step(NamedTuple):
    """One step of all the stages. A stage and a row may be blocks of `size` stages and rows.

    `do(marks, heaps, rows, depths)` returns the new marks, heaps and rows, and a record, from
    which `undo(record, heaps, rows)` gives back the old heaps and rows. A depth is the row's number
    less the stage's: 0 for the pivot's row, and negative if there is nothing to do. `marks` is what
    the paper's kinds must remember of each pivot.
    """

    do: Callable[[Any, Numbers, Numbers, Array], tuple[Any, Numbers, Numbers, Any]]
    undo: Callable[[Any, Numbers, Numbers], tuple[Numbers, Numbers]]
    size: int = 1

    def blocks(self, x: Any) -> Any:
        if self.size == 1:
            return x
        return jax.tree.map(lambda x: x.reshape(len(x) // self.size, self.size, *x.shape[1:]), x)

    def rows(self, x: Any) -> Any:
        return x if self.size == 1 else jax.tree.map(lambda x: lax.collapse(x, 0, 2), x)


def sweep(
    step: Step, marks: Any, heaps: Numbers, rows: Numbers, first: Array | int = 0
) -> tuple[Any, Numbers, Numbers, Any]:
    """Pass rows `first`… through the stages. Returns the marks, heaps, rows and records."""
    count, stages = len(heaps), lax.iota(jnp.int32, len(heaps))

    def advance(carry: Any, inputs: tuple[Array, Numbers]) -> tuple[Any, Any]:
        (marks, heaps, moving), (time, row) = carry, inputs
        place = time - stages
        depths = jnp.where((place >= 0) & (place < len(rows)), first + place - stages, -1)
        arriving = concatenate([row[None], moving[:-1]])
        marks, heaps, moving, record = step.do(marks, heaps, arriving, depths)
        return (marks, heaps, moving), (moving[-1], record)

    inputs = lax.iota(jnp.int32, len(rows) + count - 1), pad(rows, (0, count - 1))
    (marks, heaps, _), (left, records) = lax.scan(advance, (marks, heaps, zeros(heaps)), inputs)
    return marks, heaps, left[count - 1 :], records


def _unsweep(step: Step, records: Any, heaps: Numbers, rest: Numbers) -> Numbers:
    """The rows that a sweep from empty heaps would turn into `heaps` and the `rest` below them."""
    count = len(heaps)

    def retreat(carry: Any, inputs: tuple[Any, Numbers]) -> tuple[Any, Numbers]:
        (heaps, moving), (record, row) = carry, inputs
        heaps, moving = step.undo(record, heaps, concatenate([moving[1:], row[None]]))
        return (heaps, moving), moving[0]

    inputs = records, pad(rest, (2 * count - 1, 0))
    return lax.scan(retreat, (heaps, zeros(heaps)), inputs, reverse=True)[1][: count + len(rest)]


def factor(
    step: Step, a: Numbers, marks: Any, widths: list[int], columns: int | None
) -> tuple[Numbers | None, Numbers, Any]:
    """Q's first `columns` columns if any, R with noise below its diagonal, and the marks.

    A scan has one shape. So the stages come in a few sweeps of the given widths, each over the rows
    and columns that the ones before have left.
    """
    width, *later = widths
    heaps, own = step.blocks((zeros(a, width), jax.tree.map(lambda x: x[:width], marks)))
    own, heaps, left, records = sweep(step, own, heaps, step.blocks(a))
    own, r, left = step.rows((own, heaps, left))
    below = None
    if later:
        others = jax.tree.map(lambda x: x[width:], marks)
        narrower = None if columns is None else columns - width
        below, corner, others = factor(step, left[width:, width:], others, later, narrower)
        r, own = concatenate([r, pad(corner, (0, 0), (width, 0))]), concatenate([own, others])
    if columns is None:
        return None, r, own
    top = identity(a, width, columns, 0)
    if below is None:
        rest = identity(a, len(a) - width, columns, width)
    else:
        rest = pad(below, (0, 0), (width, 0))
    return step.rows(_unsweep(step, records, *step.blocks((top, rest)))), r, own
