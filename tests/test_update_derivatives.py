"""The derivatives of updates are those of factorising afresh, and exact on RᴴR at any rank."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from changes import CHANGES, Change
from jax import lax
from support import (
    DTYPES,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    pairing,
    positive_qr,
    quick,
    slope,
)

import jaxheap as jh

METHODS = ("native", "scan")
DOUBLES = (np.float64, np.complex128)


def like(tree, seed):
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten([gaussian(x.shape, x.dtype, seed + i) for i, x in enumerate(leaves)])


def both_modes(function, *point):
    """A tangent and a cotangent, for fixed random directions."""
    cotangent = like(jax.eval_shape(function, *point), 20)

    def run(point, tangents):
        return jax.jvp(function, point, tangents)[1], jax.vjp(function, *point)[1](cotangent)

    return quick(run)(point, like(point, 10))


def assert_derivatives(function, oracle, *point, tolerance=SLOPE_TOLERANCE):
    """Forward mode against differences of `oracle`, and reverse mode against forward mode."""
    (tangent, bars), directions = both_modes(function, *point), like(point, 10)
    moved = lambda t: oracle(*(x + t * dx for x, dx in zip(point, directions, strict=True)))  # noqa: E731
    assert_close(tangent, slope(moved, np.float64(0), np.float64(1)), tolerance)
    cotangent = like(tangent, 20)
    size = pairing(*jax.tree.map(np.abs, (cotangent, tangent)))
    assert abs(pairing(bars, directions) - pairing(cotangent, tangent)) <= tolerance * size


def strong(m, n, dtype, *batch):
    return gaussian((*batch, m, n), dtype) + 2 * (m + n) ** 0.5 * np.eye(m, n, dtype=dtype)


@pytest.mark.parametrize(
    ("method", "name", "shape", "dtype", "p"),
    cases(
        [
            *(("native", name, (6, 3), DOUBLES[i % 2], 1) for i, name in enumerate(CHANGES)),
            ("native", "update", (3, 4), np.complex128, 2),
            ("native", "insert col", (7, 3), np.float64, 3),
        ],
        covering(METHODS, CHANGES, [(6, 3), (4, 3), (3, 5)], DOUBLES, (1, 2)),
    ),
)
def test_reduced_factors_move_as_if_factorised_afresh(method, name, shape, dtype, p):
    change = Change(name, p, 0 if name == "update" else -p - (name == "delete col"))

    def updated(a, *operands):
        return tuple(change.factors(*jh.qr(a, method=method), *operands, method=method))

    def afresh(a, *operands):
        return positive_qr(change.matrix(a, *operands))

    point = strong(*shape, dtype), *change.operands(*shape, dtype)
    if jax.eval_shape(updated, *point)[0].shape != afresh(*point)[0].shape:
        afresh = updated  # A square Q stays complete.
    assert_derivatives(updated, afresh, *point)


@pytest.mark.parametrize(
    ("method", "name", "dtype", "p"),
    cases(
        [("native", "update", np.complex128, 2)],
        covering(METHODS, CHANGES, DOUBLES, (1, 2)),
    ),
)
def test_the_extra_columns_of_a_complete_q_have_their_own_derivative(method, name, dtype, p):
    change = Change(name, p)

    def updated(a, *operands):
        return change.factors(*jh.qr(a, "complete"), *operands, method=method)

    assert_derivatives(updated, updated, strong(7, 3, dtype), *change.operands(7, 3, dtype))


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_smooth_where_u_is_zero_or_in_the_span_of_q(mode):
    a, v = strong(6, 3, np.float64), gaussian((3, 1), seed=1)
    factors, u = np.linalg.qr(a, mode), np.stack([0 * a[:, :1], a @ v / 9])

    def invariants(q, r):
        extra = q[..., 3:] @ dagger(q[..., 3:]) if mode == "complete" else None
        return q[..., :3] @ r[..., :3, :], r[..., :3, :], extra

    def afresh(u):
        q, r = np.linalg.qr(a + u @ v.T, mode)
        return invariants(q, r)[0], positive_qr(a + u @ v.T)[1], invariants(q, r)[2]

    assert_derivatives(lambda u: invariants(*jh.qr_update(*factors, u, v)), afresh, u)


@pytest.mark.parametrize(
    ("method", "dtype", "batch", "n", "k"),
    cases(
        [
            ("native", np.float64, 1, 13, 1),
            ("native", np.complex128, 1, 9, 3),
            ("native", np.complex128, 9, 4, 2),
            ("native", np.float64, 2, 3, 20),
        ],
        itertools.product(METHODS, DOUBLES, (1, 9), [5], (1, 3)),
    ),
)
def test_triangles(method, dtype, batch, n, k):
    """The diagonal has phases, and the directions fill the square."""

    def updated(r, rows):
        return jh.r_update(r, rows, method=method), jh.r_downdate(r, rows, method=method)

    def afresh(r, rows):
        grams = dagger(np.triu(r)) @ np.triu(r), dagger(rows) @ rows
        return tuple(np.linalg.cholesky(grams[0] + s * grams[1], upper=True) for s in (1, -1))

    r = strong(n, n, dtype, batch) * np.sign(gaussian((batch, n, 1), dtype, 2))
    assert_derivatives(updated, afresh, r, gaussian((batch, k, n), dtype, 1) / k**0.5)


def chain(rows, decay, method, size=1):
    """The R of the rows, which come `size` at a time while the earlier ones fade."""
    n = rows.shape[-1]
    step = lambda r, rows: (jh.r_update(decay * r, rows, method=method), None)  # noqa: E731
    return lax.scan(step, jnp.zeros_like(rows, shape=(n, n)), rows.reshape(-1, size, n))[0]


def faded(rows, decay, size=1):
    return rows * decay ** (np.arange(len(rows))[::-1, None] // size)


def singular_streams(steps, n, dtype):
    """Rows that never reach full rank, and then the same with a last few that do."""
    a = gaussian((steps, n), dtype)
    streams = [0 * a, a * (np.arange(n) % 2), a[:, np.arange(n) // 2], a[:1] + 0 * a]
    streams += [a[:, :2] @ gaussian((2, n), dtype, 1), a * (np.arange(steps) >= steps - 2)[:, None]]
    return np.array(streams, dtype), np.array(
        [np.vstack([x[n + 2 :], a[: n + 2]]) for x in streams]
    )


@pytest.mark.parametrize(
    ("method", "dtype", "n", "size"),
    cases(
        [
            ("native", np.float32, 5, 1),
            ("native", np.complex128, 5, 2),
            ("native", np.float64, 21, 1),
            ("native", np.float64, 4, 20),
            ("scan", np.float64, 5, 1),
        ],
        itertools.product(METHODS, DTYPES, (5, 21), (1, 2)),
    ),
)
def test_chains_from_a_zero_triangle(method, dtype, n, size):
    """RᴴR is exact at any rank, and R itself as soon as the rank is full."""
    singular, recovering = singular_streams(60, n, dtype)
    rows, decay = np.concatenate([singular, recovering]), np.finfo(dtype).dtype.type(0.99)

    def outputs(r):
        return dagger(r) @ r, r[len(singular) :]

    def by_updates(rows, decay):
        run = partial(chain, decay=decay, method=method, size=size)
        return outputs(lax.map(run, rows) if n > 8 else jax.vmap(run)(rows))

    def afresh(rows, decay):
        a = jax.vmap(partial(faded, decay=decay, size=size))(rows)
        return dagger(a) @ a, jh.qr(a[len(singular) :], "r")

    found, expected = (both_modes(f, rows, decay) for f in (by_updates, afresh))
    assert_close(found, expected, 2048 * eps(dtype))


@pytest.mark.parametrize("name", ["triangle", "update", "insert row"])
def test_a_singular_r_from_qr_keeps_its_exact_gram_derivative(name):
    # The factors of a tall matrix cannot say how a column that is zero leaves the span of Q.
    m = 4 if name == "update" else 6
    a = singular_streams(6, 4, np.float64)[0][:, -m:]
    change = Change("insert row" if name == "triangle" else name)

    def by_updates(a, *operands):
        q, r = jh.qr(a)
        r = jh.r_update(r, *operands) if name == "triangle" else change.factors(q, r, *operands).R
        return r.mT @ r

    def gram(a, *operands):
        return change.matrix(a, *operands).mT @ change.matrix(a, *operands)

    assert_derivatives(by_updates, gram, a, *change.operands(m, 4, np.float64, [len(a)]))


def test_an_ill_conditioned_triangle_keeps_its_true_derivative():
    u, _, vh = np.linalg.svd(gaussian((40, 6)), full_matrices=False)
    rows = u * [1, 1, 1, 1, 1, 1e-5] @ vh

    def gradient(factor, dtype):
        return quick(jax.grad(lambda x: jnp.log(jnp.diag(factor(x))).sum()))(rows.astype(dtype))

    found = gradient(partial(chain, decay=1, method="auto"), np.float32)
    assert_close(found, np.linalg.pinv(rows).T, 8 * 1e5 * eps(np.float32))


def cubes(factors):
    return sum((x**3).real.sum() for x in jax.tree.leaves(factors))


SECOND_ORDER = {
    "r_update": (lambda a: jh.r_update(jh.qr(a[:4], "r"), a[4:]), lambda a: jh.qr(a, "r")),
    "r_downdate": (lambda a: jh.r_downdate(jh.qr(a, "r"), a[4:]), lambda a: jh.qr(a[:4], "r")),
    "chain": (partial(chain, decay=1, method="auto"), lambda a: jh.qr(a, "r")),
    "qr_delete": (lambda a: jh.qr_delete(*jh.qr(a), -1), lambda a: jh.qr(a[:-1])),
    "qr_update": (
        lambda a: jh.qr_update(*jh.qr(a), a[:, 0], a[1] / 9),
        lambda a: jh.qr(a + jnp.outer(a[:, 0], a[1].conj() / 9)),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype", "outer", "inner"),
    cases(
        [
            ("r_update", np.complex128, "jacfwd", "jacrev"),
            ("r_downdate", np.float64, "jacrev", "jacfwd"),
            ("qr_update", np.float64, "jacfwd", "jacrev"),
        ],
        covering(SECOND_ORDER, DOUBLES, ("jacfwd", "jacrev"), ("jacfwd", "jacrev")),
    ),
)
def test_second_order(name, dtype, outer, inner):
    a, directions = strong(6, 3, dtype), gaussian((6, 3, 2), dtype, 1)

    def hessian(function):
        loss = lambda t: cubes(function(a + directions @ t.astype(dtype)))  # noqa: E731
        return quick(getattr(jax, outer)(getattr(jax, inner)(loss)))(np.zeros(2))

    assert_close(*map(hessian, SECOND_ORDER[name]), 1024 * eps(dtype))


@pytest.mark.exhaustive
def test_second_order_in_the_extra_columns():
    a, directions = gaussian((2, 4, 2), seed=1)
    q, r = np.linalg.qr(strong(4, 2, np.float64), "complete")
    gradient = jax.grad(lambda x: cubes(jh.qr_update(q, r, x[:, 0], x[:2, 1])))
    found = quick(lambda x: jax.jvp(gradient, (x,), (directions,))[1])(a)
    assert_close(found, slope(quick(gradient), a, directions), SLOPE_TOLERANCE)
