"""Valid input makes no NaN on the way: `jax.debug_nans` sees every step under `disable_jit`."""

from functools import partial

import jax
import numpy as np
import pytest
from support import cases, make_mesh, near_identity, positive_qr, with_gradient

import jaxheap as jh

A = near_identity(1, 4, 3)[0]
Q, R = positive_qr(A)
B, X = A[:, 0] + np.arange(4.0), A[0]


def factorized(a, b, **options):
    f = jh.factorize(a, **options)
    return f.r, f.solve(b), f.solve(b, damping=0.5), f.apply_q(b), f.apply_qh(b)


def layer(u, **options):
    made = jh.nn.Unitary.from_matrix(u, **options)
    return made.matrix(), made.adjoint(made(u[0]))


def random_layer(x, **options):
    return jh.nn.Unitary.init(jax.random.key(0), 3, dtype=x.dtype, **options)(x)


def at_traced_index(function):
    return lambda *arrays: jax.vmap(lambda k: function(*arrays, k))(np.arange(2))


CALLS = {
    "qr_insert_rcond": (partial(jh.qr_insert, k=1, which="col", rcond=1e-6), Q, R, B),
    "from_matrix": (layer, Q[:, :2]),
    "from_matrix_square": (partial(layer, determinant=-1), np.eye(2)[::-1]),
    "from_matrix_angles": (partial(layer, parametrization="angles"), Q + 0j),
    "init": (random_layer, X),
    "init_angles": (partial(random_layer, parametrization="angles"), X + 0j),
    "qr": (jh.qr, A),
    "qr_singular": (partial(jh.qr, mode="complete"), A * [1, 0, 1]),
    "qr_kind": (partial(jh.qr, mode="complete", kind="G", path="tree"), A + 0j),
    "qr_pivoting": (partial(jh.qr, pivoting=True), A),
    "qr_scan": (partial(jh.qr, method="scan"), A * [1, 0, 1]),
    "qr_analytic": (partial(jh.qr, method="analytic"), A * [1, 0, 1]),
    "qr_householder": (partial(jh.qr, mode="complete", method="householder"), A * [1, 0, 1]),
    "ql": (partial(jh.ql, mode="l"), A),
    "lq": (jh.lq, A),
    "rq": (jh.rq, A),
    "scipy_qr": (partial(jh.scipy.linalg.qr, mode="r"), A),
    "solve_triangular": (partial(jh.solve_triangular, lower=True, unit_diagonal=True), R, X),
    "tsqr": (lambda a: jh.tsqr(a, mesh=make_mesh((2,), "auto"), axis_name="x"), A),
    "solve": (jh.solve, A[:3], X),
    "lstsq": (jh.lstsq, A, B),
    "lstsq_wide": (jh.lstsq, A.T, X),
    "lstsq_scan": (partial(jh.lstsq, method="scan"), A, B),
    "lstsq_householder": (partial(jh.lstsq, method="householder", damping=0.5), A, B),
    "lstsq_pivoting": (partial(jh.lstsq, pivoting=True), A * [1, 0, 1], B),
    "lstsq_very_tall": (jh.lstsq, np.tile(A[:, :2], (600, 1)), np.tile(B, 600)),
    "factorize": (factorized, A, B),
    "factorize_pivoting": (partial(factorized, pivoting=True), A * [1, 0, 1], B),
    "qr_update": (jh.qr_update, Q, R, B, X),
    "qr_insert": (at_traced_index(jh.qr_insert), Q, R, X),
    "qr_delete": (at_traced_index(jh.qr_delete), Q, R),
    "r_update": (jh.r_update, 0 * R, A[:2]),
    "r_downdate": (jh.r_downdate, R, X / 2),
    "r_downdate_scan": (partial(jh.r_downdate, method="scan"), R, X / 2),
    "rotation": (jh.rotation, X * [0, 0, 1], X * [0, 1, 1]),
    "heap_transform": (jh.heap_transform, B * [0, 0, 1, 1], B),
    "heap_matrix": (jh.heap_matrix, B * [0, 0, 1, 1]),
    "heap_angles": (jh.heap_angles, B * [0, 0, 1, 1]),
    "angle_transform": (jh.angle_transform, X, B),
}


@pytest.mark.parametrize(
    ("name", "derivative"),
    cases(
        [("qr_insert_rcond", False), ("from_matrix", False)],
        [(name, derivative) for name in CALLS for derivative in (False, True)],
    ),
)
def test_no_step_makes_a_nan(name, derivative):
    function, *arguments = CALLS[name]

    def floats(*arguments):
        return [x for x in jax.tree.leaves(function(*arguments)) if x.dtype.kind in "fc"]

    with jax.debug_nans(True), jax.disable_jit():
        results = (with_gradient(floats) if derivative else floats)(*arguments)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))
