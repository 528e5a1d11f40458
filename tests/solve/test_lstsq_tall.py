"""One tall, narrow matrix, which the kernel factorises and pivots down its columns."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg
from support import (
    COMPLEX,
    DTYPES,
    REAL,
    assert_close,
    cases,
    double,
    eps,
    gaussian,
    needs_native,
    reference,
)
from support.families import families

import jaxheap as jh

pytestmark = needs_native
# None has a whole number of vectors in a column.
SHAPES = [(257, 1), (301, 2), (385, 7), (1027, 13), (2101, 20), (401, 32), (7001, 5)]


@jax.jit
def _factors(a):
    """For each of the two factorisations: R, QᴴA, Q·QᴴA and the reduced Q."""

    def parts(f):
        rotated = f.apply_qh(a)
        return f.r, rotated, f.apply_q(rotated), f.apply_q(np.eye(a.shape[1], dtype=a.dtype))

    pivoted = jh.factorize(a, pivoting=True)
    return parts(jh.factorize(a)), parts(pivoted), pivoted.permutation


@pytest.mark.parametrize(
    ("shape", "dtype"),
    cases([((385, 7), np.complex64)], [(shape, dtype) for shape in SHAPES for dtype in DTYPES]),
)
def test_both_factorisations_of_every_family(shape, dtype):
    (m, n), tolerance = shape, 30 * eps(dtype)
    for name, a in families(m, n, dtype).items():
        plain, pivoted, order = jax.tree.map(np.asarray, _factors(a))
        lengths = np.linalg.norm(double(a), axis=0)
        for parts, columns in (plain, np.arange(n)), (pivoted, order):
            r, rotated, restored, q = map(double, parts)
            for error in (
                rotated[:, columns] - np.pad(r, ((0, m - n), (0, 0))),
                (restored - a)[:, columns],
            ):
                assert (np.linalg.norm(error, axis=0) <= tolerance * lengths[columns]).all(), name
            assert np.abs(q.conj().T @ q - np.eye(n)).max() <= tolerance, name
        # No later column has more left than the pivot, unless it is dependent.
        left = np.sqrt(np.cumsum(np.abs(r[::-1]) ** 2, axis=0)[::-1])
        noise = m**0.5 * tolerance * lengths.max()
        assert (left <= np.abs(r.diagonal())[:, None] * (1 + tolerance) + noise).all(), name


@jax.jit
def _solutions(a, b):
    f = jh.factorize(a, pivoting=True)
    return jh.lstsq(a, b, pivoting=True), f.solve(b), f.rank


@pytest.mark.parametrize(
    ("shape", "dtype"),
    cases([((385, 7), REAL)], [(shape, dtype) for shape in SHAPES for dtype in (REAL, COMPLEX)]),
)
def test_pivoted_solutions_of_every_family_equal_the_svd_s(shape, dtype):
    b, judged = gaussian(shape[:1], dtype), 0
    for name, a in families(*shape, dtype).items():
        expected, _, rank, values = np.linalg.lstsq(a, b, rcond=1e-6)
        if rank == 0 or values[rank:].max(initial=0) > 10 * eps(dtype) * values[0]:
            continue  # Its rank is a matter of taste.
        *solutions, found = _solutions(a, b)
        judged, condition = judged + 1, values[0] / values[rank - 1]
        scale = condition * np.linalg.norm(expected) + condition**2 * np.linalg.norm(b) / values[0]
        assert found == rank, name
        assert np.linalg.norm(solutions - expected, axis=1).max() <= 30 * eps(dtype) * scale, name
    assert judged > 20


def test_an_order_that_the_gram_matrix_cannot_tell():
    """The columns share all but 10⁻¹⁰ of their length, or their squares overflow."""
    common = gaussian((385, 1), REAL, 1) * [1, 2, 7, 3, 6, 4, 5]
    close = common + gaussian((385, 7), REAL) * 1e-10 * [2, 16, 0, 4, 32, 1, 8]
    for a in close, close * 1e200, close * 1e-200:
        _, (r, *_), order = _factors(a)
        expected, expected_order = scipy.linalg.qr(a, mode="r", pivoting=True)
        np.testing.assert_array_equal(order, expected_order)
        assert_close(np.abs(np.diagonal(r) / np.diagonal(expected)), np.ones(7), 1e-4)


def test_stiff_weights_in_a_tall_fit():
    """A few heavy rows, anywhere, which leave some of the unknowns to the light ones."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        a = rng.integers(1, 9, (385, 7)).astype(REAL)
        heavy = rng.choice(385, 4, replace=False)
        a[heavy] *= (rng.random((4, 7)) < 0.7) * 2.0 ** rng.choice([20, 36], (4, 1))
        *solutions, rank = _solutions(a, a.sum(axis=1))
        assert rank == 7
        assert_close(solutions, [np.ones(7)] * 2, 1000 * eps(REAL))


