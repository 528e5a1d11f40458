"""Adding k rows W to a square triangle R, or taking them out, in O(kn²).

Stage j makes the pivot real, and is then the heap transform of (R_jj, column j of W). Taking rows
out solves each rotation for the row of R that it started from; see csrc/r_update/.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import abs2, normaliser, over, phase, times
from ..._core.kernel import Kernel
from ..._heap.rotations import basic_rotation


def _givens(p: Array, q: Array) -> tuple[Array, Array]:
    heap, rotation = basic_rotation(p.astype(q.dtype), q, "M")
    return heap.real, jnp.stack([rotation.d, -rotation.c])


def _inverse_givens(p: Array, q: Array) -> tuple[Array, Array]:
    scale = normaliser(stop_gradient(p))
    p, q = p * scale, times(q, scale)
    left = p * p - abs2(q)
    rest = jnp.sqrt(jnp.where(left > 0, left, jnp.nan))
    return rest / scale, jnp.stack([(rest / p).astype(q.dtype), over(q, p)])


def generate_stage(pivot: Array, column: Array, downdate: bool) -> tuple[Array, Array]:
    """The new diagonal entry, and the stage's rotations."""
    u = phase(pivot)
    norm, rotations = lax.scan(
        _inverse_givens if downdate else _givens, (jnp.conj(u) * pivot).real, column
    )
    return norm.astype(pivot.dtype), jnp.concatenate([u[None], rotations.ravel()])


def apply_stage(rotations: Array, row: Array, rows: Array, downdate: bool) -> tuple[Array, Array]:
    def rotate(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        rotation, y = inputs
        cosine, sine = rotation[0].real, rotation[1]
        if not downdate:
            return times(x, cosine) + jnp.conj(sine) * y, times(y, cosine) - sine * x
        x = x - jnp.conj(sine) * y
        x = x + times(x, (1 - cosine) / cosine)  # 1/c would round upwards, and R would drift.
        return x, times(y, cosine) - sine * x

    return lax.scan(rotate, jnp.conj(rotations[0]) * row, (rotations[1:].reshape(-1, 2), rows))


def _fallback(r: Array, rows: Array, *, method: str, downdate: bool, record: bool) -> list[Array]:
    index = jnp.arange(len(r))

    def stage(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, row = inputs
        norm, rotations = generate_stage(row[j], rows[:, j], downdate)
        row, rows = apply_stage(rotations, row, rows, downdate)
        return rows, (jnp.where(index > j, row, jnp.where(index == j, norm, 0)), rotations)

    result, rotations = lax.scan(stage, rows, (index, r))[1]
    if downdate:
        result = jnp.where(jnp.isnan(result[-1, -1]), result * jnp.nan, result)
    return [result, rotations] if record else [result]


def _shapes(r: tuple[int, int], rows: tuple[int, int], *, downdate: bool, record: bool) -> list:
    return [r, (r[0], 2 * rows[0] + 1)] if record else [r]


update = Kernel("r_update", _fallback, _shapes)
