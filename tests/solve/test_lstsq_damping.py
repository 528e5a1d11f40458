"""Damped least squares, against the singular value decomposition."""

import jax
import numpy as np
import pytest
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
    pairing,
    quick,
    slope,
)

import jaxheap as jh

ALL_METHODS = ("native", "analytic", "scan")


def ridge(a, b, damping, rank=None):
    u, s, vh = np.linalg.svd(a.astype(np.result_type(a, REAL)), full_matrices=False)
    u, s, vh = u[:, :rank], s[:rank], vh[:rank]
    return dagger(vh) * (s / (s * s + damping**2)) @ (dagger(u) @ b)


@pytest.mark.parametrize(
    ("method", "shape", "dtype", "pivoting"),
    cases(
        [
            ("native", (7, 4), np.complex64, False),
            ("native", (3, 6), REAL, False),
            ("native", (4, 4), np.float32, False),
            ("native", (103, 140), COMPLEX, False),
        ],
        covering(ALL_METHODS, [(1, 1), (1, 3), (3, 1), (5, 5), (170, 149)], DTYPES, [False, True]),
    ),
)
def test_values_for_a_batch_of_dampings(method, shape, dtype, pivoting):
    # Rows of different sizes, which damping must not rescale.
    a = (gaussian(shape, dtype) * np.geomspace(1, 8, shape[0])[:, None]).astype(dtype)
    b, dampings = gaussian((shape[0], 2), dtype, 1), np.array([0, 1e-20, 0.5, -3, 1e10])

    @quick
    def run(a, b, dampings):
        options = {"pivoting": pivoting, "method": method}
        reused = jh.factorize(a, **options).solve(b, damping=dampings)
        return reused, jh.lstsq(a, b, damping=dampings[2], **options)

    reused, direct = run(a, b, dampings)
    assert reused.dtype == direct.dtype == dtype
    expected = [ridge(a, b, damping) for damping in (*dampings, dampings[2])]
    assert_close([*reused, direct], expected, 30 * np.linalg.cond(a) * eps(dtype))


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_a_matrix_without_full_rank(shape, pivoting):
    m, n = shape
    a, b = gaussian((m, 2)) @ gaussian((2, n), seed=1), gaussian(m, seed=2)
    dampings = np.array([[0], [1e-30], [0.3]])
    x = quick(lambda a: jh.lstsq(a, b, damping=dampings, pivoting=pivoting))(np.array([a, 0 * a]))
    assert_close(x[2], np.array([ridge(a, b, 0.3), np.zeros(n)]), 100 * eps(REAL))
    if pivoting:
        assert_close(x[:2], np.array([[ridge(a, b, 0, 2), np.zeros(n)]] * 2), 100 * eps(REAL))
    else:  # Rounding error in a swamps such a damping.
        assert np.isnan(x[0]).all() and np.isnan(x[1, 0]).all()


@pytest.mark.parametrize(
    ("method", "shape", "rank", "dtype", "pivoting"),
    cases(
        [
            ("native", (5, 3), 2, COMPLEX, False),
            ("native", (3, 5), 3, REAL, False),
            ("native", (3, 5), 2, COMPLEX, True),
        ],
        covering(ALL_METHODS, [(3, 3), (5, 3), (3, 5)], [1, 3], [REAL, COMPLEX], [False, True]),
    ),
)
def test_both_modes_match_finite_differences(method, shape, rank, dtype, pivoting):
    """With damping the solution is smooth in every direction, even one that raises the rank."""
    m, n = shape
    point = gaussian((m, rank), dtype) @ gaussian((rank, n), dtype, 1), gaussian(m, dtype, 2), 0.7
    direction = gaussian(shape, dtype, 3), gaussian(m, dtype, 4), -1.3
    weights = gaussian(n, dtype, 5)

    def solve(a, b, damping):
        return jh.lstsq(a, b, damping=damping, pivoting=pivoting, method=method)

    @quick
    def run(*point):
        return jax.jvp(solve, point, direction)[1], jax.vjp(solve, *point)[1](weights)

    def moved(t):
        return ridge(*(x + t * dx for x, dx in zip(point, direction, strict=True)))

    tangent, cotangents = run(*point)
    expected = slope(moved, 0, 1)
    assert_close(tangent, expected, SLOPE_TOLERANCE)
    assert_close(pairing(cotangents, direction), pairing(weights, expected), SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    ("method", "shape", "dtype", "pivoting"),
    cases(
        [("native", (5, 3), np.float32, False)],
        covering(ALL_METHODS, [(3, 3), (5, 3), (3, 5)], DTYPES, [False, True]),
    ),
)
def test_an_infinite_damping_gives_zero_with_a_zero_gradient(method, shape, dtype, pivoting):
    a, b = gaussian(shape, dtype), gaussian(shape[0], dtype, 1)
    a[:, 1] = a[:, 0]

    def total(a, b, damping):
        return jh.lstsq(a, b, damping=damping, pivoting=pivoting, method=method).real.sum()

    run = quick(jax.vmap(jax.value_and_grad(total, (0, 1, 2)), (None, None, 0)))
    found = run(a, b, np.array([np.inf, -np.inf, np.nan, 0.5]))
    for x in jax.tree.leaves(found):
        np.testing.assert_array_equal(x[:2], 0)
    assert np.isnan(found[0][2])
    assert_close(found[0][3], ridge(a, b, 0.5).real.sum(), 100 * eps(dtype))


