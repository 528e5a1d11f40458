"""QR by the engine that suits the platform and the shape.

An accelerator takes one stage after another (see stages.py), unless the matrices are so large that
passes over them would take longer than the many more launches of tiles. A CPU takes:

- Small: wavefronts of rotations on a shrinking matrix, with the batch in lanes.
- Large: the same wavefronts on tiles, whose unitaries are applied by matrix products.
- Tall: a tree of row blocks, each level of which is a batch for one of those two.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import equilibration, magnitude, over, phase, times
from .._core.batching import by_vmap
from .._core.kernel import Engines
from .._heap.rotations import KINDS, kind_phases
from . import stages, wavefront
from .layout import along, batch_size, in_lanes, index, join, pad, product, split, zeros
from .steps import ROTATIONS, Marks, tiles

_TILE = 32
_MOST_ROTATED = 64  # With more stages than this, tiles pay.
# On an accelerator tiles move less memory from about this many stages on. That counts once the
# batch has this many entries, since a pass then outlasts several launches.
_MOST_PASSES, _MOST_ENTRIES = 512, 2**24


def _widths(count: int, sweeps: int, unit: int) -> list[int]:
    """`count` units in at most `sweeps` nearly equal shares, of two units or more."""
    sweeps = max(min(sweeps, count // 2), 1)
    return [unit * ((count + i) // sweeps) for i in range(sweeps)]


def _equilibration(a: Array) -> Array:
    """On CPU a reduction over a few rows is slower than their maxima one by one."""
    if len(a) > 16:
        return equilibration(a)
    sizes = magnitude(a)
    largest, _ = lax.scan(lambda x, row: (jnp.maximum(x, row), None), zeros(sizes, 1)[0], sizes)
    return equilibration(largest[None])


def _by_wavefronts(
    a: Array, *, step: wavefront.Step, sweeps: int, kinds: str, mode: str
) -> list[Array]:
    """The factors of an array (rows, columns, *lanes), on the weak path."""
    (m, n), k = a.shape[:2], len(kinds)
    columns = {"r": None, "reduced": k, "complete": m}[mode]
    widths = _widths(-(-k // step.size), sweeps, step.size)
    # Zeros fill the last tiles. Their rotations are the identity.
    scale = _equilibration(a)
    work = pad(times(a, scale), (0, -m % step.size), (0, max(sum(widths) - n, 0)))
    codes = along(jnp.array([KINDS.index(x) for x in kinds.ljust(sum(widths), "M")]), a)
    twisted = codes == KINDS.index("T") if "T" in kinds else None
    marks = None if set(kinds) == {"M"} else Marks(zeros(work, len(codes), 1), twisted)
    # Parts double the program, which only lanes and matrix products repay.
    if a.ndim > 2:
        marks = marks and marks._replace(phases=split(marks.phases))
    if a.ndim > 2 or step.size > 1:
        work = split(work)

    q, heaps, marks = wavefront.factor(step, work, marks, widths, columns)
    r = over(join(heaps)[:k, :n], scale)
    i, j = index(r, 0), index(r, 1)
    r = jnp.where(i == j, jnp.maximum(r.real, 0).astype(r.dtype), jnp.where(i < j, r, 0))
    q = None if q is None else join(q)[:m]
    if marks is not None:
        choices = [kind_phases(join(marks.phases), kind)[0] for kind in KINDS]
        phases = jnp.select([codes == code for code in range(len(KINDS))], choices)[:k]
        r = phases * r
        if q is not None:
            inverses = pad(jnp.conj(phases).swapaxes(0, 1), (0, 0), (0, q.shape[1] - k))
            q *= jnp.where(index(q, 1) < k, inverses, 1)
    return [r] if q is None else [q, pad(r, (0, q.shape[1] - k))]


def _directly(a: Array, kinds: str, mode: str, sweeps: int) -> list[Array]:
    engine = partial(_by_wavefronts, sweeps=sweeps, kinds=kinds, mode=mode)
    if len(kinds) <= _MOST_ROTATED:
        return in_lanes(partial(engine, step=ROTATIONS), a)
    return by_vmap(partial(engine, step=tiles(_TILE)), a)


def _tree_depth(m: int, n: int) -> int:
    """The levels of the tree of row blocks.

    Each adds to the program. So beyond a few, only a block so long that its heaps would lose digits
    earns another. A heap is rounded once for each row, or for each tile.
    """
    few, longest = (3, 2048) if n <= _MOST_ROTATED else (2, 2048 * _TILE)
    # A heap that is rounded t times costs Q up to about 0.7·√t·ε of its orthogonality.
    short = min(max(16 * n, 256), 512) if n <= _MOST_ROTATED else 16 * n
    depth = 1
    while n * (m / n) ** (1 / depth) > (short if depth < few else max(16 * n, longest)):
        depth += 1
    return depth


def _by_tree(a: Array, kinds: str, mode: str, depth: int, sweeps: int) -> list[Array]:
    """Factor blocks of rows, A_i = Q_i R_i, and then their stack, [R_1; …; R_p] = [S_1; …; S_p] R.

    The block of Q is Q_i S_i. The pivots of the weak path lie in the top square, so its R has the
    phases that the kinds ask for. They are applied once: each level would round them again.
    """
    if depth == 1:
        return _directly(a, kinds, mode, sweeps)
    *batch, m, n = a.shape
    if set(kinds) != {"M"}:
        (top,) = _directly(a[..., :n, :], kinds, "r", 1)
        phases = phase(jnp.diagonal(top, axis1=-2, axis2=-1))
        *q, r = _by_tree(a, "M" * n, mode, depth, sweeps)
        return [*(x * jnp.conj(phases)[..., None, :] for x in q), phases[..., None] * r]
    count = 2 ** round(math.log2(m / n) * (1 - 1 / depth))
    # Fewer and longer blocks, if the rows in flight would not stay in a cache.
    while count > 16 and count * n * n * a.dtype.itemsize > 2**18 and m <= 1024 * count:
        count //= 2
    height = -(-m // count)
    a = pad(a, *[(0, 0)] * len(batch), (0, count * height - m))
    *q, triangles = _directly(a.reshape(*batch, count, height, n), kinds, mode, sweeps)
    *s, r = _by_tree(triangles.reshape(*batch, count * n, n), kinds, mode, depth - 1, 1)
    if mode == "r":
        return [r]
    blocks = join(product(split(q[0]), split(s[0].reshape(triangles.shape))))
    return [blocks.reshape(a.shape)[..., :m, :], r]


def _by_rotations(a: Array, *, kinds: str, mode: str) -> list[Array]:
    """[Q, R], or [R] in mode "r", of matrices (..., m, n). `kinds` is as in `Stages`."""
    # The extra columns of a complete Q belong to the weak path, which a tree would leave.
    depth = 1 if mode == "complete" else _tree_depth(*a.shape[-2:])
    # More sweeps do less arithmetic on finished rows and columns, but each must be compiled.
    sweeps = 3 if len(kinds) > 8 else 2
    if depth > 1:
        sweeps = 2 if len(kinds) <= _MOST_ROTATED else 1
    return _by_tree(a, kinds, mode, depth, sweeps)


def _on_accelerator(a: Array, *, kinds: str, mode: str) -> list[Array]:
    large = len(kinds) > _MOST_PASSES and batch_size(a) * math.prod(a.shape[-2:]) > _MOST_ENTRIES
    return (_by_rotations if large else stages.decompose)(a, kinds=kinds, mode=mode)


decompose = Engines(cpu=_by_rotations, accelerator=_on_accelerator)
