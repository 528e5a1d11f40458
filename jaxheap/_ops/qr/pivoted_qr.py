"""The positive QR with column pivoting.

Each stage takes the column of largest remaining norm, the first of equals, and exchanges it with
the next in line, as LAPACK's geqp3 does. To find the rank too, it passes over the columns that are
dependent, until no others are left.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from ..._core.arithmetic import (
    abs2,
    column_lengths,
    equilibration,
    exponent,
    largest_exponent,
    magnitude,
    over,
    times,
)
from ..._core.kernel import Kernel
from ..._core.matrices import pad_rows, take
from ..._core.mechanism import Arrays, Operation
from ..._heap.analytic import analytic_transform
from ..._heap.scan import scan_transform
from ..._heap.stages import to_columns
from ..rank import Rounding
from . import implicit_q
from .factor import qr, with_known_factors
from .pivoted_rank import Terms, truncated
from .plan import Plan, factor_shapes

# Rows within this many powers of two of each other may keep their order. As in csrc/pivoted_qr/.
_BINADES = 4


def _counting(like: Array, size: int) -> Array:
    """0, 1, 2, …, typed like `like` inside shard_map."""
    return jnp.zeros_like(like, jnp.int32, shape=(size,)) + jnp.arange(size, dtype=jnp.int32)


def _heavy_rows_first(a: Array) -> Array:
    """The order that keeps each row's error small beside that row (Cox and Higham, 1998)."""
    sizes = magnitude(a).max(axis=1)
    e = jnp.where(sizes == 0, -largest_exponent(a.dtype) - 1, exponent(sizes))
    return lax.sort_key_val((e.max() - e) // _BINADES, _counting(a, len(a)))[1]


def _column_norms(x: Array, rounding: Rounding) -> Array:
    """Those of what is left of equilibrated columns."""
    if rounding:  # Only the squares of rounding errors can underflow.
        return jnp.sqrt(abs2(x).sum(axis=0))
    return column_lengths(x)


def _eliminate(a: Array, method: str, rounding: Rounding) -> tuple[Array, ...]:
    """R, the generators, with `rounding` the `truncated` R, and the order of the columns.

    The working matrix shifts as in `Stages`, and its columns stay where they are.
    """
    (m, n), scale = a.shape, equilibration(a)
    places = jnp.arange(n, dtype=jnp.int32)

    def stage(carry: tuple[Array, Array, Any], k: Array) -> tuple[Any, tuple[Array, Array]]:
        work, order, ranking = carry
        norms, eligible = _column_norms(work, rounding) / scale[0], places >= k
        if rounding:
            rank, terms = ranking
            independent = eligible & take(terms.independent(norms, rounding), order) & (rank == k)
            counts = independent.any()
            eligible = jnp.where(counts, independent, eligible)
        best = lax.argmax(jnp.where(eligible, take(norms, order), -1), 0, jnp.int32)
        order = take(order, jnp.where(places == k, best, jnp.where(places == best, k, places)))
        generator = work[:, order[k]]
        if method == "scan":
            transform = scan_transform(generator, "M", "weak", jnp.maximum(m - k, 2))
        else:
            transform = analytic_transform(generator, "M")
        work = transform.apply(work)
        row = over(jnp.where(places == order[k], transform.heap, work[0]), scale[0])
        if rounding:
            ranking = jnp.where(counts, k + 1, rank), terms.with_pivot(k, order[k], row, counts)
        return (pad_rows(work[1:], len(work)), order, ranking), (row, generator)

    work = pad_rows(times(a, scale), max(m, 2))
    ranking: Any = None  # With `rounding`, the rank so far and the `Terms`.
    if rounding:
        lengths = _column_norms(work, rounding) / scale[0]
        terms = Terms(lengths, jnp.zeros_like(a, shape=(min(m, n), n)))
        ranking = jnp.zeros_like(a, jnp.int32, shape=()), terms
    # Under vmap on an explicit mesh, JAX cannot map a carry late. So all of it depends on `a`.
    start: tuple[Array, Array, Any] = jax.tree.map(
        lambda x: jnp.where(a[0, 0] == 0, x, x), (work, places, ranking)
    )
    (_, order, ranking), (heaps, generators) = lax.scan(stage, start, places[: min(m, n)])
    r, generators = jnp.triu(take(heaps, order, 1)), to_columns(generators, m)
    if not rounding:
        return r, generators, order
    rank, terms = ranking
    terms = Terms(take(terms.lengths, order), take(terms.table, order, 1))
    return r, generators, truncated(r, rank, terms, a, rounding), order


def _decompose_fallback(a: Array, *, method: str, mode: str) -> list[Array]:
    r, generators, order = _eliminate(a, method, Rounding())
    if mode == "complete":
        r = pad_rows(r, len(a))
    q = [] if mode == "r" else [implicit_q.form(generators, len(r), method)]
    return [*q, r, order[None]]


def _factor_fallback(a: Array, *, method: str, **rounding: float) -> list[Array]:
    rows = _heavy_rows_first(a)
    *factors, columns = _eliminate(take(a, rows), method, Rounding(**rounding))
    return [*factors, rows[None], columns[None]]


def _decompose_shapes(a: tuple[int, int], *, mode: str) -> list[tuple[int, int]]:
    return [*factor_shapes(a, mode=mode), (1, a[1])]


def _factor_shapes(a: tuple[int, int], **rounding: float) -> list[tuple[int, int]]:
    (m, n), k = a, min(a)
    return [(k, n), (m, k), *[(k, n)] * bool(Rounding(**rounding)), (1, m), (1, n)]


_pivoted_qr = Kernel("pivoted_qr", _decompose_fallback, _decompose_shapes, integers=1)
_pivoted_qr_implicit = Kernel(
    "pivoted_qr_implicit",
    _factor_fallback,
    _factor_shapes,
    integers=2,
)


def decompose(a: Array, mode: str, method: str) -> tuple[Array, ...]:
    """(Q, R, p), or (R, p) in mode "r", with a[:, p] = QR."""
    *factors, order = _pivoted_qr(a, method=method, mode=mode)
    return *factors, order[0]


def factor(a: Array, rounding: Rounding, method: str) -> tuple[Array, ...]:
    """R and the generators of a[rows][:, columns], the `truncated` R, `rows` and `columns`.

    Without `rounding` the order is LAPACK's, and nothing is truncated.
    """
    if a.size == 0:
        r, generators = implicit_q.factor(a, method)
        return r, generators, r, _counting(a, len(a)), _counting(a, a.shape[1])
    options = asdict(rounding)
    r, generators, *kept, rows, columns = _pivoted_qr_implicit(a, method=method, **options)
    return r, generators, kept[0] if kept else r, rows[0], columns[0]


def pivoted_qr(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R, p), or (R, p) in mode "r". Derivatives hold p fixed."""
    if a.size == 0:
        return *qr(a, plan), jnp.arange(a.shape[1], dtype=jnp.int32)
    if plan == Plan.positive(a, plan.mode, plan.method):
        return _Pivoted(plan)(a)
    # The remaining norms, and so the order, are the same for every kind and path.
    order = decompose(stop_gradient(a), "r", plan.method)[1]
    return *qr(take(a, order, 1), plan), order


@dataclass(frozen=True)
class _Pivoted(Operation):
    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan.mode, self.plan.method)

    def expansion(self, *operands: Array) -> Arrays:
        (a,), only_r = operands, self.plan.mode == "r"
        plan = replace(self.plan, mode="reduced") if only_r else self.plan
        q, r, order = decompose(stop_gradient(a), plan.mode, plan.method)
        return *with_known_factors(take(a, order, 1), q, r, plan)[only_r:], order
