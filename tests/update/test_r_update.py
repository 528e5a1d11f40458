"""`r_update` and `r_downdate` agree with LAPACK's QR of all the rows, and do not drift."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import (
    DTYPES,
    THRESHOLD,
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
    optimised,
    positive_qr,
)

import jaxheap as jh

METHODS = ("native", "scan")


@pytest.mark.parametrize(
    ("method", "dtype", "batch", "height", "n", "k"),
    cases(
        [
            *(("native", *row) for row in covering(DTYPES, (1, 19), [9], [9], (1, 5))),
            ("native", np.float32, 1, 70, 70, 17),
            ("native", np.float64, 2, 5, 5, 40),
            ("native", np.complex64, 3, 6, 4, 2),
            ("native", np.complex128, 3, 1, 1, 1),
            ("scan", np.float32, 1, 9, 9, 1),
            ("scan", np.complex128, 3, 5, 5, 3),
        ],
        itertools.product(METHODS, DTYPES, [2], [33], [33], (2, 16)),
    ),
)
def test_update_and_downdate_agree_with_lapack(method, dtype, batch, height, n, k):
    r = lapack_factors(gaussian((batch, 3 * height, n), dtype), "complete")[1][:, :height]
    rows, tolerance = gaussian((batch, k, n), dtype, 1), 2 * (n + k) * eps(dtype)
    larger = jh.r_update(littered(r), rows, method=method)
    assert_close(larger, positive_qr(np.concatenate([r, rows], 1))[1], tolerance)
    back = jh.r_downdate(littered(larger), rows, method=method)
    assert_close(back, positive_qr(r)[1], tolerance * (1 + k / n) * np.linalg.cond(r).max())
    for result in (larger, back):
        assert_triangle(result)
        assert result.dtype == dtype


@pytest.mark.parametrize(
    ("method", "dtype", "k"),
    cases([("native", np.float32, 1)], itertools.product(["native"], DTYPES, (1, 2, 5))),
)
def test_a_scan_updates_a_large_triangle_in_place(method, dtype, k):
    """Column 100 is zero, where weighted rows start again. And the downdates take all rows out that
    have an entry in column 110, so the last needs a repair. Both need overwritten rows."""
    n = 131
    a, rows = gaussian((2 * n, n), dtype), gaussian((3, k, n), dtype, 1)
    a[:, [100, 110]], rows[..., 100] = 0, 0
    r = np.linalg.qr(a[:, (np.arange(n) != 100) & (np.arange(n) != 110)], "r")
    r = np.insert(np.insert(r, [100, 109], 0, axis=0), [100, 109], 0, axis=1)

    def scan(function, r):
        return lax.scan(lambda r, x: (function(r, x, method=method), None), r, rows)[0]

    def run(r):
        larger = scan(jh.r_update, r)
        return larger, scan(jh.r_downdate, larger)

    operand = jnp.asarray(littered(r))
    program = jax.jit(run).lower(operand)
    assert program.as_text().count("output_operand_alias<") == 2
    larger, back = map(double, program.compile()(operand))
    np.testing.assert_array_equal(operand, littered(r))
    for found, stack in (larger, np.vstack([double(r), *rows])), (back, double(r)):
        assert_triangle(found)
        assert_close(dagger(found) @ found, dagger(stack) @ stack, 32 * eps(dtype))


@pytest.mark.parametrize(("height", "n"), [(3, 4), (3, 7), (2, 20)])
def test_a_wide_triangle_grows_like_the_r_of_the_stack(height, n):
    r, rows = np.triu(gaussian((2, height, n))), gaussian((2, 2, n), seed=1)
    r[1, :, height], rows[1, :, height], rows[1, :, :height] = 0, 0, 0
    stack, result = np.concatenate([r, rows], 1), np.asarray(jh.r_update(r, rows))
    assert_triangle(result)
    assert_close(result[0], positive_qr(stack[0])[1], 64 * eps(float))
    assert_close(dagger(result) @ result, dagger(stack) @ stack, 16 * eps(float))


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases(
        [*itertools.product(["native"], DTYPES[::3])],
        itertools.product(METHODS, DTYPES),
    ),
)
def test_r_update_on_hard_matrices(method, dtype):
    names, a = hard_matrices(12, 5, dtype)
    r, update = np.zeros((5, 5), dtype), optimised(partial(jh.r_update, method=method))
    for rows in np.split(a, [5, 11], axis=1):
        r = np.asarray(update(r, rows))
    assert_triangle(r)
    info = np.finfo(dtype)
    size = np.maximum(np.abs(double(a)).max(1, keepdims=True), info.tiny / info.eps)
    grams = [dagger(x) @ x for x in (double(a) / size, double(r) / size)]
    ratios = np.abs(grams[0] - grams[1]).max((1, 2)) / (10 * eps(dtype))
    assert not (bad := ~(ratios < THRESHOLD)).any(), names[bad]


def test_no_sum_overflows_on_the_way_to_a_finite_triangle():
    r, rows = np.array([[1, 2.0**90], [0, 1]], np.float32), np.zeros((4, 2), np.float32)
    rows[-1] = 2.0**20 * r[0]
    assert_close(jh.r_update(r, rows)[0], rows[-1], eps(np.float32))


@pytest.mark.parametrize("method", cases([(x,) for x in METHODS]))
def test_downdate_is_nan_unless_semidefinite(method):
    rows = np.array([[[2.0, 0]], [[0, 1 + 1e-8]], [[0.8, 0.8]], [[0.6, 0]], [[1e-30, 0]]])
    r = np.array([np.eye(2)] * 4 + [np.diag([0.0, 1])])
    result = np.asarray(jh.r_downdate(r, rows, method=method))
    assert np.isnan(result[[0, 1, 2, 4]]).all()
    assert_close(result[3], np.diag([0.8, 1]), eps(float))
    assert np.isnan(jh.r_downdate(r[0], rows[0, 0], method=method)).all()


STEPS = 40_000


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases(
        [*itertools.product(["native"], DTYPES[::2]), ("scan", np.float32)],
        [("scan", np.complex64)],
    ),
)
def test_updates_and_downdates_do_not_drift(method, dtype):
    """Errors that average out grow like √steps, where a bias would grow like the steps."""
    rows, window = gaussian((STEPS, 6), dtype), 500
    update, downdate = (partial(f, method=method) for f in (jh.r_update, jh.r_downdate))

    @optimised
    def run(rows):
        zero, pairs = jnp.zeros((6, 6), dtype), (rows[window:], rows[:-window])
        whole = lax.scan(lambda r, row: (update(r, row), None), zero, rows)[0]
        slide = lambda r, pair: (downdate(update(r, pair[0]), pair[1]), None)  # noqa: E731
        fours = lax.scan(lambda r, x: (update(r, x), None), zero, rows.reshape(-1, 4, 6))[0]
        return whole, fours, lax.scan(slide, jh.qr(rows[:window], "r"), pairs)[0]

    expected = *[positive_qr(rows)[1]] * 2, positive_qr(rows[-window:])[1]
    assert_close(run(rows), expected, 2 * STEPS**0.5 * eps(dtype))


def test_empty_operands():
    a = gaussian((3, 2))
    assert_close(jh.r_update(np.zeros((0, 2)), a), positive_qr(a)[1], 16 * eps(float))
    for function in (jh.r_update, jh.r_downdate):
        assert (function(-np.eye(2), a[:0]) == np.eye(2)).all()
        assert function(np.zeros((0, 0)), np.zeros((1, 0))).shape == (0, 0)


def test_batches_broadcast_and_dtypes_promote():
    r, rows = np.triu(np.arange(1, 5).reshape(2, 2)), gaussian((3, 1, 1, 2), np.complex64)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jh.r_update(np.stack([r, 2 * r]), rows)
    assert (result.shape, result.dtype) == ((3, 2, 2, 2), np.complex64)
    assert_close(result[2, 1], positive_qr(np.vstack([2 * r, rows[2, 0]]))[1], 8 * eps(np.float32))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"rows must have shape \(3,\) .* got \(4,\)", lambda: jh.r_update(np.eye(3), np.ones(4))),
        ("method must be one of", lambda: jh.r_update(np.eye(3), np.ones(3), method="fast")),
        (r"m ≥ n.* got \(2, 3\)", lambda: jh.r_downdate(np.eye(2, 3), np.ones(3))),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
