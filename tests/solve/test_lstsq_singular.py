"""The solvers give NaN for a singular matrix, and solve an ill-conditioned one."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    METHODS,
    assert_close,
    cases,
    eps,
    gaussian,
    optimised,
    singular_matrices,
    with_condition,
)

import jaxheap as jh


def lstsq(a, b, method):
    return np.asarray(optimised(partial(jh.lstsq, method=method))(a, b))


@pytest.mark.parametrize(
    ("method", "dtype", "count", "shape"),
    cases(
        [
            ("native", np.float32, 5000, (5, 5)),
            ("native", np.float32, 2000, (10, 10)),
            ("native", np.complex64, 200, (100, 4)),
            ("native", np.float64, 100, (500, 3)),
            ("native", np.complex128, 20, (3000, 3)),
            ("native", np.float32, 3, (100_000, 3)),
            ("analytic", np.float32, 5000, (5, 5)),
        ],
        [
            ("scan", np.complex128, 5, (3000, 3)),
            *[
                (method, dtype, *size)
                for method, dtype in itertools.product(
                    ["native", "analytic", "scan"], [np.float32, np.complex128]
                )
                for size in [(2000, (2, 2)), (20, (40, 40)), (100, (300, 4)), (2, (100_000, 3))]
            ],
        ],
    ),
)
def test_solvers_give_nan_for_singular_matrices(method, dtype, count, shape):
    a = singular_matrices(count, *shape, dtype)
    if shape[0] == shape[1]:
        a = np.concatenate([a, a.mT])
    x = lstsq(a, gaussian(shape[0], dtype), method)
    assert np.flatnonzero(~np.isnan(x).all(axis=1)).tolist() == []


def test_wide_and_factorised_singular_systems_give_nan():
    a = singular_matrices(20, 5, 3, np.float32)
    assert np.isnan(jh.lstsq(a.mT, np.zeros(3, np.float32))).all()
    assert np.isnan(jax.grad(lambda a: jh.lstsq(a, np.ones(5, np.float32)).sum())(a)).all()
    # A more precise right-hand side does not make the factors more precise.
    assert np.isnan(jh.factorize(a).solve(np.ones(5, np.float64))).all()


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",), ("scan",)]))
def test_random_single_precision_systems_are_solved(method):
    a = gaussian((20_000, 6, 6), np.float32)
    b = a.sum(axis=2, keepdims=True, dtype=np.float64).astype(np.float32)
    error = np.abs(np.asarray(optimised(partial(jh.solve, method=method))(a, b)) - 1).max(
        axis=(1, 2)
    )
    bound = 10 * np.linalg.cond(a.astype(np.float64)) * eps(np.float32)
    assert (bound < 1).mean() > 0.999
    assert (error < bound)[bound < 1].all()


def test_solvers_accept_rows_and_columns_of_any_scale():
    base, x = gaussian((4, 4), np.float32), gaussian((4, 1), np.float32, 1)
    scales = np.array(list(itertools.product([2.0**-20, 2.0**20], repeat=4)), np.float32)[..., None]
    tolerance = 10 * np.linalg.cond(base) * eps(np.float32)
    expected = np.broadcast_to(x, scales.shape)
    assert_close(jh.solve(base * scales, base @ x * scales), expected, tolerance)
    assert_close(jh.solve(base * scales.mT, base @ x) * scales, expected, tolerance)
    assert_close(jh.factorize(base * scales.mT).solve(base @ x) * scales, expected, tolerance)


@pytest.mark.parametrize("method", METHODS[1:])
def test_solve_accepts_a_huge_row_or_column_with_zeros(method):
    base = np.array([[1, 1, 0], [1, 2, 1], [1, -1, 1]], np.float32)
    scales = np.array([[2.0**33, 1, 1], [2.0**66, 2.0**-66, 1]], np.float32)[..., None]
    a = np.concatenate([base * scales, (base * scales).mT])
    x = np.concatenate([np.ones_like(scales), 1 / scales])
    found = jh.solve(a, (a.astype(np.float64) @ x).astype(np.float32), method=method)
    np.testing.assert_allclose(found, x, rtol=10 * np.linalg.cond(base) * eps(np.float32))


@pytest.mark.parametrize(
    ("method", "rows"),
    cases(
        [("native", 3000), ("native", 100_000)],
        [("analytic", 3000), *itertools.product(["analytic", "scan"], [3000, 100_000])],
    ),
)
def test_quadratic_fit_against_the_year(method, rows):
    rng = np.random.default_rng(rows)
    t = rng.uniform(2000, 2025, rows)
    a = np.column_stack([t**2, t, np.ones(rows)]).astype(np.float32)
    b = (0.01 * (t - 2010) ** 2 + 0.1 * (t - 2010) + rng.normal(0, 0.01, rows)).astype(np.float32)
    q, r = map(np.asarray, jnp.linalg.qr(a))
    solutions = lstsq(a, b, method), np.linalg.solve(r, q.T @ b)
    ours, theirs = (np.linalg.norm(a.astype(float) @ np.asarray(x, float) - b) for x in solutions)
    assert ours < 2 * theirs


ROWS = (10, 33, 100, 1000, 2048, 5000, 200_000)


@pytest.mark.parametrize(
    ("method", "dtype", "rows", "columns"),
    cases(
        [
            *(("native", DTYPES[i % 4], rows, 4) for i, rows in enumerate(ROWS)),
            ("native", np.float32, 1000, 4),
            ("native", np.float32, 6000, 7),
            ("native", np.float32, 700, 300),
        ],
        [
            ("analytic", np.float32, 5000, 4),
            *itertools.product(["native", "analytic", "scan"], DTYPES, ROWS, [4]),
        ],
    ),
)
def test_no_false_nan_and_no_missed_singular_matrix(method, dtype, rows, columns):
    count = int(np.clip(100_000 // (rows * columns), 1, 20))
    regular = []
    for seed, condition in enumerate(np.geomspace(100, 0.03 / eps(dtype), 3 + count)):
        steps = np.r_[np.ones(columns - 1), 1 / condition]
        values = steps if seed % 2 else np.geomspace(1, 1 / condition, columns)
        a = with_condition(rows, columns, dtype, values, seed) * dtype(2.0**seed)
        unit = a / np.linalg.norm(a.astype(np.result_type(dtype, np.float64)), axis=0)
        if np.linalg.cond(unit) < 0.033 / eps(dtype):
            regular.append(a)
    # Columns of equal entries are dependent only to rounding, and bias a plain sum the most.
    constants = np.abs(gaussian((count, 1, columns), dtype, 1))
    constant = np.where(
        np.arange(columns) % 3 == 0, constants, gaussian((count, rows, columns), dtype)
    )
    singular = np.concatenate(
        [singular_matrices(count, rows, columns, dtype), constant, constant[..., ::-1] * dtype(0.3)]
    )
    x = lstsq(np.concatenate([regular, singular]).astype(dtype), np.ones(rows, dtype), method)
    assert len(regular) > count and np.isfinite(x[: len(regular)]).all()
    assert np.flatnonzero(~np.isnan(x[len(regular) :]).all(axis=1)).tolist() == []
