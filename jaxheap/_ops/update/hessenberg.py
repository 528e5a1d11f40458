"""Restoring a factorisation after a change of rank p: to Hessenberg form, and back to a triangle.

Extend Q until it spans U, and write U = QW. Heap the columns of W, one after another along the
strong path, into its first p rows. The same rotations leave R with p diagonals below its own. Then

    "add"       QR + UVᴴ changes only the first p rows of R, and stages on the band clear it;
    "remove"    (I − UUᴴ)QR, for an orthonormal U, drops those rows, and the rest is a triangle;
    "band"      has no U: R comes with p such diagonals, and only the stages run.

Every rotation has determinant 1 and a real heap, as in csrc/givens/, so that the kernel and
the fallback agree on the extra columns of a complete Q.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import abs2, dagger, magnitude, matmul, normaliser, over, times
from ..._core.kernel import Kernel
from ..._core.matrices import pad_rows
from ..._heap.rotations import Rotation, givens


def _rotate(x: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Two rows after the rotation that sends (p, q) to (norm, 0)."""
    _, (cosine, sine) = givens(p, q)
    return Rotation(jnp.conj(cosine), jnp.conj(sine), -sine, cosine).apply(x, y)


def _orthogonalise(q: Array, x: Array) -> tuple[Array, Array]:
    """The direction of a column x apart from Q, and whether it is rounding error. As in
    csrc/qr_update/."""
    x, energies = times(x, normaliser(magnitude(x).max())), []
    for _ in range(2):
        x -= matmul(q, dagger(matmul(dagger(x), q)))
        energies.append(abs2(x).sum())
    noise = energies[1] <= jnp.maximum(energies[0] / 2, float(jnp.finfo(x.dtype).eps) ** 3)
    return over(x, jnp.sqrt(energies[1])), noise


def _extend(q: Array, ut: Array) -> Array:
    """Q with a further column for each row of `ut`, even one that it spans already."""

    def farthest_axis(q: Array, x: Array) -> Array:
        axis = jnp.arange(len(q))[:, None] == jnp.argmin(abs2(q).sum(axis=1))
        return _orthogonalise(q, axis.astype(x.dtype))[0]

    def add(q: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        x, noise = _orthogonalise(q, inputs[1][:, None])
        x = lax.cond(noise, farthest_axis, lambda q, x: x, q, x)
        return lax.dynamic_update_slice_in_dim(q, x, inputs[0], 1), None

    places = q.shape[1] + jnp.arange(len(ut))
    return lax.scan(add, jnp.pad(q, ((0, 0), (0, len(ut)))), (places, ut))[0]


def _heap(work: Array, p: int) -> Array:
    """Heap each of the first p columns in its diagonal entry, along the strong path."""
    noise = 32 * len(work) ** 0.5 * float(jnp.finfo(work.dtype).eps)
    floors = noise * magnitude(work[:, :p]).max(axis=0)

    def heap_column(work: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        s, floor = column

        def step(y: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            i, x = inputs
            pair = jnp.where(i >= s, jnp.stack([x[s], y[s]]), 0)
            # Rounding error has no derivative worth following.
            pair = jnp.where(magnitude(pair).max() <= floor, stop_gradient(pair), pair)
            return _rotate(x, y, pair[0], pair[1])

        top, rest = lax.scan(step, work[-1], (jnp.arange(len(work) - 1), work[:-1]), reverse=True)
        return jnp.concatenate([top[None], rest]), None

    return lax.scan(heap_column, work, (jnp.arange(p), floors))[0]


def _clear_band(work: Array, band: int, stages: int) -> Array:
    """Heap each of the first columns in its diagonal entry, within a window of rows that slides."""
    padded = pad_rows(work, len(work) + band)

    def stage(window: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        j, incoming = inputs
        others = jnp.concatenate([window[1:], incoming[None]])
        heap, others = lax.scan(lambda x, y: _rotate(x, y, x[j], y[j]), window[0], others)
        return others, heap

    incoming = jnp.arange(stages), padded[band : band + stages]
    window, heaps = lax.scan(stage, padded[:band], incoming)
    return lax.dynamic_update_slice_in_dim(padded, jnp.concatenate([heaps, window]), 0, 0)


def _fallback(
    q: Array, r: Array, *factors: Array, method: str, change: str, p: int, keep: int
) -> list[Array]:
    (m, k), n = q.shape, r.shape[1]
    if change == "band":
        work = jnp.hstack([jnp.triu(r, -p), dagger(q)])
    else:
        ut = factors[0]
        q = _extend(q, ut[: m - k]) if k < m else q
        w = dagger(matmul(jnp.conj(ut), q))
        work = _heap(jnp.hstack([w, pad_rows(jnp.triu(r), len(w)), dagger(q)]), p)
        w, work = jnp.triu(work[:p, :p]), work[:, p:]
        work = work.at[:p, :n].add(matmul(w, factors[1])) if change == "add" else work[p:]
    if change == "remove":  # Only the phases are left.
        pivots = jnp.diagonal(jnp.pad(work[:, :n], ((0, 0), (0, max(len(work) - n, 0)))))[:, None]
        work = _rotate(work, jnp.zeros_like(work), pivots, jnp.zeros_like(pivots))[0]
    else:
        work = _clear_band(work, p, min(n, len(work)))
    r = work[:keep, :n]
    diagonal = jnp.eye(keep, n, dtype=bool)
    return [dagger(work[:keep, n:]), jnp.where(diagonal, r.real.astype(r.dtype), jnp.triu(r))]


_qr_update = Kernel(
    "qr_update", _fallback, lambda q, r, *_, change, p, keep: [(q[0], keep), (keep, r[1])]
)


def restore(*operands: Array, method: str, change: str, p: int, keep: int) -> tuple[Array, Array]:
    """The first `keep` columns of the new Q and rows of the new R, from Q, R, Uᵀ and Vᴴ."""
    q, r = _qr_update(*operands, method=method, change=change, p=p, keep=keep)
    return q, r
