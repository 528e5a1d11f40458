"""`r_downdate` accepts a result that is semidefinite to rounding, and has a derivative there."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import (
    DTYPES,
    assert_close,
    assert_triangle,
    cases,
    dagger,
    double,
    eps,
    gaussian,
    optimised,
    quick,
)
from support.families import families

import jaxheap as jh
from jaxheap._ops.update.r_update_stages import update

METHODS = ("native", "scan")


def gram(x):
    return dagger(x) @ x


@pytest.mark.parametrize("method", cases(list(zip(METHODS))))
def test_exact_zeros(method):
    r = np.float32([np.diag([1, 0]), np.diag([0, 1]), np.eye(2), np.eye(2), np.zeros((2, 2))])
    rows = np.float32([[0.5, 0], [0, 0], [1, 0], [0, -1], [0, 0]])[:, None]
    expected = np.sqrt(gram(r) - gram(rows))
    assert_close(jh.r_downdate(r, rows, method=method), expected, eps(np.float32))


@pytest.mark.parametrize(
    ("method", "dtype", "k"),
    cases(
        [("native", np.float32, 1), ("native", np.complex128, 3), ("scan", np.complex64, 2)],
        itertools.product(METHODS, DTYPES, (1, 3)),
    ),
)
def test_singular_results_in_any_units(method, dtype, k):
    """Few rows are left, or the columns were dependent all along. Twice as much is refused."""
    a = np.array([x for m in (k, k + 2, 12) for x in padded(families(m, 5, dtype).values(), 12)])
    r, rows = np.linalg.qr(double(a), "r").astype(dtype), a[:, :k]
    both = np.concatenate([rows, 2 * r[:, :k]])
    result = double(jh.r_downdate(np.concatenate([r, r]), both, method=method))
    result, refused = np.split(result, 2)
    assert np.isnan(refused[r[:, 0, 0] != 0]).all()
    assert_triangle(result)
    lengths = np.maximum(np.linalg.norm(double(a), axis=1, keepdims=True), np.finfo(dtype).tiny)
    errors = gram(result / lengths) - gram(double(a[:, k:]) / lengths)
    assert np.abs(errors).max() <= 32 * eps(dtype)


@pytest.mark.parametrize(
    ("dtype", "record"), cases([(np.float32, False)], itertools.product(DTYPES, (False, True)))
)
def test_pure_jax_repairs_only_the_matrices_of_a_batch_that_need_it(dtype, record):
    a = np.array([x for m in (3, 12) for x in padded(families(m, 4, dtype).values(), 12)])
    a[0] = gaussian((12, 4), dtype)
    r, rows = np.linalg.qr(double(a), "r").astype(dtype), a[:, :2]
    downdate = quick(partial(update.unsharded, downdate=True, record=record))
    mixed, easy = downdate(r, rows), downdate(r[[0] * len(a)], rows[[0] * len(a)])
    for x, y in zip(mixed, easy, strict=True):
        np.testing.assert_array_equal(x[0], y[0])
    assert_triangle(mixed[0])
    lengths = np.maximum(np.linalg.norm(double(a), axis=1, keepdims=True), np.finfo(dtype).tiny)
    errors = gram(double(mixed[0]) / lengths) - gram(double(a[:, 2:]) / lengths)
    assert np.abs(errors).max() <= 32 * eps(dtype)
    r[:, 0, 0], rows[:, 0, 0] = np.arange(len(a)) % 2, 2
    r[:, :, 1:] = 0
    assert np.isnan(downdate(r, rows)[0]).all()


def padded(matrices, m):
    return [np.pad(x, ((0, m - len(x)), (0, 0))) for x in matrices]


def windows(m, n, dtype):
    """Data without noise comes first, and then the same with a dummy that comes and goes."""
    a, steps = gaussian((m, n), dtype), np.arange(m)
    dummies = [a.copy() for _ in range(3)]
    for x, j in zip(dummies, (2, 0, n - 1), strict=True):
        x[:, 1], x[:, j] = 1, (steps // 70 % 2 == 0) & (steps % 3 == 0)
    exact = [np.c_[x[:, :-1], x[:, :-1] @ np.arange(1, n)] for x in (a, dummies[0])]
    names = "dummy trap, then data", "zero first column", "low rank", "repeated column"
    return np.array([*exact, *dummies, *map(families(m, n, dtype).get, names)], dtype)


def slide(a, width, method):
    n = a.shape[-1]

    def step(r, pair):
        return jh.r_downdate(jh.r_update(r, pair[0], method=method), pair[1], method=method), None

    first = jh.r_update(jnp.zeros_like(a, shape=(n, n)), a[:width], method=method)
    return lax.scan(step, first, (a[width:], a[:-width]))[0]


@pytest.mark.parametrize(
    ("method", "dtype", "m"),
    cases(
        [
            ("native", np.float32, 28_060),
            ("native", np.complex128, 2860),
        ],
        itertools.product(METHODS, DTYPES, [2860]),
    ),
)
def test_a_sliding_window_on_singular_data(method, dtype, m):
    a = windows(m, 5, dtype)
    r = double(quick(lambda a: lax.map(lambda x: slide(x, 16, method), a))(a))
    tolerance = 16 * m**0.5 * eps(dtype)  # A shift is up to 16 times the error that called for it.
    for found, rows in zip(r, double(a), strict=True):
        assert_close(gram(found), gram(rows[-16:]), tolerance)
    for found in r[:2]:
        assert_close(
            np.linalg.solve(found[:-1, :-1], found[:-1, -1]), np.arange(1, 5), 8 * tolerance
        )


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases(
        [("native", np.float32), ("native", np.complex128)],
        itertools.product(METHODS, DTYPES),
    ),
)
def test_derivatives_through_a_sliding_window(method, dtype):
    a, w = windows(200, 5, dtype), gaussian((5, 5), dtype, 1)
    da = gaussian(a.shape, dtype, 2)

    def coefficients(r):
        return (w[0, :-1] * jax.scipy.linalg.solve_triangular(r[:-1, :-1], r[:-1, -1])).real.sum()

    @optimised
    @jax.vmap
    def run(a, da):
        r, pushforward = jax.linearize(lambda a: slide(a, 16, method), a)
        bars = jax.grad(lambda r: (w * gram(r)).real.sum())(r), jax.grad(coefficients)(r)
        found = lax.map(jax.linear_transpose(pushforward, a), jnp.stack(bars))[0]
        return dagger(r) @ pushforward(da), *found

    tangents, of_gram, of_coefficients = map(np.asarray, run(a, da))
    left, tolerance = double(a) * (np.arange(200) >= 184)[:, None], eps(dtype) ** 0.5
    expected = dagger(left) @ da
    assert_close(tangents + dagger(tangents), expected + dagger(expected), tolerance)
    assert_close(of_gram, left.conj() @ (w + dagger(w)), tolerance)
    u = w[0, :-1] @ np.linalg.pinv(left[:2, :, :-1])
    assert_close(of_coefficients[:2], u[..., None] * [-1, -2, -3, -4, 1], tolerance)


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases([("native", np.float64)], itertools.product(METHODS, [np.float64, np.complex128])),
)
def test_the_gradient_where_a_window_loses_its_last_varied_rows(method, dtype):
    """A lagged signal goes nearly constant, so a few downdates raise κ from 1 to 10⁶ or more."""
    (i, j), quiet = np.indices((120, 6)), np.geomspace(1e-5, 1e-7, 100)[:, None]
    signal, w = gaussian((100, 127), dtype), gaussian((6, 6), dtype, 1)
    a = np.where(np.arange(127) < 40, signal, 1 + quiet * signal)[:, i - j + 6]
    loss = lambda a: (w * gram(slide(a, 24, method))).real.sum()  # noqa: E731
    expected = (a * (i >= 96)).conj() @ (w + dagger(w))
    errors = np.abs(optimised(jax.vmap(jax.grad(loss)))(a) - expected).max(axis=(1, 2))
    bounds = 120**0.5 * eps(dtype) * np.linalg.cond(a[:, 96:]) * np.abs(expected).max()
    assert (errors / bounds).max() <= 1


@pytest.mark.parametrize("method", cases([("native",)], zip(METHODS)))
def test_the_gradient_where_the_row_takes_a_pivot_away(method):
    r, w = np.triu(gaussian((3, 3))) + 2 * np.eye(3), gaussian((3, 3), seed=1)
    loss = lambda r, row: (w * gram(jh.r_downdate(r, row, method=method))).sum()  # noqa: E731
    r_bar, rows_bar = quick(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(r, r)
    assert_close(np.triu(r_bar), np.array([np.triu(r @ (w + w.T))] * 3), 256 * eps(float))
    assert_close(rows_bar, -r @ (w + w.T), 256 * eps(float))
