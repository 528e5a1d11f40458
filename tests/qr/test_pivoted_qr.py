"""QR with column pivoting: the factors, the permutation and their derivatives."""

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
    THRESHOLD,
    assert_close,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    hard_matrices,
    in_order,
    low_rank,
    optimised,
    positive_qr,
    quick,
    reference,
    residual_ratios,
)

import jaxheap as jh

ALL_METHODS = ("native", "analytic", "scan")
NATIVE_FIRST = cases([("native",)], [("analytic",), ("scan",)])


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
    q, r, p = optimised(decompose if batched else lambda a: jax.lax.map(decompose, a))(a)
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
    # Ones are the minimum-norm solution, since equal columns share theirs evenly.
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


@pytest.mark.parametrize("dtype", cases([(REAL,)], [(COMPLEX,)]))
def test_second_derivatives_of_the_factors(dtype):
    function = jax.jit(lambda a: jh.qr(a, pivoting=True)[:2])
    check_grads(function, (gaussian((4, 3), dtype),), 2, eps=eps(REAL) ** (1 / 3))


def test_the_gram_matrix_keeps_its_gradient_below_full_rank():
    a, w = low_rank(8, 4, 2, REAL), gaussian((4, 4), seed=5)

    def loss(a):
        r, p = jh.qr(a, "r", pivoting=True)
        return (r.T @ r * jnp.asarray(w)[p][:, p]).sum()

    assert_close(quick(jax.grad(loss))(a), a @ (w + w.T), 100 * eps(REAL))


TOLERANCE = 1000 * eps(REAL)


A, B, DAMPINGS = gaussian((12, 3, 2)), gaussian((12, 3, 1), seed=1), np.linspace(0, 2, 12)


def test_export_of_the_pivoted_qr_with_a_symbolic_batch():
    function = jax.jit(partial(jh.qr, pivoting=True))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 2"), REAL)
    found = jax.export.deserialize(jax.export.export(function)(shape).serialize()).call(A)
    assert found._fields == ("Q", "R", "P")
    assert_close(found, function(A), TOLERANCE)
