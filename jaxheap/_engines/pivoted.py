"""The positive QR with column pivoting.

Each stage takes the column of largest remaining norm, the first of equals, and exchanges it with
the next in line, as LAPACK's geqp3 does.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from .._base.arithmetic import (
    balancer,
    energy,
    exponent,
    largest_exponent,
    magnitude,
    normaliser,
    over,
    times,
)
from .._base.matrices import diagonal_of, pad_rows
from .._heap.analytic import analytic_transform
from .._heap.scan import scan_transform
from . import factored
from .native import Kernel
from .stages import to_columns

# A kernel returns floats, so an index comes as two digits, which float32 holds exactly. This and
# the next must be as in csrc/problems/pivoted.h.
_INDEX_BASE = 4096
# Rows within this many powers of two of each other may keep their order.
_BINADES = 4


def take(x: Array, indices: Array, axis: int = 0) -> Array:
    """x with one axis in the order of a permutation."""
    index = (slice(None),) * axis + (indices,)
    return x.at[index].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def _digits(indices: Array, like: Array) -> Array:
    digits = jnp.stack([indices // _INDEX_BASE, indices % _INDEX_BASE])
    return digits.astype(like.dtype)


def _indices(digits: Array) -> Array:
    high, low = digits.real.astype(jnp.int32)
    return high * _INDEX_BASE + low


def _counting(like: Array, size: int) -> Array:
    """0, 1, 2, …, typed like `like` inside shard_map."""
    return jnp.zeros_like(like, jnp.int32, shape=(size,)) + jnp.arange(size, dtype=jnp.int32)


def _heavy_rows_first(a: Array) -> Array:
    """The order that keeps each row's error small beside that row (Cox and Higham, 1998)."""
    sizes = magnitude(a).max(axis=1)
    e = jnp.where(sizes == 0, -largest_exponent(a.dtype) - 1, exponent(sizes))
    return lax.sort_key_val((e.max() - e) // _BINADES, _counting(a, len(a)))[1]


def _column_norms(x: Array) -> Array:
    scale = normaliser(magnitude(x).max(axis=0))
    return jnp.sqrt(energy(times(x, scale[None])).sum(axis=0)) / scale


def _eliminate(a: Array, method: str) -> tuple[Array, Array, Array]:
    """R, the generators and the order of the columns. The working matrix shifts as in `Stages`, and
    its columns stay where they are."""
    (m, n), scale = a.shape, balancer(a)
    places = jnp.arange(n, dtype=jnp.int32)

    def stage(
        carry: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        work, order = carry
        norms = take(_column_norms(work) / scale[0], order)
        best = lax.argmax(jnp.where(places < k, -1, norms), 0, jnp.int32)
        order = take(order, jnp.where(places == k, best, jnp.where(places == best, k, places)))
        generator = work[:, order[k]]
        if method == "scan":
            transform = scan_transform(generator, "M", "weak", jnp.maximum(m - k, 2))
        else:
            transform = analytic_transform(generator, "M")
        work = transform.apply(work)
        row = jnp.where(places == order[k], transform.heap, work[0])
        return (pad_rows(work[1:], len(work)), order), (row, generator)

    start = pad_rows(times(a, scale), max(m, 2)), _counting(a, n)
    (_, order), (heaps, generators) = lax.scan(stage, start, places[: min(m, n)])
    return jnp.triu(take(over(heaps, scale), order, 1)), to_columns(generators, m), order


def _pure_decompose(a: Array, *, method: str, mode: str) -> list[Array]:
    r, generators, order = _eliminate(a, method)
    if mode == "complete":
        r = pad_rows(r, len(a))
    q = [] if mode == "r" else [factored.form(generators, len(r), method)]
    return [*q, r, _digits(order, a)]


def _pure_factor(a: Array, *, method: str) -> list[Array]:
    rows = _heavy_rows_first(a)
    r, generators, columns = _eliminate(take(a, rows), method)
    return [r, generators, _digits(rows, a), _digits(columns, a)]


def _decompose_shapes(a: tuple[int, int], *, mode: str) -> list[tuple[int, int]]:
    m, n = a
    k = m if mode == "complete" else min(m, n)
    return [(m, k), (k, n), (2, n)][mode == "r" :]


_decompose = Kernel("pivoted_qr", _pure_decompose, _decompose_shapes)
_factor = Kernel(
    "pivoted_factor",
    _pure_factor,
    lambda a: [(min(a), a[1]), (a[0], min(a)), (2, a[0]), (2, a[1])],
)


def decompose(a: Array, mode: str, method: str) -> tuple[Array, ...]:
    """(Q, R, p), or (R, p) in mode "r", with a[:, p] = QR."""
    *factors, order = _decompose(a, method=method, mode=mode)
    return *factors, _indices(order)


def factor(a: Array, method: str) -> tuple[Array, Array, Array, Array]:
    """R and the generators of a[rows][:, columns], and then `rows` and `columns`."""
    if a.size == 0:
        return *factored.factor(a, method), _counting(a, len(a)), _counting(a, a.shape[1])
    r, generators, rows, columns = _factor(a, method=method)
    return r, generators, _indices(rows), _indices(columns)


def default_tolerance(a: Array) -> float:
    """Above the rounding error of a pivot, which does not grow with the rows; and in half
    precision, above that of the entries."""
    k, eps = min(a.shape[-2:]), float(jnp.finfo(a.dtype).eps)
    return k**0.5 * eps / 2 if a.dtype.itemsize == 2 else (16 + k) * eps


def tolerance(a: Array, rtol: Array | None) -> Array:
    """rtol, or the default."""
    if rtol is not None:
        return stop_gradient(rtol)
    return jnp.full_like(a, default_tolerance(a), jnp.finfo(a.dtype).dtype, shape=())


def rank(r: Array, rtol: Array) -> Array:
    """The number of leading diagonal entries above rtol times the first."""
    if r.size == 0:
        return jnp.zeros_like(r, jnp.int32, shape=())
    diagonal, places = diagonal_of(r).real, jnp.arange(len(r), dtype=jnp.int32)
    return jnp.where(diagonal > rtol * diagonal[0], len(r), places).min()
