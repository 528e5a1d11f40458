"""`factorize`, `solve` and `lstsq` on matrices of full rank."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from support import (
    COMPLEX,
    DTYPES,
    REAL,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    needs_native,
    numerical_gradient,
    optimised,
    pairing,
    quick,
    reference,
    slope,
    with_gradient,
)

import jaxheap as jh

SQUARE, TALL, WIDE = SHAPES = ((3, 3), (5, 3), (2, 4))
ALL_METHODS = ("scan", "analytic", "native")


def everything(a, b, method):
    """All that the solvers can do with a and b."""
    f = jh.factorize(a, method=method)
    reduced = f.apply_q(b[: min(a.shape)])
    return jh.lstsq(a, b, method=method), f.solve(b), f.r, f.apply_q(b), f.apply_qh(b), reduced


def everything_by_numpy(a, b):
    (q, r), k = reference.qr(a, "complete"), min(a.shape)
    x = np.linalg.pinv(a.astype(q.dtype)) @ b
    return x, x, r[:k], q @ b, dagger(q) @ b, q[:, :k] @ b[:k]


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    cases(
        [
            ("native", SQUARE, COMPLEX),
            ("native", TALL, np.float32),
            ("native", WIDE, COMPLEX),
            ("native", (37, 21), np.complex64),
            ("analytic", WIDE, np.complex64),
            ("scan", TALL, REAL),
        ],
        covering(ALL_METHODS, [*SHAPES, (1, 1), (1, 3), (3, 1)], DTYPES),
    ),
)
def test_values(method, shape, dtype):
    a, b = gaussian(shape, dtype), gaussian((shape[0], 2), dtype, 1)
    actual = quick(lambda a, b: everything(a, b, method))(a, b)
    assert all(x.dtype == dtype for x in actual)
    assert_close(actual, everything_by_numpy(a, b), 30 * np.linalg.cond(a) * eps(dtype))


@pytest.mark.parametrize(
    ("a_batch", "b_shape"),
    [((), (3,)), ((3,), (3,)), ((), (3, 3, 3)), ((2, 1), (4, 3, 2)), ((0,), (3, 1)), ((), (3, 0))],
)
def test_right_hand_sides_broadcast_as_in_numpy(a_batch, b_shape):
    a, b = gaussian((*a_batch, 3, 3)) + 5 * np.eye(3), gaussian(b_shape, COMPLEX, 1)
    actual = quick(lambda a, b: (jh.solve(a, b), jh.factorize(a).solve(b)))(a, b)
    assert_close(actual, [np.linalg.solve(a, b)] * 2, 30 * eps(REAL))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_tall_system_whose_first_half_lacks_full_rank(dtype):
    a, b = gaussian((2, 1101, 9), dtype), gaussian((2, 1101, 3), dtype, 1)
    a[1, :600, 4] = 0
    expected = np.linalg.pinv(a.astype(np.complex128)) @ b
    assert_close(jax.lax.map(lambda xs: jh.lstsq(*xs), (a, b)), expected, 100 * eps(dtype))


def test_a_factorisation_is_a_small_pytree():
    a, b = gaussian((2, 200, 3)), gaussian((4, 200), seed=1)
    f = jh.factorize(a)
    assert sum(x.size for x in jax.tree.leaves(f)) < 5 * a.size
    assert "200,200" not in str(jax.make_jaxpr(lambda f: (f.apply_qh(b[0]), f.apply_q(b[0])))(f))

    def solve_each(f):
        return jax.lax.scan(lambda f, b: (f, f.solve(b)), f, b)[1]

    assert_close(quick(jax.vmap(solve_each))(f), (np.linalg.pinv(a) @ b.T).mT, 200 * eps(REAL))


@needs_native
def test_solvers_run_on_the_kernel():
    a, b = gaussian((64, 5, 3)), gaussian(5)
    for solver in (jh.lstsq, lambda a, b: jh.factorize(a).solve(b)):
        text = jax.jit(solver).lower(a, b).as_text()
        assert "@jaxheap_" in text and "stablehlo.while" not in text


@pytest.mark.parametrize(
    ("method", "dtype", "points", "degree"),
    cases(
        [
            ("native", REAL, 100, 14),
            ("native", REAL, 1000, 10),
            ("native", np.float32, 50, 6),
            ("scan", np.float32, 50, 6),
        ],
        [
            ("analytic", REAL, 100, 14),
            *[(method, REAL, 40, degree) for method in ALL_METHODS for degree in (10, 17)],
        ],
    ),
)
def test_polynomial_fits_match_scipy_within_a_digit(method, dtype, points, degree):
    a = np.vander(np.linspace(0, 1, points), degree + 1, increasing=True).astype(dtype)
    x = gaussian((degree + 1, 50), dtype)
    b = (a.astype(np.longdouble) @ x).astype(dtype)
    q, r = scipy.linalg.qr(a, mode="economic")
    theirs = scipy.linalg.solve_triangular(r, q.T @ b)
    ours = np.asarray(optimised(partial(jh.lstsq, method=method))(a, b))
    assert np.linalg.cond(a) > eps(dtype) ** -0.4
    assert np.linalg.norm(ours - x) < 10 * np.linalg.norm(theirs - x)


@pytest.mark.parametrize("method", cases([("native",), ("analytic",)], [("scan",)]))
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_solutions_at_the_ends_of_the_exponent_range(shape, method):
    a, b = gaussian(shape, np.float32), gaussian((shape[0], 1), np.float32, 1)
    scales = np.float32([2.0**-100, 1, 2.0**120])[:, None, None]
    expected = np.broadcast_to(np.linalg.pinv(a) @ b, (3, shape[1], 1))
    actual = quick(lambda a, b: jh.lstsq(a, b, method=method))(a * scales, b * scales)
    assert_close(actual, expected, 30 * np.linalg.cond(a) * eps(np.float32))


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    cases(
        [("native", TALL, REAL), ("native", SQUARE, COMPLEX), ("native", WIDE, COMPLEX)],
        [
            *itertools.product(["native"], SHAPES, [REAL, COMPLEX]),
            ("scan", TALL, REAL),
            ("analytic", WIDE, COMPLEX),
        ],
    ),
)
def test_both_modes_match_finite_differences(method, shape, dtype):
    (m, n) = shape
    point, direction = (gaussian((m, n + 2), dtype, seed) for seed in (0, 1))

    def function(point):
        return everything(point[:, :n], point[:, n:], method)

    def oracle(point):
        return everything_by_numpy(point[:, :n], point[:, n:])

    cotangents = [gaussian(x.shape, dtype, seed) for seed, x in enumerate(oracle(point))]

    @quick
    def run(point):
        gradient = jax.grad(lambda point: pairing(function(point), cotangents))(point)
        return jax.jvp(function, (point,), (direction,))[1], gradient

    tangents, gradient = run(point)
    assert_close(tangents, slope(oracle, point, direction), SLOPE_TOLERANCE)
    expected = numerical_gradient(lambda point: pairing(oracle(point), cotangents), point)
    assert_close(gradient, expected, SLOPE_TOLERANCE)


@needs_native
@pytest.mark.parametrize("dtype", cases([(np.complex64,)], [(np.float32,), (REAL,), (COMPLEX,)]))
def test_a_very_tall_fit_keeps_its_digits_and_its_nan_under_a_derivative(dtype):
    a = gaussian((2, 30_000, 3), dtype)
    a[:, :, 0], a[1, :, 2] = 1, a[1, :, 1]
    b = (a[0] @ [100, 1, 2] + gaussian(30_000, dtype, 1) / 100).astype(dtype)
    da = gaussian(a.shape[1:], dtype, 2)

    def run(a):
        x, dx = jax.jvp(lambda a: jh.lstsq(a, b), (a,), (da,))
        return x, dx, jax.grad(lambda a: jh.lstsq(a, b).real.sum())(a)

    found = quick(jax.vmap(run))(a)
    inverse = np.linalg.pinv(a[0].astype(COMPLEX))
    x, gram = inverse @ b, inverse @ dagger(inverse)
    residual = b - a[0] @ x
    dx = gram @ (dagger(da) @ residual) - inverse @ (da @ x)
    gradient = np.outer(residual.conj(), gram.sum(axis=1)) - np.outer(inverse.sum(axis=0), x)
    for both, expected in zip(found, (x, dx, gradient), strict=True):
        assert_close(both[0].astype(COMPLEX), expected, 50 * eps(dtype))
        assert np.isnan(both[1]).all()


@pytest.mark.parametrize("wide", [False, True])
def test_very_long_matrices_and_their_gradients(wide):
    a = np.column_stack([np.ones(5000), gaussian((5000, 2))])
    a = a.T if wide else a
    b, da = gaussian(len(a), seed=1), gaussian(a.shape, seed=2)

    def loss(a):
        x = jh.lstsq(a, b), jh.factorize(a).solve(b)
        return jnp.sum(x[0] * x[1]), x

    gradient, x = quick(jax.grad(loss, has_aux=True))(a)
    assert_close(x, [np.linalg.pinv(a) @ b] * 2, 5000**0.5 * eps(REAL))
    expected = slope(lambda a: np.sum((np.linalg.pinv(a) @ b) ** 2), a, da)
    assert_close(pairing(gradient, da), expected, SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    ("method", "n"), cases([("native", 5), ("native", 70)], [("analytic", 5), ("analytic", 70)])
)
def test_rows_of_any_size_in_a_factorised_or_large_system(method, n):
    base, x = gaussian((n, n), np.float32) + 3 * np.eye(n), gaussian((n, 2), np.float32, 1)
    scales = 2.0 ** np.random.default_rng(0).integers(-40, 40, (3, n, 1))
    scales[0] = 1
    a, b = np.float32(scales * base), np.float32(scales * (base @ x))

    def solutions(a, b):
        return jh.factorize(a, method=method).solve(b), jh.solve(a, b, method=method)

    found = quick(lambda a, b: (solutions(a, b), jax.lax.map(lambda y: solutions(*y), (a, b))))(
        a, b
    )
    tolerance = 10 * np.linalg.cond(base) * eps(np.float32)
    assert_close(found, [np.broadcast_to(x, (3, n, 2))] * 4, tolerance)


@needs_native
@pytest.mark.parametrize("shape", [(1, 40, 30), (1, 3000, 2), (20, 6, 3)])
def test_a_nan_in_b_stays_in_its_column(shape):
    a, b = gaussian(shape), gaussian((shape[1], 3), seed=1)
    b[0, 0] = np.nan
    x = np.asarray(jh.lstsq(a, b))
    assert np.isnan(x[..., 0]).all()
    assert_close(x[..., 1:], np.linalg.pinv(a) @ b[:, 1:], 30 * np.linalg.cond(a).max() * eps(REAL))


@needs_native
@pytest.mark.parametrize("dtype", [np.float32, COMPLEX])
def test_large_systems_are_singular_where_small_ones_would_be(dtype):
    u, _, vh = np.linalg.svd(gaussian((100, 100), dtype).astype(np.result_type(dtype, REAL)))
    # One small singular value, which the diagonal of R does not show; and then a repeated column.
    least = np.array([1e4, 100, 0.1, 0]) * eps(dtype)
    a = np.array([u * np.r_[np.ones(99), x] @ vh for x in (*least, 1)], dtype)
    a[-1, :, 70] = a[-1, :, 3]
    solve = quick(lambda a, b: jax.lax.map(lambda a: (jh.solve(a, b), jh.factorize(a).solve(b)), a))
    for x in solve(a, np.ones(100, dtype)):
        assert np.isnan(x).any(axis=1).tolist() == [False, False, True, True, True]


@needs_native
@pytest.mark.parametrize(
    ("shape", "dtype"), [((9, 4, 4), COMPLEX), ((9, 7, 3), COMPLEX), ((2, 40, 30), REAL)]
)
def test_gradients_of_batches_equal_the_pseudo_inverses(shape, dtype):
    a, b = gaussian(shape, dtype), gaussian((*shape[:2], 5), dtype, 1)
    a[:, 0] *= 40
    found, expected = (
        quick(with_gradient(solve))(a, b)
        for solve in (jh.lstsq, lambda a, b: jnp.linalg.pinv(a) @ b)
    )
    assert_close(found, expected, 100 * np.linalg.cond(a).max() * eps(dtype))


def test_hessian_and_batched_gradient_of_a_fit():
    a, da, b = gaussian((2, *TALL)), gaussian((2, *TALL), seed=1), gaussian(5, seed=2)
    gradient = jax.grad(lambda a: jnp.sum(jh.lstsq(a, b) ** 2))
    run = quick(lambda a: jax.jvp(gradient, (a,), (da,)))
    expected = numerical_gradient(lambda a: np.sum((np.linalg.pinv(a) @ b) ** 2), a)
    curvature = slope(lambda a: np.asarray(run(a)[0]), a, da)
    assert_close(run(a), (expected, curvature), SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    ("shape", "dtype"), cases([(SQUARE, REAL)], [(SQUARE, COMPLEX), (TALL, REAL), (WIDE, COMPLEX)])
)
def test_check_grads_to_second_order(shape, dtype):
    a, b = gaussian(shape, dtype), gaussian((shape[0], 2), dtype, 1)
    function = jax.jit(lambda a, b: (jh.lstsq(a, b), jh.factorize(a).apply_qh(b)))
    check_grads(function, (a, b), 2, eps=eps(dtype) ** (1 / 3))
