"""QR for accelerators: one stage after another, each a few passes over the whole matrix.

A stage rolls the rows up by one and leaves its heap last. So the pivot is always in row 0, and the
finished rows gather at the bottom, where the next generator counts as zero.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import adjoint_of, dagger, equilibration, flushed, over, times
from .._core.batching import by_vmap
from .._core.matrices import identity_like
from .._heap.analytic import row_phases
from .._heap.rotations import KINDS
from .._heap.stages import from_columns, to_columns
from .analytic import FUSED, Transform, block_sizes
from .layout import batch_size, pad

# A pass over this many entries should take an accelerator about as long as its launch.
_FEW_ENTRIES = 2**18
# A transform is applied as one matrix up to this many rows, and products for the whole batch. Its
# longer sums round more, so a few stages on a tall matrix do not take it.
_MATRIX_ROWS, _MATRIX_PRODUCTS = 128, 2**23
# The rounding errors of the levels add up, so a column of several has shorter blocks.
_BLOCK = 16
_INLINED = 8  # Each stage that stands in the program takes time to compile.


class _Stage(NamedTuple):
    """The transform of kind M, and the phases of its rows that give another kind."""

    transform: Transform
    phases: Array | None


class _Schedule(NamedTuple):
    """How the stages on matrices of one shape are run.

    Attributes:
        runs: The ranges of stages that are one loop each. A loop has one shape, so only between
            them are the finished rows and columns cut off.
        inlined: The most stages of a run that stand in the program.
        longest: The most rows of a block.
    """

    runs: list[tuple[int, int]]
    inlined: int
    longest: int

    @staticmethod
    def of(a: Array, count: int, undone: bool) -> "_Schedule":
        """For `count` stages, which may be `undone` by as many loops again."""
        rows, entries = a.shape[-2], batch_size(a) * math.prod(a.shape[-2:])
        whole = rows <= min(_MATRIX_ROWS, 4 * count) and rows * entries <= _MATRIX_PRODUCTS
        longest = _MATRIX_ROWS if whole else FUSED if rows <= FUSED else _BLOCK
        if rows <= FUSED and count <= _INLINED:
            return _Schedule(list(pairwise(range(count + 1))), 1, longest)
        edges = [0, count] if undone or entries <= _FEW_ENTRIES else sorted({0, count // 2, count})
        levels, inlined = len(block_sizes(rows, longest)), _INLINED
        if levels > 1:  # A stage in blocks has several times as many operations.
            inlined = 2 if levels > 2 else _INLINED // max(len(edges) - 1, 1 + jnp.iscomplexobj(a))
        return _Schedule(list(pairwise(edges)), inlined, longest)

    def loop(self, step: Any, z: Array, items: Any, reverse: bool = False) -> tuple[Array, Any]:
        """A scan. Each trip launches operations of its own, so it takes several stages."""
        count = len(jax.tree.leaves(items)[0])
        unroll = max(n for n in range(1, count + 1) if n + count % n <= self.inlined)
        return lax.scan(step, z, items, reverse=reverse, unroll=unroll)

    def apply(self, stage: _Stage, z: Array) -> Array:
        z = stage.transform.apply(z, block_sizes(len(z), self.longest))
        return z if stage.phases is None else stage.phases * z

    def eliminate(self, kinds: str, work: Array, j: Array) -> tuple[Array, _Stage]:
        """Stage j of a run with these kinds."""
        column = lax.dynamic_index_in_dim(work, j, axis=1, keepdims=False)
        generator = jnp.where(jnp.arange(len(work)) < len(work) - j, flushed(column), 0)
        phases = None
        if set(kinds) != {"M"}:
            kind = jnp.array([KINDS.index(letter) for letter in kinds])[j]
            phases = jnp.roll(row_phases(pad(generator, (0, 1)), kind)[:-1], -1, axis=0)
        sizes = block_sizes(len(work), self.longest)
        stage = _Stage(Transform.of(generator, sizes), phases)
        work = self.apply(stage, work)
        return work if sizes[0] > FUSED else lax.optimization_barrier(work), stage

    def triangularize(self, work: Array, kinds: str) -> tuple[Array, list[_Stage]]:
        """Qᴴ·work, with noise below the diagonal, and the stages of each run.

        XLA may compute a fused entry anew for each use, and round it differently. If it is what a
        cancellation left, a generator and its lengths would then disagree. Barriers prevent that.
        """
        work, finished, stages = lax.optimization_barrier(work), [], []
        for begin, end in self.runs:
            step, width = partial(self.eliminate, kinds[begin:end]), end - begin
            work, run = self.loop(step, work, jnp.arange(width))
            stages.append(run)
            finished.append(pad(work[-width:], (0, 0), (begin, 0)))
            work = work[:-width, width:]
        return jnp.concatenate([*finished, pad(work, (0, 0), (len(kinds), 0))]), stages

    def undo(self, z: Array, stages: _Stage) -> Array:
        """The inverse of a run."""

        def step(z: Array, stage: _Stage) -> tuple[Array, None]:
            return adjoint_of(partial(self.apply, stage))(z), None

        return self.loop(step, z, stages, reverse=True)[0]

    def form_q(self, a: Array, stages: list[_Stage]) -> Array:
        """The reduced Q, by undoing the stages on the identity's columns."""
        q = jnp.zeros_like(a, shape=(len(a) - self.runs[-1][1], 0))
        for (begin, end), run in zip(self.runs[::-1], stages[::-1], strict=True):
            width = end - begin
            heaps = identity_like(a, width, width + q.shape[1])
            q = jnp.concatenate([pad(q, (0, 0), (width, 0)), heaps])
            q = self.undo(q, run)
        return q


