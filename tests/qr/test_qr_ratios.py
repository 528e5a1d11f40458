"""LAPACK's test ratios, on matrices chosen to hurt. Compiled as users compile."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from support import (
    DTYPES,
    ROUTES,
    SIZES,
    assert_trusted,
    cases,
    covering,
    hard_matrices,
    optimised,
    route_options,
)

import jaxheap as jh


@pytest.mark.parametrize(
    ("method", "dtype", "m", "n"),
    cases(
        [
            *(("native", dtype, *shape) for dtype, *shape in covering(DTYPES, SIZES, SIZES)),
            ("scan", np.float32, 50, 50),
            ("scan", np.float64, 3, 5),
            ("scan", np.complex128, 1, 3),
            ("analytic", np.float64, 2, 1),
        ],
        [
            ("scan", np.complex64, 10, 2),
            ("analytic", np.float32, 50, 10),
            ("analytic", np.complex64, 5, 10),
            ("analytic", np.complex128, 10, 10),
            *itertools.product(["native"], DTYPES, SIZES, SIZES),
            *covering(["analytic", "scan"], DTYPES, SIZES, SIZES, strength=3),
        ],
    ),
)
def test_qr_ratios(method, dtype, m, n):
    names, a = hard_matrices(m, n, dtype)
    q, r = optimised(partial(jh.qr, mode="complete", method=method))(a)
    assert (q.shape[1:], r.shape[1:]) == ((m, m), (m, n))
    assert_trusted(names, a, q, r)
    assert not np.tril(r, -1).any()
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    assert (diagonal.real >= 0).all() and not diagonal.imag.any()


@pytest.mark.parametrize(
    ("route", "dtype"),
    cases(
        [("strong-scan", np.float32), *(("weak-native", dtype) for dtype in DTYPES)],
        [("tree-scan", np.float64), *itertools.product(ROUTES, [np.float32, np.complex64])],
    ),
)
def test_mixed_kinds_ratios(route, dtype):
    names, a = hard_matrices(10, 6, dtype)
    decompose = optimised(partial(jh.qr, kind="TGMGTM", **route_options(route)))
    assert_trusted(names, a, *decompose(a))


@pytest.mark.parametrize("dtype", cases([(dtype,) for dtype in DTYPES]))
def test_one_matrix_at_a_time(dtype):
    """The kernel lays out a single matrix differently from a batch."""
    names, a = hard_matrices(50, 37, dtype)
    assert_trusted(names, a, *jax.lax.map(jh.qr, a))
