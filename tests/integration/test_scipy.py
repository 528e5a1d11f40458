"""Code that is written for `jax.scipy.linalg` needs only another import."""

import inspect
import itertools
from functools import partial

import jax
import jax.scipy.linalg
import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    assert_close,
    assert_derivatives,
    assert_trusted,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
)
from support.conditioning import assert_positive_factors
from support.families import family_batch

from jaxheap.scipy import linalg

MODES = "full", "economic", "r"
A = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 7.0]])


@pytest.mark.parametrize("name", linalg.__all__)
def test_signatures(name):
    ours, theirs = (
        [
            (x.name, x.kind, x.default)
            for x in inspect.signature(getattr(m, name)).parameters.values()
        ]
        for m in (linalg, jax.scipy.linalg)
    )
    assert ours == theirs


@pytest.mark.parametrize("shape", [(5, 3), (2, 3, 5), (0, 3)])
def test_trees_shapes_and_dtypes(shape):
    a = jax.ShapeDtypeStruct(shape, np.int32)
    for mode, pivoting in itertools.product(MODES, [0, 1]):
        ours, theirs = (
            jax.eval_shape(partial(m.qr, mode=mode, pivoting=pivoting), a)
            for m in (linalg, jax.scipy.linalg)
        )
        assert type(ours) is tuple and ours == theirs


def positive(a, mode, pivoting=False):
    """SciPy's results, with the signs of diag(R) moved into Q."""
    results = list(scipy.linalg.qr(a, mode=mode, pivoting=pivoting))
    r = results[mode != "r"]
    signs = np.ones(len(r))
    signs[: min(a.shape)] = np.sign(np.diagonal(r).real)
    results[mode != "r"] = r * signs[:, None]
    return tuple(results if mode == "r" else [results[0] * signs, *results[1:]])


def test_the_calls_that_people_write():
    null = linalg.qr(A)[0][:, 2:]
    assert_close(null @ null.T, np.eye(3) - A @ np.linalg.pinv(A), 100 * eps(A.dtype))
    for mode, pivoting in itertools.product(["economic", "r"], [False, True]):
        found = linalg.qr(A, True, None, mode, pivoting, False)
        assert_close(found, positive(A, mode, pivoting), 100 * eps(A.dtype))
    x = linalg.solve_triangular(A[1:], A[0], 1, 1, 0, True, None, False)
    assert_close(x, scipy.linalg.solve_triangular(A[1:], A[0], 1, True), 30 * eps(A.dtype))


@pytest.mark.parametrize(
    ("mode", "pivoting", "dtype", "shape"),
    cases(
        [("full", True, np.complex64, (20, 5))],
        covering(MODES[:2], [False, True], DTYPES, [(20, 5), (12, 12), (6, 11)]),
    ),
)
def test_the_families(mode, pivoting, dtype, shape):
    names, a = family_batch(*shape, dtype)
    q, r, *order = jax.device_get(linalg.qr(a, mode=mode, pivoting=pivoting))
    alone, *same = jax.device_get(linalg.qr(a, mode="r", pivoting=pivoting))
    np.testing.assert_array_equal(order, same)
    a = np.take_along_axis(a, order[0][:, None], axis=2) if pivoting else a
    assert_trusted(names, a, q, r)
    for triangle in (r, alone):
        assert_positive_factors(names, a, q, triangle)
    assert not np.tril(alone, -1).any()


@pytest.mark.parametrize(
    ("mode", "pivoting"), cases([("r", False)], itertools.product(MODES, [False, True]))
)
def test_derivatives_follow_scipy(mode, pivoting):
    def determined(qr, a):
        results = qr(a, mode=mode, pivoting=pivoting)
        if mode == "r":
            return results[:1]
        q, r = results[:2]
        return q[:, :3], q[:, 3:] @ dagger(q[:, 3:]), r

    a = gaussian((5, 3), np.complex128)
    assert_derivatives(partial(determined, linalg.qr), partial(determined, positive), a)
