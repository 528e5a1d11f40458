"""What a stage of a wavefront does with a row: one rotation, or one unitary for a whole tile.

A stage opens by taking its pivot's row as the heap, rotated so that the pivot is real and ≥ 0. From
then on a rotation of kind M is [[c, s̄], [−s, c]] with c real, and the opening is one with c = 0.
The other kinds differ by phases, which `Marks` keeps track of.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import sign
from .._heap.rotations import givens
from .layout import (
    Numbers,
    Split,
    along,
    concatenate,
    diagonal,
    index,
    join,
    ones_where,
    pad,
    product,
    scaled,
    split,
    where,
)
from .wavefront import Step, sweep


class Marks(NamedTuple):
    """For each stage the phase u of its pivot, and whether it is of kind T, if any stage is.

    T = diag(s, s·u)·M. Its s·u must be applied at once, for it changes the next pivot.
    """

    phases: Numbers
    twisted: Array | None


def _rotation(p: Array, q: Numbers, opening: Array) -> tuple[Array, Numbers]:
    """c and s for a real pivot p. A c near 1 is given as c − 1, and known by its sign bit."""
    parts, tree = jax.tree.flatten(q if isinstance(q, Split) else split(q))
    # An opening has no heap yet. It must take its row even if the pivot there is zero.
    empty = reduce(jnp.logical_and, [x == 0 for x in parts], opening)
    _, (c, *parts) = givens(abs(p), jnp.where(empty, 1, parts[0]), *parts[1:])
    squares = reduce(jnp.add, [x * x for x in parts])
    # XLA repeats a cheap operation in each of its uses, but not a division: so that comes last.
    near = squares < c * c
    cosine = jnp.where(near, -squares, c) / jnp.where(near, 1 + c, 1)
    sine = jax.tree.unflatten(tree, parts)
    return cosine, sine if isinstance(q, Split) else join(sine)


def _apply_rotations(
    cosine: Array, sine: Numbers, heaps: Numbers, rows: Numbers
) -> tuple[Numbers, Numbers]:
    """A heap meets many rows. It is changed by a small amount, which costs it just one rounding."""
    one = jnp.signbit(cosine).astype(cosine.dtype)
    rotated = scaled(rows, one + cosine) - sine * heaps
    # A use of the new rows orders the two passes, and then XLA updates the heaps in place.
    cosine += 0 * sum(x[:1, :1].real for x in jax.tree.leaves(rotated))
    return scaled(heaps, one) + (scaled(heaps, cosine) + sine.conj() * rows), rotated


def _rotate(marks: Marks | None, heaps: Numbers, rows: Numbers, depths: Array) -> Any:
    depths = along(depths, rows)
    cosine, sine = _rotation(diagonal(heaps.real), diagonal(rows), depths == 0)
    heaps, rows = _apply_rotations(cosine, sine, heaps, rows)
    twist = None
    if marks is not None:
        phases = where(depths == 0, sine, marks.phases)
        marks = marks._replace(phases=phases)
        if marks.twisted is not None:
            twist = ones_where(~marks.twisted | (depths != 1), scaled(phases, sign(phases.real)))
            rows = twist * rows
    return marks, heaps, rows, (cosine, sine, twist)


def _unrotate(record: Any, heaps: Numbers, rows: Numbers) -> tuple[Numbers, Numbers]:
    cosine, sine, twist = record
    rows = rows if twist is None else twist.conj() * rows
    return _apply_rotations(cosine, jax.tree.map(jnp.negative, sine), heaps, rows)


ROTATIONS = Step(_rotate, _unrotate)


@jax.jit
@jax.vmap
def _unitaries(
    marks: Marks | None, heaps: Array, rows: Array, depth: Array
) -> tuple[Marks | None, Array]:
    """The product of the rotations of one block of stages on one tile: they run on [tile | I]."""
    size = len(rows)

    def widen(x: Array, offset: int) -> Array:
        wide = pad(x, (0, 0), (0, 2 * size))
        return ones_where(index(wide, 1) == index(wide, 0) + offset, wide)

    start = widen(heaps, 2 * size), widen(rows, size)
    marks, heaps, rows, _ = sweep(ROTATIONS, marks, *start, depth * size)
    return marks, concatenate([rows, heaps])[:, size:]


def _generators(x: Numbers) -> Array:
    """For each block of stages, its own block of columns."""
    count, size, _ = x.real.shape
    own = jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=size, axis=1))
    return join(jax.tree.map(lambda x: own(x, size * lax.iota(jnp.int32, count)), x))


def _apply(unitaries: Numbers, heaps: Numbers, rows: Numbers) -> tuple[Numbers, Numbers]:
    # The heaps are the large terms of their own sums, and lose least by coming last.
    size, both = rows.real.shape[1], product(unitaries, concatenate([rows, heaps], 1))
    return both[:, size:], both[:, :size]


def _transform(marks: Marks | None, heaps: Numbers, rows: Numbers, depths: Array) -> Any:
    marks, unitaries = _unitaries(marks, _generators(heaps), _generators(rows), depths)
    unitaries = split(unitaries)
    return marks, *_apply(unitaries, heaps, rows), unitaries


def _untransform(unitaries: Numbers, heaps: Numbers, rows: Numbers) -> tuple[Numbers, Numbers]:
    return _apply(jax.tree.map(jnp.matrix_transpose, unitaries.conj()), heaps, rows)


def tiles(size: int) -> Step:
    """Blocks of `size` stages on tiles of `size` rows, applied by matrix products."""
    return Step(_transform, _untransform, size)
