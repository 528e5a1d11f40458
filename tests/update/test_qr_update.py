"""`qr_update`, `qr_insert` and `qr_delete` against SciPy, LAPACK's ratios, and drift."""

import contextlib
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from support import (
    DTYPES,
    MODIFICATIONS,
    THRESHOLD,
    Modification,
    assert_close,
    assert_triangle,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    hard_matrices,
    lapack_factors,
    littered,
    needs_native,
    optimised,
    orthogonality_ratios,
    positive_qr,
    quick,
)

import jaxheap as jh

METHODS = ("native", "scan")
SHAPES = ((7, 4, "reduced"), (7, 4, "complete"), (5, 4, "reduced"), (4, 4, "reduced"))
SHAPES += ((3, 6, "reduced"), (45, 19, "reduced"), (22, 19, "complete"))
# Rotations serve a rank p > 2 only if R has at least 16p rows and columns.
LARGE = ((55, 48, "reduced"), (52, 48, "complete"), (48, 53, "reduced"))


def assert_factorises(a, q, r, tolerance):
    assert_triangle(r)
    assert_close(q @ r, a, tolerance)
    assert np.abs(dagger(q) @ q - np.eye(q.shape[-1])).max(initial=0) <= tolerance


def check_every_position(method, name, shape, dtype, p, *, afresh):
    m, n, mode = shape
    a = gaussian((m, n), dtype)
    (q, r), operands = lapack_factors(a, mode), Modification(name, p).operands(m, n, dtype)
    for k in Modification(name, p).positions(m, n):
        modification = Modification(name, p, k)
        assert modification.factorises_afresh(q, r, *operands, method=method) == afresh
        new_q, new_r = map(
            np.asarray, modification.factors(q, littered(r), *operands, method=method)
        )
        scipy_q, scipy_r = modification.by_scipy(q, r, *operands)
        assert (new_q.shape, new_r.shape, new_r.dtype) == (scipy_q.shape, scipy_r.shape, dtype)
        modified, tolerance = modification.matrix(a, *operands), 2 * (m + n) * eps(dtype)
        assert_factorises(modified, new_q, new_r, tolerance)
        rank = min(modified.shape)
        if rank:
            tolerance *= np.linalg.cond(modified[:, :rank])
            assert_close((new_q[:, :rank], new_r), (scipy_q[:, :rank], scipy_r), tolerance)


@pytest.mark.parametrize(
    ("method", "name", "shape", "dtype", "p"),
    cases(
        [
            *(("native", *row) for row in covering(MODIFICATIONS, SHAPES, DTYPES, (1, 2))),
            *(("native", *row, 3) for row in covering(MODIFICATIONS, LARGE, DTYPES[::3])),
            *(
                ("scan", *row)
                for row in zip(MODIFICATIONS, SHAPES, DTYPES * 2, (2, 2, 2, 1, 2), strict=False)
            ),
            ("scan", "update", LARGE[0], np.float64, 3),
        ],
        [
            *covering(METHODS, MODIFICATIONS, SHAPES, DTYPES, (1, 2), strength=3),
            *covering(METHODS, MODIFICATIONS, LARGE, DTYPES, [3], strength=3),
        ],
    ),
)
def test_rotated_factors_agree_with_scipy_at_every_position(method, name, shape, dtype, p):
    check_every_position(method, name, shape, dtype, p, afresh=False)


@pytest.mark.parametrize(
    ("method", "name", "shape", "dtype"),
    cases(
        covering(["native"], MODIFICATIONS, SHAPES[:2], DTYPES[::3]),
        covering(METHODS, MODIFICATIONS, SHAPES, DTYPES),
    ),
)
def test_a_high_rank_is_factorised_afresh_and_agrees_with_scipy(method, name, shape, dtype):
    check_every_position(method, name, shape, dtype, 3, afresh=True)