def _staircase(m, n, dtype):
    """Columns that begin anywhere, two of them in one row, and one that never does."""
    starts = np.random.default_rng([m, n]).permutation(np.linspace(1, m - n, n).astype(int))
    starts[1], starts[-2] = starts[0], m
    return gaussian((m, n), dtype) * (np.arange(m)[:, None] >= starts)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    cases([((203, 6), np.complex64)], [(s, d) for s in [(203, 6), (337, 41)] for d in DTYPES]),
)
def test_zero_pivots_give_the_complete_q_of_plain_rotations(shape, dtype):
    a, tolerance = _staircase(*shape, dtype), 30 * eps(dtype)
    (q, r), f = reference.qr(a, "complete"), jh.factorize(a)
    assert_close(f.r, r[: shape[1]], tolerance * shape[0] ** 0.5)
    huge = np.finfo(dtype).max / 1000
    for units in [1], [1, huge, 1e4 / huge, 1, 1], [1] * 49:
        b = gaussian((shape[0], len(units)), dtype, 1)
        scaled = (b * units).astype(dtype)
        assert_close(double(f.apply_qh(scaled)) / units, q.conj().T @ b, tolerance)
        assert_close(double(f.apply_q(scaled)) / units, q @ b, tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
def test_group_means_from_sorted_dummies(dtype):
    """Their pivots are zero or rounding error, until the rows of their group come."""
    groups = np.sort(np.random.default_rng(0).integers(12, size=2003))
    a, b = np.eye(12, dtype=dtype)[groups], gaussian((2003,), dtype)
    a[:, 0] = 1
    means = np.array([double(b)[groups == group].mean() for group in range(12)])
    means[1:] -= means[0]
    for pivoting in False, True:
        error = double(jh.factorize(a, pivoting=pivoting).solve(b)) - means
        assert np.abs(error).max() <= eps(dtype) * np.abs(b).max()


def test_a_nan_before_the_pivot_is_not_passed_over():
    for row, nan in (0, np.nan), (150, complex(0, np.nan)), (150, complex(np.nan, 0)):
        a = gaussian((300, 3), COMPLEX) * (np.arange(300)[:, None] >= 290)
        a[row, 0] = nan
        f = jh.factorize(a)
        assert np.isnan(f.r[0, 0]) and np.isnan(f.solve(np.ones(300))).all()


@pytest.mark.parametrize(
    "factorize", [partial(jax.lax.map, jh.factorize), jh.factorize], ids=["alone", "together"]
)
def test_factors_ignore_their_neighbours_in_a_batch(factorize):
    a, b = gaussian((16, 131, 3), REAL), gaussian((16, 131, 1), REAL, 1)
    project = jax.jit(lambda a: factorize(a).apply_qh(b))
    expected = np.asarray(project(a))
    a[1, 0, 0] = 0  # Its rotations cannot be prepared.
    found = np.asarray(project(a))
    np.testing.assert_array_equal(np.delete(found, 1, 0), np.delete(expected, 1, 0))
    q, r = np.linalg.qr(a[1])
    assert_close(found[1, :3], (q * np.sign(r.diagonal())).T @ b[1], 100 * eps(REAL))
    a[:, 0, 0] = 0  # Now none can.
    np.testing.assert_array_equal(project(a)[1], found[1])