def _triangle(result: Array, kinds: str) -> Array:
    """R from Qᴴ·A. Only kind G leaves a diagonal entry that is not real."""
    r = jnp.triu(result)
    if not jnp.iscomplexobj(r):
        return r
    real = jnp.array([letter != "G" for letter in kinds.ljust(len(r))])[:, None]
    return jnp.where(real & jnp.eye(len(r), r.shape[1], dtype=bool), r.real.astype(r.dtype), r)


def _factor(schedule: _Schedule, a: Array, *, kinds: str, mode: str, beside: bool) -> list[Array]:
    (m, n), scale = a.shape, equilibration(a)
    size, work = m if mode == "complete" else len(kinds), times(a, scale)
    if beside:
        work = jnp.hstack([work, identity_like(a, m, m)])
    result, stages = schedule.triangularize(work, kinds)
    r = over(_triangle(result[:size, :n], kinds), scale)
    if mode == "r":
        return [r]
    return [dagger(result[:size, n:]) if beside else schedule.form_q(a, stages), r]


def decompose(a: Array, *, kinds: str, mode: str) -> list[Array]:
    """[Q, R], or [R] in mode "r", of matrices (..., m, n). `kinds` is as in `Stages`."""
    # Beside A, the identity becomes Qᴴ with no further operations. A tall one is too wide for that.
    undone = mode == "reduced" and a.shape[-2] > max(2 * len(kinds), 16)
    schedule, beside = _Schedule.of(a, len(kinds), undone), mode != "r" and not undone
    return by_vmap(partial(_factor, schedule, kinds=kinds, mode=mode, beside=beside), a)


def triangularize(a: Array, b: Array) -> tuple[Array, Array]:
    """R and Qᴴb, for the reduced positive QR of tall matrices: the stages run on [a | b]."""
    n = a.shape[-1]
    (both,) = decompose(jnp.concatenate([a, b], axis=-1), kinds="M" * n, mode="r")
    return both[..., :n], both[..., n:]


def factor_implicit(a: Array) -> list[Array]:
    """The positive R and the generators, stage k's in column k from row k down."""
    m, k = a.shape[-2], min(a.shape[-2:])
    schedule, kinds = _Schedule.of(a, k, undone=False), "M" * k

    def one(a: Array) -> list[Array]:
        scale = equilibration(a)
        result, stages = schedule.triangularize(times(a, scale), kinds)
        runs = [run.transform.generator for run in stages]
        generators = jnp.concatenate([pad(x, (0, 0), (0, m - x.shape[1])) for x in runs])
        return [over(_triangle(result[:k], kinds), scale), to_columns(generators, m)]

    return by_vmap(one, a)


def apply_q(generators: Array, b: Array, *, adjoint: bool) -> list[Array]:
    """Qb or Qᴴb, for the complete Q of such generators. Their lengths are all found at once."""
    m, k = generators.shape[-2:]
    schedule = _Schedule.of(b, k, undone=True)
    schedule = schedule._replace(inlined=max(schedule.inlined, min(k, 4)))
    transform = partial(Transform.of, sizes=block_sizes(m, schedule.longest))

    def one(generators: Array, b: Array) -> list[Array]:
        stages = _Stage(jax.vmap(transform)(flushed(from_columns(generators)[:, :m])), None)
        scale = equilibration(b)
        z = times(b, scale)
        if not adjoint:
            return [over(schedule.undo(jnp.roll(z, -k, axis=0), stages), scale)]
        z, _ = schedule.loop(lambda z, stage: (schedule.apply(stage, z), None), z, stages)
        return [over(jnp.roll(z, k, axis=0), scale)]

    return by_vmap(one, generators, b)