@pytest.mark.parametrize(
    ("method", "name", "shape", "dtype", "p"),
    cases(
        [
            *(("native", *row, 2) for row in covering(MODIFICATIONS, SHAPES[:2], DTYPES[::3])),
            ("native", "update", SHAPES[5], np.complex64, 2),
            ("scan", "insert col", SHAPES[0], np.float32, 2),
        ],
        covering(METHODS, MODIFICATIONS, SHAPES, DTYPES, (1, 2)),
    ),
)
def test_lapack_ratios_on_hard_matrices(method, name, shape, dtype, p):
    """The operands come from the matrix itself, so they lie in Q's span or lower the rank."""
    (m, n, mode), modification = shape, Modification(name, p)
    names, a = hard_matrices(m, n, dtype)
    a = a / 8  # Leave room for what is added.
    operands = {
        "update": [a[..., :p], np.broadcast_to(-np.eye(n, p, dtype=dtype), (len(a), n, p))],
        "insert row": [a[:, -p:]],
        "insert col": [a[..., -p:]],
    }.get(name, [])
    update = optimised(partial(modification.factors, method=method))
    q, r = map(np.asarray, update(*jh.qr(a, mode), *operands))
    assert_triangle(r)
    # What is taken away leaves its rounding error behind, so it counts in a column's size.
    modified, info = double(modification.matrix(a, *operands)), np.finfo(dtype)
    size = np.abs(double(a) if name in ("update", "delete row") else modified).max(1, keepdims=True)
    size = np.maximum(size, info.tiny / info.eps)
    residuals = np.abs(modified / size - double(q) @ (double(r) / size)).max((1, 2))
    for ratios in (residuals / (m * info.eps), orthogonality_ratios(q)):
        assert not (bad := ~(ratios < THRESHOLD)).any(), names[bad]


@pytest.mark.parametrize("method", cases([(x,) for x in METHODS]))
def test_u_in_the_span_of_q(method):
    q, r, u, v = np.eye(4)[:, 2:], np.eye(2), np.array([0.0, 0, 0, -1]), np.array([1.0, 2])
    factors = jh.qr_update(q, r, u, v, method=method)
    assert_factorises(q @ r + np.outer(u, v), *map(np.asarray, factors), 4 * eps(float))


def test_factors_grow_from_nothing_and_shrink_to_nothing():
    a = gaussian((3, 2))
    q, r = jh.qr_insert(np.zeros((3, 0)), np.zeros((0, 0)), a, 0, "col")
    assert_close((q, r), positive_qr(a), 16 * eps(float))
    assert [x.shape for x in jh.qr_delete(q, r, 0, 2, "col")] == [(3, 0), (0, 0)]
    q, r = jh.qr_delete(q, r, 0, 3)
    assert (q.shape, r.shape) == ((0, 0), (0, 2))
    assert_factorises(a, *map(np.asarray, jh.qr_insert(q, r, a, 0)), 16 * eps(float))


def test_positions_may_be_traced_or_differ_along_the_batch():
    a, ks = gaussian((5, 3)), np.array([0, 3, -2, -5, 4, -1, -6, 5])
    q, r = positive_qr(a)
    expected = [positive_qr(Modification("delete row", 2, k).matrix(a))[1] for k in ks[:4]]
    assert_close(jh.qr_delete(q, r, ks[:4], 2).R, np.array(expected), 64 * eps(float))
    traced = quick(lambda k: jh.qr_delete(q, r, k, 2))(ks)
    assert_close(traced.R[:4], np.array(expected), 64 * eps(float))
    assert all(np.isnan(x[4:]).all() for x in traced)


def test_rcond_refuses_the_columns_that_scipy_refuses():
    q, r = positive_qr(gaussian((5, 2)))
    outside = np.linalg.svd(q)[0][:, 2]
    for size, refused in [(1.9e-3, True), (2.1e-3, False)]:
        u = 7 * (q[:, 0] + size * outside)
        with pytest.raises(np.linalg.LinAlgError) if refused else contextlib.nullcontext():
            scipy.linalg.qr_insert(q, r, u, 0, "col", 1e-3)
        assert np.isnan(jh.qr_insert(q, r, u, 0, "col", 1e-3).R).all() == refused


STEPS = 40_000


