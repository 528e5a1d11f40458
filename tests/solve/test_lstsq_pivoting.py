"""Solvers with column pivoting: the rank, and minimum-norm solutions."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits
from support import (
    COMPLEX,
    DTYPES,
    REAL,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    double,
    eps,
    gaussian,
    in_order,
    low_rank,
    needs_native,
    optimised,
    pairing,
    quick,
    singular_matrices,
    slope,
)

import jaxheap as jh

ALL_METHODS = ("native", "analytic", "scan")
NATIVE_FIRST = cases([("native",)], [("analytic",), ("scan",)])


@pytest.mark.parametrize("method", NATIVE_FIRST)
def test_known_minimum_norm_solutions(method):
    a, b = np.array([[1.0, 2, 3], [2, 4, 6], [1, 1, 1], [3, 5, 7]]), np.arange(1.0, 5)
    # Powell and Reid's weights, in every order of the rows.
    w = 1e17
    stiff = np.array(list(itertools.permutations([[0, 2, 1], [w, w, 0], [w, 0, w], [0, 1, 1]])))

    @quick
    def run(a, b, stiff):
        options = {"pivoting": True, "method": method}
        x = jh.lstsq(stiff, stiff.sum(axis=2, keepdims=True), rtol=0, **options)
        return jh.lstsq(a, b, **options), x

    x, ones = run(a, b, stiff)
    assert_close(x, np.array([3.095238, 0.880952, -1.333333]), 1e-6)
    assert_close(ones, np.ones((24, 3, 1)), 10 * eps(REAL))


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",)]))
def test_stiff_weights_in_any_order(method):
    rng = np.random.default_rng(0)
    # Heavy rows with a light entry spoil the light rows above them, unless they come first.
    weights = 10.0 ** rng.choice([0, 8, 16], (200, 9, 1), p=[0.7, 0.2, 0.1])
    base = rng.integers(1, 9, (200, 9, 5)) * ((weights == 1) | (rng.random((200, 9, 5)) < 0.6))
    a = (base * weights)[np.linalg.cond(base) < 30]
    solve = optimised(partial(jh.lstsq, pivoting=True, rtol=0, method=method))
    x = solve(a, a.sum(axis=2, keepdims=True))
    assert len(a) > 100
    # The error follows the condition number without the weights.
    assert_close(x, np.ones_like(x), 10 * 30 * eps(REAL))


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases([("native", np.float32), ("native", REAL)], [("analytic", np.float32), ("scan", REAL)]),
)
def test_regression_on_the_digits(method, dtype):
    pixels, labels = load_digits(return_X_y=True)
    a = np.column_stack([pixels, np.ones(len(pixels))])
    f = jh.factorize(a.astype(dtype), pivoting=True, method=method)
    x = jh.lstsq(a.astype(dtype), labels.astype(dtype), pivoting=True, method=method)
    values = np.linalg.svd(a, compute_uv=False)
    assert f.rank == 62
    expected = [np.linalg.pinv(a) @ labels] * 2
    assert_close([x, f.solve(labels.astype(dtype))], expected, values[0] / values[61] * eps(dtype))


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    cases(
        [
            ("native", (9, 5), np.complex64),
            ("native", (4, 7), COMPLEX),
            ("native", (90, 70), REAL),
        ],
        covering(ALL_METHODS, [(1, 1), (1, 3), (3, 1), (5, 5), (20, 9), (9, 20)], DTYPES),
    ),
)
def test_a_batch_of_mixed_ranks(method, shape, dtype):
    (m, n), k = shape, min(shape)
    ranks = sorted({*np.linspace(0, k, 7).astype(int), k - 1})
    wide = np.result_type(dtype, REAL)
    exact = np.array([low_rank(m, n, rank, wide, rank) for rank in ranks])
    a, b = exact.astype(dtype), gaussian((m, 2), dtype, 99)

    @quick
    def run(a, b):
        f = jh.factorize(a, pivoting=True, method=method)
        x = jh.lstsq(a, b, pivoting=True, method=method)
        alone = jh.lstsq(a[-1], b, pivoting=True, method=method)
        return f.rank, f.permutation, f.apply_q(f.r), f.apply_q(f.apply_qh(b)), f.solve(b), x, alone

    rank, p, product, restored, *solutions, alone = run(a, b)
    np.testing.assert_array_equal(rank, ranks)
    assert_close(product, in_order(a, p), 30 * eps(dtype))
    assert_close(restored, np.broadcast_to(b, restored.shape), 30 * eps(dtype))
    for i, rank in enumerate(ranks):
        values = np.linalg.svd(exact[i], compute_uv=False)
        tolerance = 30 * eps(dtype) * (values[0] / values[rank - 1] if rank else 0)
        found = [x[i] for x in solutions] + [alone] * int(rank == k)
        assert_close(found, [np.linalg.pinv(exact[i], 1e-10) @ b] * len(found), tolerance)


@pytest.mark.parametrize(
    ("method", "dtype", "count", "shape"),
    cases(
        [
            ("native", np.float32, 300, (5, 5)),
            ("native", np.complex64, 20, (300, 4)),
            ("native", np.float32, 2, (100_000, 3)),
            ("native", REAL, 5, (40, 40)),
        ],
        [
            (method, np.float32, *size)
            for method in ALL_METHODS
            for size in [(2000, (2, 2)), (300, (6, 20)), (20, (60, 60)), (2, (100_000, 3))]
        ],
    ),
)
def test_the_default_rtol_finds_the_rank(method, dtype, count, shape):
    a = singular_matrices(count, max(shape), min(shape), dtype)
    a = a.mT if shape[0] < shape[1] else a
    values = np.linalg.svd(double(a), compute_uv=False)
    expected = (values > 1e-11 * values[:, :1]).sum(axis=1)
    clear = expected == (values > 1e3 * eps(dtype) * values[:, :1] + 1e-11 * values[:, :1]).sum(
        axis=1
    )
    rank = np.asarray(optimised(lambda a: jh.factorize(a, pivoting=True, method=method).rank)(a))
    assert clear.mean() > 0.9
    assert np.flatnonzero((rank != expected) & clear).tolist() == []


def test_a_traced_rtol_that_is_not_allowed_gives_nan():
    a, b = gaussian((3, 4, 2)), gaussian(4, seed=1)

    @quick
    def run(rtol):
        options = {"pivoting": True, "rtol": rtol}
        return jh.lstsq(a, b, **options), jh.factorize(a, **options).solve(b)

    for x in run(np.array([np.nan, -1, 0])):
        assert np.isnan(x[:2]).all()
        assert_close(x[2], np.linalg.pinv(a[2]) @ b, 100 * eps(REAL))


def test_rtol_is_relative_to_the_first_pivot_and_may_be_traced():
    a = np.broadcast_to(np.diag([1e-30, 8, 0, 2, 4e-3]), (5, 5, 5))
    rtol = np.array([0, 1e-20, 1e-3, 0.25, 1])

    @quick
    def run(rtol):
        f = jh.factorize(a, pivoting=True, rtol=rtol)
        return f.rank, jh.lstsq(a, np.diag(a[0]), pivoting=True, rtol=rtol)

    rank, x = run(rtol)
    np.testing.assert_array_equal(rank, [4, 3, 2, 1, 0])
    assert_close(x, np.diag(a[0]) > 8 * rtol[:, None], 4 * eps(REAL))


@needs_native
def test_full_rank_loses_nothing_to_badly_scaled_columns():
    base, x = gaussian((20, 5), np.float32), gaussian(5, np.float32, 1)
    scales = np.float32(2.0) ** np.float32([0, 30, -30, 15, -15])
    found = jh.lstsq(base * scales, base @ x, pivoting=True, rtol=0)
    assert_close(found * scales, x, 30 * eps(np.float32))


@pytest.mark.parametrize(
    ("method", "shape", "rank", "dtype", "order"),
    cases(
        [("native", (6, 4), 2, COMPLEX, 1), ("native", (3, 5), 2, REAL, 1)],
        [
            (method, shape, rank, dtype, 2)
            for method, shape, rank, dtype in covering(
                ALL_METHODS, [(4, 4), (6, 4), (4, 6)], [1, 4], [REAL, COMPLEX]
            )
        ],
    ),
)
def test_derivatives_are_the_pseudo_inverses(method, shape, rank, dtype, order):
    m, n = shape
    point, direction = (gaussian((m + n, rank + 1), dtype, seed) for seed in (0, 1))
    weights = gaussian(n, dtype, 2)

    def system(point):
        return point[:m, :rank] @ point[m:, :rank].T, point[:m, rank]

    def ours(point):
        return jh.lstsq(*system(point), pivoting=True, method=method)

    def theirs(point):
        a, b = system(point)
        return jnp.linalg.pinv(a, rtol=1e-10) @ b

    def derivatives(solve):
        gradient = jax.grad(lambda point: pairing(solve(point), weights))
        last = gradient if order == 1 else lambda x: jax.jvp(gradient, (x,), (direction,))
        return quick(lambda x: (jax.jvp(solve, (x,), (direction,)), last(x)))(point)

    found = derivatives(ours)
    values = np.linalg.svd(system(point)[0], compute_uv=False)
    assert_close(found, derivatives(theirs), 30 * values[0] / values[rank - 1] * eps(dtype))
    assert_close(
        found[0][1], slope(lambda x: np.asarray(theirs(x)), point, direction), SLOPE_TOLERANCE
    )


@pytest.mark.parametrize("method", NATIVE_FIRST)
def test_nan_and_infinity_show_in_their_own_matrix_only(method):
    a = np.array([gaussian((4, 3)), np.zeros((4, 3)), np.eye(4, 3)] * 3)
    b = np.ones((9, 4, 1))
    a[0, 1, 1], a[1, 3, 2], a[2, 0, 2], a[4, 2, 0], b[7, 3] = (
        np.nan,
        np.nan,
        np.inf,
        -np.inf,
        np.nan,
    )
    x, (r, p) = quick(
        lambda a, b: (
            jh.lstsq(a, b, pivoting=True, method=method),
            jh.qr(a, "r", pivoting=True, method=method),
        )
    )(a, b)
    np.testing.assert_array_equal(np.sort(p), [[0, 1, 2]] * 9)
    assert np.flatnonzero(~np.isfinite(r).all(axis=(1, 2))).tolist() == [0, 1, 2, 4]
    assert np.flatnonzero(np.isnan(x).any(axis=(1, 2))).tolist() == [0, 1, 2, 4, 7]


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 3, 2)])
def test_empty_matrices_and_batches(shape):
    *batch, m, n = shape

    @quick
    def run(a, b):
        f = jh.factorize(a, pivoting=True)
        solutions = f.solve(b, damping=1.0), jh.lstsq(a, b, pivoting=True)
        return jh.qr(a, pivoting=True), f.permutation, f.rank, f.r, f.apply_qh(b), solutions

    a, order, x = np.ones(shape), np.broadcast_to(np.arange(n), (*batch, n)), np.zeros((*batch, n))
    q, r = np.linalg.qr(a)
    expected = q, r, order, order, np.zeros(batch), r, np.ones((*batch, m)), x, x
    assert_close(run(a, np.ones(m)), expected, 0)


A, B = np.ones((2, 4, 3)), np.ones(4)


@pytest.mark.parametrize(
    ("error", "call", "words"),
    [
        (ValueError, lambda: jh.qr(A, pivoting="yes"), "pivoting must be.*'yes'"),
        (ValueError, lambda: jh.lstsq(A, B, pivoting=None), "pivoting must be.*None"),
        (ValueError, lambda: jh.lstsq(A, B, rtol=0.1), "rtol needs pivoting=True.*0.1"),
        (ValueError, lambda: jh.factorize(A, rtol=0), "rtol needs pivoting=True"),
        (ValueError, lambda: jh.lstsq(A, B, pivoting=True, rtol=-1), "at least 0; got -1"),
        (ValueError, lambda: jh.lstsq(A, B, pivoting=True, rtol=np.nan), "at least 0; got nan"),
        (ValueError, lambda: jh.factorize(A[0], pivoting=True, rtol=B), r"rtol.*\(4,\)"),
        (TypeError, lambda: jh.factorize(A, pivoting=True, rtol=1j), "rtol must be a real"),
        (ValueError, lambda: jh.factorize(A).rank, "rank needs.*pivoting=True"),
        (ValueError, lambda: jh.factorize(A).permutation, "permutation needs.*pivoting=True"),
    ],
)
def test_errors_name_the_argument(error, call, words):
    with pytest.raises(error, match=words):
        jax.eval_shape(call)
