"""The derivatives of `qr_update`, `qr_insert` and `qr_delete` are those of factorising afresh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import (
    MODIFICATIONS,
    SLOPE_TOLERANCE,
    Modification,
    assert_close,
    assert_derivatives,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    heavy_diagonal,
    positive_qr,
    quick,
    singular_streams,
    slope,
)

import jaxheap as jh

METHODS = ("native", "scan")
DOUBLES = (np.float64, np.complex128)


@pytest.mark.parametrize(
    ("method", "name", "shape", "dtype", "p"),
    cases(
        [
            *(("native", name, (6, 3), DOUBLES[i % 2], 1) for i, name in enumerate(MODIFICATIONS)),
            ("native", "update", (3, 4), np.complex128, 2),
            ("native", "insert col", (7, 3), np.float64, 3),
        ],
        covering(METHODS, MODIFICATIONS, [(6, 3), (4, 3), (3, 5)], DOUBLES, (1, 2)),
    ),
)
def test_reduced_factors_move_as_if_factorised_afresh(method, name, shape, dtype, p):
    modification = Modification(name, p, 0 if name == "update" else -p - (name == "delete col"))

    def updated(a, *operands):
        return tuple(modification.factors(*jh.qr(a, method=method), *operands, method=method))

    def afresh(a, *operands):
        return positive_qr(modification.matrix(a, *operands))

    point = heavy_diagonal(*shape, dtype), *modification.operands(*shape, dtype)
    if jax.eval_shape(updated, *point)[0].shape != afresh(*point)[0].shape:
        afresh = updated  # A square Q stays complete.
    assert_derivatives(updated, afresh, *point)


@pytest.mark.parametrize(
    ("method", "name", "dtype", "p"),
    cases(
        [("native", "update", np.complex128, 2)],
        covering(METHODS, MODIFICATIONS, DOUBLES, (1, 2)),
    ),
)
def test_the_extra_columns_of_a_complete_q_have_their_own_derivative(method, name, dtype, p):
    modification = Modification(name, p)

    def updated(a, *operands):
        return modification.factors(*jh.qr(a, "complete"), *operands, method=method)

    assert_derivatives(
        updated, updated, heavy_diagonal(7, 3, dtype), *modification.operands(7, 3, dtype)
    )


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_smooth_where_u_is_zero_or_in_the_span_of_q(mode):
    a, v = heavy_diagonal(6, 3, np.float64), gaussian((3, 1), seed=1)
    factors, u = np.linalg.qr(a, mode), np.stack([0 * a[:, :1], a @ v / 9])

    def invariants(q, r):
        extra = q[..., 3:] @ dagger(q[..., 3:]) if mode == "complete" else None
        return q[..., :3] @ r[..., :3, :], r[..., :3, :], extra

    def afresh(u):
        q, r = np.linalg.qr(a + u @ v.T, mode)
        return invariants(q, r)[0], positive_qr(a + u @ v.T)[1], invariants(q, r)[2]

    assert_derivatives(lambda u: invariants(*jh.qr_update(*factors, u, v)), afresh, u)


def chain(rows, decay, method, size=1):
    """The R of the rows, which come `size` at a time while the earlier ones fade."""
    n = rows.shape[-1]
    step = lambda r, rows: (jh.r_update(decay * r, rows, method=method), None)  # noqa: E731
    return lax.scan(step, jnp.zeros_like(rows, shape=(n, n)), rows.reshape(-1, size, n))[0]


@pytest.mark.parametrize("name", ["r_update", "update", "insert row"])
def test_a_singular_r_from_qr_keeps_its_exact_gram_derivative(name):
    # The factors of a tall matrix cannot say how a column that is zero leaves the span of Q.
    m = 4 if name == "update" else 6
    a = singular_streams(6, 4, np.float64)[0][:, -m:]
    modification = Modification("insert row" if name == "r_update" else name)

    def by_updates(a, *operands):
        q, r = jh.qr(a)
        r = (
            jh.r_update(r, *operands)
            if name == "r_update"
            else modification.factors(q, r, *operands).R
        )
        return r.mT @ r

    def gram(a, *operands):
        return modification.matrix(a, *operands).mT @ modification.matrix(a, *operands)

    assert_derivatives(by_updates, gram, a, *modification.operands(m, 4, np.float64, [len(a)]))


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
    a, directions = heavy_diagonal(6, 3, dtype), gaussian((6, 3, 2), dtype, 1)

    def hessian(function):
        loss = lambda t: cubes(function(a + directions @ t.astype(dtype)))  # noqa: E731
        return quick(getattr(jax, outer)(getattr(jax, inner)(loss)))(np.zeros(2))

    assert_close(*map(hessian, SECOND_ORDER[name]), 1024 * eps(dtype))


@pytest.mark.exhaustive
def test_second_order_in_the_extra_columns():
    a, directions = gaussian((2, 4, 2), seed=1)
    q, r = np.linalg.qr(heavy_diagonal(4, 2, np.float64), "complete")
    gradient = jax.grad(lambda x: cubes(jh.qr_update(q, r, x[:, 0], x[:2, 1])))
    found = quick(lambda x: jax.jvp(gradient, (x,), (directions,))[1])(a)
    assert_close(found, slope(quick(gradient), a, directions), SLOPE_TOLERANCE)
