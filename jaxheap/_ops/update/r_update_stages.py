"""Adding k rows W to a square triangle R, or taking them out, in O(kn²).

Stage j makes the pivot real, and is then the heap transform of (R_jj, column j of W). Taking rows
out solves each rotation for the row of R that it started from; see csrc/r_update/.

After many rows the cosines are close to 1, and round the same way for thousands of steps. So a row
of R is not multiplied by such a cosine. It gets a small increment, with the factor that takes the
old pivot to the new one *as rounded*. The pivot's rounding then only scales its row, which changes
no solution of a system with R.

A downdate whose result is singular may come out indefinite by rounding. Two repairs are tried:

- An entry of W that exceeds its pivot is lowered, if that changes W by rounding only.
- Otherwise the downdate starts again from a triangle whose Gram matrix has a diagonal larger by the
  factor 1 + shift. That succeeds just if no eigenvalue of the result is below −shift, with the
  columns of r scaled to unit length.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from ..._core.arithmetic import abs2, column_lengths, magnitude, normaliser, over, phase, times
from ..._core.batching import by_vmap
from ..._core.kernel import Kernel
from ..._heap.rotations import basic_rotation
from ..qr.factor import decompose
from ..qr.plan import Plan


class Rotation(NamedTuple):
    """A row of R is multiplied by the cosine, or in a downdate divided by it. The factor is
    1 + offset, but in an update with a cosine ≤ 1/2 it is the offset itself."""

    cosine: Array
    sine: Array
    offset: Array

    @staticmethod
    def of(packed: Array) -> "Rotation":
        return Rotation(packed[0].real, packed[1], packed[2].real)

    def packed(self) -> Array:
        return jnp.stack([x.astype(self.sine.dtype) for x in self])

    def apply(self, x: Array, y: Array, downdate: bool) -> tuple[Array, Array]:
        cosine, sine, offset = self
        if downdate:
            x = x - jnp.conj(sine) * y
            x = x + times(x, offset)
            return x, times(y, cosine) - sine * x
        increment = times(x, offset) + jnp.conj(sine) * y
        return jnp.where(cosine > 0.5, x, 0) + increment, times(y, cosine) - sine * x

    def adjoint(self, downdate: bool) -> "Rotation":
        """With the factor that takes the new pivot back to the old one, as rounded."""
        cosine, sine, offset = self
        if downdate:
            back = (abs2(sine) - offset * cosine**2) / cosine
        else:
            back = -abs2(sine) - offset * cosine
        return Rotation(cosine, sine if downdate else -sine, jnp.where(cosine > 0.5, back, offset))


def _givens(p: Array, q: Array) -> tuple[Array, Array]:
    heap, rotation = basic_rotation(p.astype(q.dtype), q, "M")
    heap, cosine, sine = heap.real, rotation.d.real, -rotation.c
    scale, near = normaliser(p), cosine > 0.5
    excess = (heap * scale - p * scale) - (jnp.conj(sine) * times(q, scale)).real
    offset = jnp.where(near & (p > 0), excess / jnp.where(near & (p > 0), p * scale, 1), 0)
    return heap, Rotation(cosine, sine, jnp.where(near, offset, cosine)).packed()


def _hyperbolic_rotation(whole: Array, q: Array, rest: Array) -> Array:
    """The one that sends (rest, q) to (whole, 0)."""
    cosine, sine = rest / whole, over(q, whole)
    offset = ((jnp.conj(sine) * q).real - (whole - rest)) / (cosine * rest)
    return Rotation(cosine, sine, jnp.where(cosine > 0.5, offset, (1 - cosine) / cosine)).packed()


def _unrepaired(p: Array, q: Array) -> tuple[Array, Array]:
    """The new pivot and the rotation, which are NaN unless p > |q|, or both are zero."""
    scale, allowed = normaliser(p), (p != 0) | (q == 0)
    whole, q = jnp.where(p == 0, 1, p * scale), times(q, scale)
    square = whole * whole - abs2(q)
    rest = jnp.sqrt(jnp.where(allowed & (square > 0), square, jnp.nan))
    return jnp.where(p == 0, 0 * rest, rest / scale), _hyperbolic_rotation(whole, q, rest)


def _hyperbolic(p: Array, q: Array) -> tuple[Array, Array, Array]:
    """The new pivot, the rotation, and by how much |q| had to be lowered.

    If |q| ≥ p, it is lowered to as far below p as it was above it. The pivot that is left is then
    as large as its own error, so that no noise is divided by something smaller.
    """
    scale, eps = normaliser(p), jnp.finfo(p.dtype).eps
    size, u = stop_gradient((jnp.abs(q), phase(q)))
    whole, q = jnp.where(p == 0, 1, p * scale), jnp.where(p == 0, 0, times(q, scale))
    gap = jnp.clip(size * scale / stop_gradient(whole) - 1, eps, 1)
    fits = whole * whole - abs2(q) > 0
    lowered = jnp.where(fits & (p != 0), 0, size - p * (1 - gap))
    q = jnp.where(fits, q, times(u, whole * (1 - gap)))
    rest = jnp.sqrt(jnp.maximum(whole * whole - abs2(q), eps * whole * whole / 4))
    return jnp.where(p == 0, p, rest / scale), _hyperbolic_rotation(whole, q, rest), lowered


def generate_stage(pivot: Array, column: Array, downdate: bool) -> tuple[Array, Array]:
    """The new diagonal entry, and the stage: the pivot's phase, and then its rotations."""
    return _stage(pivot, column, (lambda p, q: _hyperbolic(p, q)[:2]) if downdate else _givens)