@pytest.mark.parametrize(
    ("method", "shape", "dtype", "option"),
    cases(
        [("native", (7, 3), np.complex64, "plain"), ("native", (7, 3), np.float32, "pivoting")],
        covering(
            ALL_METHODS,
            [(4, 4), (7, 3), (3, 7), (50, 21)],
            [np.float32, np.complex64],
            ["plain", "pivoting", "damping"],
        ),
    ),
)
def test_derivatives_survive_scales_whose_squares_do_not(method, shape, dtype, option):
    """Scaling a, b and λ alike leaves the solution as it is."""
    a, da, b = gaussian(shape, dtype), gaussian(shape, dtype, 1), gaussian(shape[0], dtype, 2)
    a += 3 * np.eye(*shape, dtype=dtype)
    scales = np.float32([1, 2.0**90, 2.0**-90])

    def run(scale):
        def solve(a):
            options = {"damping": scale} if option == "damping" else {}
            return jh.lstsq(a, b * scale, pivoting=option == "pivoting", method=method, **options)

        gradient = jax.grad(lambda a: solve(a).real.sum())(a * scale)
        return jax.jvp(solve, (a * scale,), (da * scale,))[1], gradient

    tangents, gradients = map(np.asarray, quick(jax.vmap(run))(scales))
    wide = np.result_type(dtype, REAL)
    expected = slope(lambda a: ridge(a, b, option == "damping"), a.astype(wide), da.astype(wide))
    assert_close(tangents, np.array([expected] * 3), 100 * eps(dtype))
    for gradient, scale in zip(gradients, scales, strict=True):
        error = pairing(gradient * scale, da) - expected.real.sum()
        assert abs(error) <= 100 * eps(dtype) * np.abs(gradient * scale * da).sum()


@pytest.mark.parametrize("shape", cases([((5, 3),)], [((3, 5),)]))
def test_derivatives_in_the_damping_alone_at_zero_too(shape):
    a, b, dampings = gaussian(shape), gaussian(shape[0], seed=1), np.array([0, 0.4])
    f = jh.factorize(a)
    gradient = jax.grad(lambda damping: f.solve(b, damping=damping).sum())
    first, second = quick(jax.vmap(jax.value_and_grad(gradient)))(dampings)
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    d = dampings[:, None]
    terms, total = vh.sum(axis=1) * s * (b @ u), s * s + d * d
    assert_close(first, (-2 * d * terms / total**2).sum(axis=1), 100 * eps(REAL))
    assert_close(second, (terms * (8 * d * d - 2 * total) / total**3).sum(axis=1), 100 * eps(REAL))


@pytest.mark.parametrize(
    ("shape", "dtype", "pivoting"),
    cases([((2, 2), REAL, False)], [((4, 3), COMPLEX, True), ((2, 3), COMPLEX, False)]),
)
def test_check_grads_to_second_order(shape, dtype, pivoting):
    function = jax.jit(lambda a, b, damping: jh.lstsq(a, b, damping=damping, pivoting=pivoting))
    point = gaussian(shape, dtype), gaussian(shape[0], dtype, 1), 0.6
    check_grads(function, point, 2, eps=eps(REAL) ** (1 / 3))


@needs_native
def test_new_dampings_neither_factorise_nor_copy_the_matrix():
    f = jax.eval_shape(jh.factorize, gaussian((301, 5)))
    solve = jax.jit(lambda f, b, damping: f.solve(b, damping=damping))
    text = solve.lower(f, np.ones(301), np.ones(7)).compile().as_text()
    (call,) = [line for line in text.splitlines() if 'target="jaxheap_factor"' in line]
    assert "[7,10,5]" in call and "[7,301,5]" not in text


@pytest.mark.parametrize(
    ("error", "damping", "words"),
    [
        (TypeError, 1j, "damping must be a real"),
        (TypeError, "much", "damping must be.*'much'"),
        (ValueError, np.ones(3), r"\(2,\) for a.*\(3,\) for damping"),
    ],
)
def test_errors_name_the_argument(error, damping, words):
    a, b = np.ones((2, 4, 3)), np.ones(4)
    with pytest.raises(error, match=words):
        jh.lstsq(a, b, damping=damping)
    with pytest.raises(error, match=words):
        jax.eval_shape(lambda: jh.factorize(a).solve(b, damping=damping))