@pytest.mark.parametrize(
    ("method", "mode"),
    cases(
        [("native", "reduced"), ("native", "complete")],
        itertools.product(METHODS, ("reduced", "complete")),
    ),
)
def test_a_sliding_window_keeps_its_factors(method, mode):
    rows, window = gaussian((STEPS // 2, 4), np.float32), 12

    def slide(factors, row):
        factors = jh.qr_insert(*factors, row, window, method=method)
        return jh.qr_delete(*factors, 0, method=method), None

    q, r = optimised(partial(lax.scan, slide))(jh.qr(rows[:window], mode), rows[window:])[0]
    assert_factorises(rows[-window:], double(q), double(r), 2 * STEPS**0.5 * eps(np.float32))


@needs_native
def test_large_factors_alone_agree_with_those_in_a_batch():
    a, modification = gaussian((2, 300, 48)), Modification("update", 3)
    operands = modification.operands(300, 48, float, (2,))
    q, r = modification.factors(*positive_qr(a), *operands)
    assert_factorises(
        modification.matrix(a, *operands), np.asarray(q), np.asarray(r), 64 * eps(float)
    )
    alone = modification.factors(*(x[1] for x in (*positive_qr(a), *operands)))
    assert (q[1] == alone.Q).all() and (r[1] == alone.R).all()


def test_half_precision_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        half = jh.qr_update(*[jnp.eye(2, dtype=jnp.bfloat16)] * 4)
    assert half.R.dtype == jnp.bfloat16 and (2 * jnp.eye(2) == half.R).all()


Q, R, U, V = np.eye(4, 3), np.eye(3), np.ones(4), np.ones(3)
MISTAKES = [
    (ValueError, r"q and r must .* got \(4, 3\) and \(2, 3\)", lambda: jh.qr_delete(Q, R[:2], 0)),
    (ValueError, r"got \(4, 2\) and \(2, 3\)", lambda: jh.qr_update(Q[:, :2], R[:2], U, V)),
    (ValueError, r"q must have shape \(\.\.\., m, n\)", lambda: jh.qr_update(U, R, U, V)),
    (ValueError, r"u must have shape \(4,\) .* got \(3,\)", lambda: jh.qr_update(Q, R, V, V)),
    (ValueError, r"v must .* pass v\[\.\.\., None\]", lambda: jh.qr_update(Q, R, U, [V, V])),
    (ValueError, "as many columns .* got 3 and 1", lambda: jh.qr_update(Q, R, Q, V)),
    (ValueError, "batch axes must broadcast", lambda: jh.qr_update([Q] * 2, [R] * 3, U, V)),
    (ValueError, r"u must have shape \(3,\) or \(\.\.\., p, 3\)", lambda: jh.qr_insert(Q, R, U, 0)),
    (ValueError, "k must be from -4 to 4, .* 4 rows; got 5", lambda: jh.qr_insert(Q, R, V, 5)),
    (ValueError, "from -3 to 3, .* 3 columns; got -4", lambda: jh.qr_insert(Q, R, U, -4, "col")),
    (ValueError, "which must be one of 'row', 'col'", lambda: jh.qr_insert(Q, R, U, 0, "column")),
    (ValueError, "rcond must be", lambda: jh.qr_insert(Q, R, U, 0, "col", -1.0)),
    (ValueError, "from -4 to 3, to delete 1 of 4 rows; got 4", lambda: jh.qr_delete(Q, R, 4)),
    (ValueError, "from -4 to -2 or from 0 to 2, .* got -1", lambda: jh.qr_delete(Q, R, -1, 2)),
    (ValueError, "got 4294967296", lambda: jh.qr_delete(Q, R, 2**32)),
    (ValueError, "p must be from 1 to .* 4; got 0", lambda: jh.qr_delete(Q, R, 0, 0)),
    (TypeError, "k must be an integer; got 1.0", lambda: jh.qr_delete(Q, R, 1.0)),
    (TypeError, "p must be an integer; got 'col'", lambda: jh.qr_delete(Q, R, 0, "col")),
    (TypeError, "not traced", lambda: jax.jit(partial(jh.qr_delete, Q, R, 0))(1)),
]


@pytest.mark.parametrize(("error", "message", "call"), MISTAKES)
def test_mistakes_are_named(error, message, call):
    with pytest.raises(error, match=message):
        call()