def _stage(
    pivot: Array, column: Array, generate: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    u = phase(pivot)
    norm, rotations = lax.scan(generate, (jnp.conj(u) * pivot).real, column)
    return norm.astype(pivot.dtype), jnp.concatenate([u[None], rotations.ravel()])


def apply_stage(stage: Array, row: Array, rows: Array, downdate: bool) -> tuple[Array, Array]:
    def rotate(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return Rotation.of(inputs[0]).apply(x, inputs[1], downdate)

    return lax.scan(rotate, jnp.conj(stage[0]) * row, (stage[1:].reshape(-1, 3), rows))


def apply_adjoint(stage: Array, row: Array, rows: Array, downdate: bool) -> tuple[Array, Array]:
    def rotate(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return Rotation.of(inputs[0]).adjoint(downdate).apply(x, inputs[1], downdate)

    row, rows = lax.scan(rotate, row, (stage[1:].reshape(-1, 3), rows), reverse=True)
    return stage[0] * row, rows


def rows_left(r: Array, stages: Array) -> Array:
    """The rows that each stage of a downdate of r left. Found from the last, which leaves zeros, by
    the Givens rotations that the hyperbolic ones were solved from."""

    def rotate(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        (cosine, sine, _), y = Rotation.of(inputs[0]), inputs[1]
        return times(x, cosine) - jnp.conj(sine) * y, times(y, cosine) + sine * x

    def undo(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row, stage = inputs
        return lax.scan(rotate, jnp.conj(stage[0]) * row, (stage[1:].reshape(-1, 3), rows))[1], rows

    zeros = jnp.zeros_like(r, shape=(stages.shape[1] // 3, len(r)))
    return lax.scan(undo, zeros, (r, stages), reverse=True)[1]


def _plain(r: Array, rows: Array, downdate: bool) -> list[Array]:
    """The result and its stages. A downdate gets no repair."""
    index = jnp.arange(len(r))

    def stage(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, row = inputs
        norm, rotations = _stage(row[j], rows[:, j], _unrepaired if downdate else _givens)
        row, rows = apply_stage(rotations, row, rows, downdate)
        return rows, (jnp.where(index > j, row, jnp.where(index == j, norm, 0)), rotations)

    return list(lax.scan(stage, rows, (index, r))[1])


def _cancel_exactly(x: Array, y: Array, j: Array, above: Array, length: Array) -> Array:
    """Whether rows x and y of stage j are equal but for a phase, and so leave no error.

    If only noise is left `above` the pivot, they are not taken to: later downdates need the larger
    pivot of `_hyperbolic` to tell that column from data.
    """
    noise = (above > 0) & (above < jnp.finfo(x.dtype).eps ** 0.5 * length)
    equal = (jnp.arange(len(x)) < j) | (x == jnp.conj(phase(y[j])) * y)
    return (x[j].real > 0) & ~noise & equal.all()


def _try_downdate(r: Array, rows: Array, lengths: Array) -> tuple[Array, list[Array]]:
    """Whether all that had to be lowered was rounding; and the result and its stages."""
    index, eps = jnp.arange(len(r)), jnp.finfo(r.dtype).eps

    def stage(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (rows, above), (j, row) = carry, inputs

        def rotate(x: Array, y: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            p, exact = x[j].real, _cancel_exactly(x, y, j, above[j], lengths[j])
            rest, packed, lowered = _hyperbolic(p, y[j])
            limit = Rotation(jnp.asarray(eps), phase(y[j]), jnp.asarray(1 / eps - 1))
            pairs = zip(limit, Rotation.of(packed), strict=True)
            rotation = Rotation(*(jnp.where(exact, *pair) for pair in pairs))
            x, y = rotation.apply(x, y, True)
            pivot = jnp.where(exact, eps * p, rest).astype(x.dtype)
            lowered = jnp.where(exact, 0, lowered)
            return jnp.where(index == j, pivot, x), (y, rotation.packed(), lowered)

        u = phase(row[j])
        row, outputs = lax.scan(rotate, jnp.conj(u) * row, rows)
        rows, rotations, lowered = outputs
        row, stage = jnp.where(index >= j, row, 0), jnp.concatenate([u[None], rotations.ravel()])
        return (rows, jnp.maximum(above, magnitude(row))), (row, stage, lowered)

    result, stages, lowered = lax.scan(stage, (rows, jnp.zeros_like(lengths)), (index, r))[1]
    # The rotations before an entry magnify a change of it on its way back to W.
    cosines = jnp.pad(stages[:, 1::3].real.ravel()[:-1], (1, 0), constant_values=1)
    allowance = 16 * eps * jnp.cumprod(cosines).reshape(lowered.shape) * lengths[:, None]
    return (lowered <= allowance).all() & jnp.isfinite(result).all(), [result, stages]


def chain_error(dtype: DTypeLike) -> float:
    """The most rounding error that a chain of updates gathers: √t·ε for t = 2⁴⁰ steps, or for 1/ε,
    beyond which a row adds nothing."""
    eps = float(jnp.finfo(dtype).eps)
    return min(eps**0.5, 2**20 * eps)


def _shifts(dtype: DTypeLike) -> list[float]:
    """From the error of one step to that of the longest chain. The first that succeeds is used."""
    shifts = [chain_error(dtype)]
    while shifts[0] / 16 >= 8 * jnp.finfo(dtype).eps:
        shifts.insert(0, shifts[0] / 16)
    return shifts


def _downdate(r: Array, rows: Array, method: str) -> list[Array]:
    r = jnp.triu(r)
    lengths = column_lengths(r)

    def attempt(start: Array) -> tuple[Array, list[Array]]:
        fits, outputs = _try_downdate(start, rows, lengths)
        return fits, [*outputs, start]

    def shifted(extra: Array) -> tuple[Array, list[Array]]:
        # Under a column of zeros any entry serves, to move the rest of that row further down.
        stack = jnp.vstack([r, jnp.diag(jnp.where(lengths == 0, 1, extra)).astype(r.dtype)])
        (start,) = decompose(stack, Plan.positive(stack, "r", method))
        return attempt(jnp.where(jnp.diag(lengths == 0), 0, start))

    def retry(state: tuple[Array, list[Array]], extra: Array) -> tuple[tuple, None]:
        return lax.cond(state[0], lambda: state, partial(shifted, extra)), None

    extras = jnp.stack([shift**0.5 * lengths for shift in _shifts(r.dtype)])
    fits, (result, *rest) = lax.scan(retry, attempt(r), extras)[0]
    return [jnp.where(fits, result, result * jnp.nan), *rest]


def _fallback(r: Array, rows: Array, *, method: str, downdate: bool, record: bool) -> list[Array]:
    outputs = _downdate(r, rows, method) if downdate else _plain(r, rows, False)
    return outputs if record else outputs[:1]


def _unsharded(r: Array, rows: Array, *, downdate: bool, record: bool) -> list[Array]:
    """Under `vmap` every matrix would pay for every repair. So the batch is tried without first."""
    whole = partial(
        by_vmap, partial(_fallback, method="auto", downdate=downdate, record=record), r, rows
    )
    if not downdate or r.ndim == 2:
        return whole()
    plain = by_vmap(partial(_plain, downdate=True), r, rows)
    plain = [*plain, jnp.triu(r)] if record else plain[:1]
    fits = jnp.isfinite(plain[0]).all(axis=(-2, -1), keepdims=True)

    def repaired() -> list[Array]:
        return [jnp.where(fits, *pair) for pair in zip(plain, whole(), strict=True)]

    return lax.cond(fits.all(), lambda: plain, repaired)


def _shapes(r: tuple[int, int], rows: tuple[int, int], *, downdate: bool, record: bool) -> list:
    """The result. To `record`, also the stages, and the triangle that a downdate started from."""
    return [r, (r[0], 3 * rows[0] + 1), r][: 2 + downdate if record else 1]


def _reuses(
    r: tuple[int, ...], rows: tuple[int, ...], *, downdate: bool, record: bool
) -> int | None:
    """In place saves a scan a copy, but costs one where r is needed later, as for a derivative.
    That copy would slow the update of a batch by a third."""
    return 0 if all(size == 1 for size in r[:-2]) and not record else None


update = Kernel("r_update", _fallback, _shapes, reuses=_reuses, unsharded=_unsharded)
