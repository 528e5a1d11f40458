"""The derivatives of `qr_update`, `qr_insert` and `qr_delete` are those of factorising afresh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    MODIFICATIONS,
    REAL,
    SLOPE_TOLERANCE,
    Modification,
    assert_close,
    assert_derivatives,
    cases,
    covering,
    cubes,
    dagger,
    eps,
    gaussian,
    heavy_diagonal,
    hessian_along,
    positive_qr,
    quick,
    signed_lapack_qr,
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
            ("native", "insert col", (55, 48), np.float64, 3),
            ("native", "delete col", (4, 4), np.float64, 1),
        ],
        [
            *covering(METHODS, MODIFICATIONS, [(6, 3), (4, 3), (4, 4), (3, 5)], DOUBLES, (1, 2)),
            *covering(["native"], MODIFICATIONS, [(55, 48)], DOUBLES, [3]),
        ],
    ),
)
def test_derivatives_are_those_of_lapacks_qr_of_the_new_matrix(method, name, shape, dtype, p):
    """A square Q stays complete. Of its extra columns the matrix determines only the span."""
    modification = Modification(name, p, 0 if name == "update" else -p - (name == "delete col"))
    a, operands = heavy_diagonal(*shape, dtype), modification.operands(*shape, dtype)
    assert not modification.factorises_afresh(*positive_qr(a), *operands, method=method)
    k = min(modification.matrix(a, *operands).shape)

    def updated(a, *operands):
        q, r = modification.factors(*jh.qr(a, method=method), *operands, method=method)
        return q[:, :k], r, q[:, k:] @ dagger(q[:, k:])

    def by_lapack(a, *operands):
        q, r = positive_qr(modification.matrix(a, *operands))
        extra = len(q) - k if shape[0] <= shape[1] else 0
        projector = np.eye(len(q)) - q @ dagger(q)
        return q, np.pad(r, ((0, extra), (0, 0))), projector * (extra > 0)

    assert_derivatives(updated, by_lapack, a, *operands)


def test_a_high_rank_has_the_derivative_of_lapacks_qr_too():
    modification = Modification("insert col", 3, -3)
    a, (u,) = heavy_diagonal(7, 3, REAL), modification.operands(7, 3, REAL)
    assert modification.factorises_afresh(*positive_qr(a), u)
    assert_derivatives(
        lambda a, u: tuple(modification.factors(*jh.qr(a), u)),
        lambda a, u: positive_qr(modification.matrix(a, u)),
        a,
        u,
    )


@pytest.mark.parametrize(
    ("method", "name", "dtype", "p"),
    cases(
        [("native", "update", np.complex128, 2)],
        covering(METHODS, MODIFICATIONS, DOUBLES, (1, 2)),
    ),
)
def test_the_extra_columns_of_a_complete_q_have_their_own_derivative(method, name, dtype, p):
    """The rotations alone define them, so the oracle is differences of the values."""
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


@pytest.mark.parametrize("name", ["update", "insert row"])
def test_a_singular_r_from_qr_keeps_its_exact_gram_derivative(name):
    # The factors of a tall matrix cannot say how a column that is zero leaves the span of Q.
    m, modification = 4 if name == "update" else 6, Modification(name)
    a = singular_streams(6, 4, np.float64)[0][:, -m:]

    def by_update(a, *operands):
        r = modification.factors(*jh.qr(a), *operands).R
        return r.mT @ r

    def gram(a, *operands):
        return modification.matrix(a, *operands).mT @ modification.matrix(a, *operands)

    assert_derivatives(by_update, gram, a, *modification.operands(m, 4, np.float64, [len(a)]))


# Each function, and the same by LAPACK.
SECOND_ORDER = {
    "qr_delete": (lambda a: jh.qr_delete(*jh.qr(a), -1), lambda a: signed_lapack_qr(a[:-1])),
    "qr_update": (
        lambda a: jh.qr_update(*jh.qr(a), a[:, 0], a[1] / 9),
        lambda a: signed_lapack_qr(a + jnp.outer(a[:, 0], a[1].conj() / 9)),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype", "outer", "inner"),
    cases(
        [("qr_update", np.float64, "jacfwd", "jacrev")],
        covering(SECOND_ORDER, DOUBLES, ("jacfwd", "jacrev"), ("jacfwd", "jacrev")),
    ),
)
def test_second_order(name, dtype, outer, inner):
    a = heavy_diagonal(6, 3, dtype)
    found, expected = (hessian_along(f, a, outer, inner) for f in SECOND_ORDER[name])
    assert_close(found, expected, 16 * np.linalg.cond(a) ** 2 * eps(dtype))


def test_second_order_in_the_extra_columns():
    a, directions = gaussian((2, 4, 2), seed=1)
    q, r = np.linalg.qr(heavy_diagonal(4, 2, np.float64), "complete")
    gradient = jax.grad(lambda x: cubes(jh.qr_update(q, r, x[:, 0], x[:2, 1])))
    found = quick(lambda x: jax.jvp(gradient, (x,), (directions,))[1])(a)
    assert_close(found, slope(quick(gradient), a, directions), SLOPE_TOLERANCE)
