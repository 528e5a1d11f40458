"""One small or narrow matrix a call, as in a scan. The kernel has routes of their own for those."""

import itertools
from functools import partial

import numpy as np
import pytest
from jax import lax
from support import (
    DTYPES,
    assert_close,
    assert_triangle,
    assert_trusted,
    cases,
    eps,
    gaussian,
    hard_matrices,
    needs_native,
    quick,
)
from support.conditioning import assert_positive_factors
from support.families import family_batch

import jaxheap as jh

# One tile, several with a ragged last one, and pivots beyond the first lane's rows.
NARROW = ((24, 1), (61, 7), (129, 14), (777, 10), (1500, 3), (400, 27))
SMALL = ((6, 6), (40, 33), (9, 70))


def one_by_one(function, *batches):
    return quick(lambda *batches: lax.map(lambda x: function(*x), batches))(*batches)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases(
        [*zip(itertools.cycle(DTYPES), NARROW + SMALL)], itertools.product(DTYPES, NARROW + SMALL)
    ),
)
def test_positive_factors(dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    q, r = map(np.asarray, one_by_one(jh.qr, a))
    assert_trusted(names, a, q, r)
    assert_triangle(r)
    assert_positive_factors(names, a, q, r)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases(
        [(np.float32, (129, 14)), (np.complex128, (61, 7)), (np.complex64, (40, 33))],
        itertools.product(DTYPES, [(61, 7), (777, 10), *SMALL]),
    ),
)
def test_hard_matrices(dtype, shape):
    names, a = hard_matrices(*shape, dtype)
    assert_trusted(names, a, *map(np.asarray, one_by_one(jh.qr, a)))


@pytest.mark.parametrize("dtype", cases([(np.float32,)], zip(DTYPES)))
def test_narrow_matrices_whose_columns_start_late(dtype):
    """Sorted dummies have no pivots for many rows, and a late column's scale shows only then."""
    dummies = np.repeat(np.eye(8), 100, axis=0)
    intercept, noise = np.hstack([np.ones((800, 1)), dummies[:, 1:]]), gaussian((800, 8), dtype)
    wide_range = np.finfo(dtype).max ** np.linspace(-0.45, 0.45, 8)
    matrices = {
        "dummies": dummies,
        "with an intercept": intercept,
        "in reverse": intercept[::-1],
        "times noise": dummies * noise,
        "in mixed units": intercept * noise * wide_range,
        "a trap": np.hstack([np.ones((800, 1)), np.repeat(np.eye(7), 115, axis=0)[:800]]),
        "an unused level": dummies * (np.arange(8) != 5),
        "a repeated level": dummies[:, [0, 1, 2, 3, 4, 4, 6, 7]],
        "rows that grow": noise * np.finfo(dtype).max ** np.linspace(-0.3, 0.45, 800)[:, None],
    }
    names, a = np.array([*matrices]), np.array([*matrices.values()]).astype(dtype)
    (q, r), alone = one_by_one(lambda a: (jh.qr(a), jh.qr(a, "r")), a)
    q, r = np.asarray(q), np.asarray(r)
    assert_trusted(names, a, q, r)
    assert_positive_factors(names, a, q, r)
    np.testing.assert_array_equal(alone, r)


@pytest.mark.parametrize("dtype", cases([(np.complex64,)], zip(DTYPES)))
def test_a_narrow_matrix_of_mixed_kinds_follows_the_scan(dtype):
    a, qr = gaussian((300, 6), dtype), partial(jh.qr, kind="TGTTMG")
    assert_close(quick(qr)(a), quick(partial(qr, method="scan"))(a), 300**0.5 * eps(dtype))


@pytest.mark.parametrize("dtype", cases([(np.float32,)], zip(DTYPES)))
def test_the_implicit_q_of_a_narrow_matrix_makes_its_triangle(dtype):
    names, a = family_batch(300, 6, dtype)

    def factors(a):
        f = jh.factorize(a)
        return f.apply_q(np.eye(300, 6, dtype=dtype)), f.apply_qh(a)[:6]

    assert_trusted(names, a, *map(np.asarray, one_by_one(factors, a)))


@needs_native
@pytest.mark.parametrize("dtype", cases([(np.float64,), (np.complex64,)], zip(DTYPES)))
@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_zeros_at_the_foot_of_the_columns_change_no_bit(mode, dtype):
    """A batch takes every step, and one matrix skips those of the zeros."""
    a = np.concatenate([gaussian((32, 23, 21), dtype), np.triu(gaussian((32, 21, 21), dtype))], 1)
    a[1, :23] = np.triu(a[1, :23])
    a[2, 30:], a[3, 0, 0], a[4, -2, 5], a[5, -1, 10] = 0, 0, 1, np.nan
    qr = partial(jh.qr, mode=mode)
    alone, together = one_by_one(qr, a[:6]), qr(a)
    for found, expected in zip(alone, together, strict=True):
        np.testing.assert_array_equal(found[:5], expected[:5])
    assert np.isnan(alone.R[5, 10, 10])


@needs_native
@pytest.mark.parametrize("dtype", cases([(np.float32,)], zip(DTYPES)))
def test_zeros_do_not_change_which_stages_are_compensated(dtype):
    """Stages are compensated if they meet over 32 rows that no earlier one has changed."""
    a = gaussian((32, 100, 18), dtype)
    a[:, 40:] *= np.arange(18) >= np.arange(32)[:, None, None] % 8
    a[8:, 72:, :9], a[16:, 73, 8], a[24:, 0, 0] = 0, 1, 0
    for found, expected in zip(one_by_one(jh.qr, a), jh.qr(a), strict=True):
        np.testing.assert_array_equal(found, expected)
