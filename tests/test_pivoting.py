"""Column pivoting: the factors, the rank, and solutions of least norm."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from jax.test_util import check_grads
from sklearn.datasets import load_digits
from support import (
    DTYPES,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    needs_native,
    pairing,
    positive_qr,
    quick,
    slope,
)
from test_singular import singular_matrices
from test_trust import THRESHOLD, double, hard_matrices, residual_ratios

import jaxheap as jh

REAL, COMPLEX = np.float64, np.complex128
ALL_METHODS = ("native", "analytic", "scan")
NATIVE_FIRST = cases([("native",)], [("analytic",), ("scan",)])


def in_order(a, p):
    return np.take_along_axis(np.asarray(a), np.asarray(p)[..., None, :], -1)


def low_rank(m, n, rank, dtype, seed=0):
    return gaussian((m, rank), dtype, seed) @ gaussian((rank, n), dtype, seed + 1)


def kahan(m, n, angle):
    """With its columns shrunk a little, so that pivoting leaves them in order."""
    triangle = np.eye(m, n) - np.cos(angle) * np.triu(np.ones((m, n)), 1)
    return np.sin(angle) ** np.arange(m)[:, None] * triangle * 0.999 ** np.arange(n)


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    cases(
        [
            ("native", (19, 8, 8), REAL),
            ("native", (9, 30, 13), np.complex64),
            ("native", (9, 5, 14), np.float32),
            ("native", (1, 150, 110), COMPLEX),
            ("native", (2, 60, 131), REAL),
            ("native", (1, 5000, 7), np.float32),
            ("analytic", (3, 9, 6), REAL),
        ],
        covering(ALL_METHODS, [(2, 1, 1), (2, 1, 4), (2, 4, 1), (20, 33, 33), (1, 70, 50)], DTYPES),
    ),
)
def test_factors_equal_scipys(method, shape, dtype):
    a = gaussian(shape, dtype)
    (q, r, p), (only_r, only_p) = quick(
        lambda a: [jh.qr(a, mode, pivoting=True, method=method) for mode in ("reduced", "r")]
    )(a)
    expected = [scipy.linalg.qr(x, mode="r", pivoting=True)[1] for x in double(a)]
    assert (q.dtype, r.dtype, p.dtype) == (dtype, dtype, np.int32)
    np.testing.assert_array_equal([p, only_p], [expected] * 2)
    ordered = in_order(a, p)
    tolerance = 30 * np.linalg.cond(ordered[..., : min(shape[1:])]).max() * eps(dtype)
    assert_close((q, r, only_r), (*positive_qr(ordered), positive_qr(ordered)[1]), tolerance)


@pytest.mark.parametrize(
    ("method", "shape", "dtype", "batched"),
    cases(
        [
            ("native", (10, 10), np.float32, True),
            ("native", (5, 3), COMPLEX, True),
            ("native", (3, 10), np.complex64, True),
            ("native", (50, 50), np.float32, False),
            ("native", (50, 20), COMPLEX, False),
        ],
        [
            (*row, batched)
            for row in covering(ALL_METHODS, [(1, 2), (2, 1), (5, 5), (10, 50), (50, 50)], DTYPES)
            for batched in ([True, False] if row[0] == "native" else [True])
        ],
    ),
)
def test_hard_matrices_pass_lapacks_ratios(method, shape, dtype, batched):
    (m, n), (names, a) = shape, hard_matrices(*shape, dtype)
    names = np.append(names, ["Kahan"] * 3)
    a = np.concatenate([a, [kahan(m, n, angle) for angle in (0.3, 1.2, 1.5)]]).astype(dtype)

    def decompose(a):
        return jh.qr(a, "complete", pivoting=True, method=method)

    # Alone, a matrix takes the kernel's other layout.
    q, r, p = jax.jit(decompose if batched else lambda a: jax.lax.map(decompose, a))(a)
    np.testing.assert_array_equal(np.sort(p), np.broadcast_to(np.arange(n), p.shape))
    np.testing.assert_array_equal(np.tril(r, -1), 0)
    loss = np.abs(dagger(double(q)) @ double(q) - np.eye(m)).sum(-2).max(-1) / (m * eps(dtype))
    assert names[~(loss < THRESHOLD)].tolist() == []
    assert names[~(residual_ratios(in_order(a, p), q, r) < THRESHOLD)].tolist() == []

    # Each pivot is real, and as long as what is left of any later column.
    diagonal, info = np.diagonal(r, axis1=1, axis2=2), np.finfo(dtype)
    left = np.hypot.accumulate(np.abs(r)[:, ::-1], axis=1)[:, ::-1].max(axis=2)[:, : min(m, n)]
    underflow = info.tiny * np.maximum(diagonal[:, :1].real, 1 / info.eps)
    short = diagonal.real < left * (1 - 1000 * eps(dtype)) - underflow
    assert names[(short | (diagonal.imag != 0)).any(axis=1)].tolist() == []


@pytest.mark.parametrize("method", NATIVE_FIRST)
def test_the_first_of_equal_columns_is_taken(method):
    a = np.array([np.eye(4), np.zeros((4, 4)), np.diag([1.0, 1, 2, 1]), np.diag([1.0, 2, 1, 2])])
    expected = [scipy.linalg.qr(x, pivoting=True)[2] for x in a]
    np.testing.assert_array_equal(jh.qr(a, "r", pivoting=True, method=method)[1], expected)


@pytest.mark.parametrize("dtype", cases([(np.float32,), (COMPLEX,)], [(REAL,), (np.complex64,)]))
def test_very_tall_matrices_keep_their_ties_rank_and_heavy_rows(dtype):
    m, n = 3000, 12
    groups = np.eye(n, dtype=dtype)[np.arange(m) % n]
    signs = np.sign(gaussian((m, n - 2))).astype(dtype)
    repeated = (signs * np.arange(n, 2, -1))[:, [0, *range(n - 2), 1]].astype(dtype)
    stiff = gaussian((m, n), dtype, 1)
    stiff[-3:] /= eps(dtype)
    a = np.array([groups, repeated, stiff])
    q, r, p = jh.qr(a, pivoting=True)
    np.testing.assert_array_equal(p[0], np.arange(n))
    assert p[1, 0] == 0 and sorted(p[1, :-2].tolist()) == [0, *range(2, n - 1)]
    assert residual_ratios(in_order(a, p), q, r).max() < THRESHOLD
    assert_close(dagger(double(q)) @ double(q), np.array([np.eye(n)] * 3), 100 * eps(dtype))
    # Ones are the shortest solution, since equal columns share theirs evenly.
    b = double(a).sum(axis=2, keepdims=True).astype(dtype)
    x = jh.lstsq(a, b, pivoting=True, rtol=np.array([1e-4, 1e-4, 0]))
    assert_close(x, np.ones((3, n, 1)), 1000 * eps(dtype))


@pytest.mark.parametrize(("kind", "path"), cases([("G", "weak")], [("T", "tree"), ("M", "strong")]))
def test_other_kinds_and_paths_factor_the_same_columns(kind, path):
    a = gaussian((5, 3), COMPLEX)
    q, r, p = quick(lambda a: jh.qr(a, "complete", pivoting=True, kind=kind, path=path))(a)
    np.testing.assert_array_equal(p, scipy.linalg.qr(a, pivoting=True)[2])
    assert_close((q, r), reference.qr(a[:, p], "complete", kind, path), 100 * eps(COMPLEX))


@pytest.mark.parametrize(
    ("method", "mode", "shape", "dtype"),
    cases(
        [("native", "reduced", (2, 5, 3), COMPLEX), ("native", "r", (3, 5), REAL)],
        covering(ALL_METHODS, ["reduced", "complete", "r"], [(2, 5, 3), (3, 5)], [REAL, COMPLEX]),
    ),
)
def test_derivatives_hold_the_permutation_fixed(method, mode, shape, dtype):
    def factors(a):
        return jh.qr(a, mode, pivoting=True, method=method)[:-1]

    check_grads(jax.jit(factors), (gaussian(shape, dtype),), 1, eps=eps(dtype) ** (1 / 3))


@pytest.mark.exhaustive
def test_second_derivatives_of_the_factors():
    function = jax.jit(lambda a: jh.qr(a, pivoting=True)[:2])
    check_grads(function, (gaussian((4, 3), COMPLEX),), 2, eps=eps(REAL) ** (1 / 3))


def test_the_gram_matrix_keeps_its_gradient_below_full_rank():
    a, w = low_rank(8, 4, 2, REAL), gaussian((4, 4), seed=5)

    def loss(a):
        r, p = jh.qr(a, "r", pivoting=True)
        return (r.T @ r * jnp.asarray(w)[p][:, p]).sum()

    assert_close(quick(jax.grad(loss))(a), a @ (w + w.T), 100 * eps(REAL))


@pytest.mark.parametrize("method", NATIVE_FIRST)
def test_known_solutions_of_least_norm(method):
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
    base = base[np.linalg.cond(base) < 30].astype(REAL)
    a = base * weights[: len(base)]
    x = jh.lstsq(a, a.sum(axis=2, keepdims=True), pivoting=True, rtol=0, method=method)
    assert len(a) > 100
    assert_close(x, np.ones_like(x), 1e5 * eps(REAL))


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
    rank = np.asarray(jh.factorize(a, pivoting=True, method=method).rank)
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
    assert_close(found, derivatives(theirs), 1e4 * eps(dtype))
    assert_close(
        found[0][1], slope(lambda x: np.asarray(theirs(x)), point, direction), SLOPE_TOLERANCE
    )


@pytest.mark.exhaustive
def test_stored_pivoted_factors_are_differentiable():
    # The last row is sorted to the top.
    a, b = gaussian((5, 3)) * [[1], [1], [1], [1], [100]], gaussian(5, seed=1)

    def function(a, b):
        f = jh.factorize(a, pivoting=True)
        return f.r, f.apply_q(b), f.apply_qh(b), f.solve(b)

    check_grads(jax.jit(function), (a, b), 1, eps=eps(REAL) ** (1 / 3))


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
