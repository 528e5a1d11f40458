"""Wherever `jnp.linalg.qr` has the right derivative, so have we."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    cases,
    dagger,
    eps,
    gaussian,
    optimised,
    pairing,
    positive_qr,
    quick,
    signed_lapack_qr,
    with_condition,
)

import jaxheap as jh


def awkward_matrices(m, n, dtype):
    """Products of every rank, matrices of every conditioning, and dependent last columns."""
    k, matrices = min(m, n), []
    for seed, rank in enumerate(np.linspace(1, k, 24).astype(int)):
        matrices.append(gaussian((m, rank), dtype, seed) @ gaussian((rank, n), dtype, 99 + seed))
    for seed, power in enumerate(np.linspace(0.1, 1.5, 8)):
        least = eps(dtype) ** power
        matrices.append(with_condition(m, n, dtype, np.geomspace(1, least, k), seed))
        matrices.append(with_condition(m, n, dtype, np.where(np.arange(k) < k / 2, 1, least), seed))
        a = gaussian((m, n), dtype, seed)
        matrices += [a * np.geomspace(1, least, m)[:, None], np.column_stack([a[:, :-1], a[:, 0]])]
    return np.array(matrices, dtype)


def errors(found, expected):
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max()


@pytest.mark.parametrize(
    ("method", "dtype", "shape"),
    cases(
        [
            ("native", np.float64, (8, 4)),
            ("native", np.complex64, (6, 6)),
            ("native", np.float32, (150, 70)),
        ],
        [
            ("analytic", np.float64, (8, 4)),
            *itertools.product(["native", "analytic"], DTYPES, [(8, 4), (6, 6), (4, 7), (40, 3)]),
        ],
    ),
)
def test_losses_with_a_known_gradient(method, dtype, shape):
    a, w = awkward_matrices(*shape, dtype), gaussian(shape, dtype, 1)
    s = gaussian((shape[1],) * 2, dtype, 2)
    functions = {
        "product": (lambda q, r: q @ r, lambda a: a, w),
        "product with the triangle": (lambda q, r: q @ jnp.triu(r), lambda a: a, w),
        "Gram matrix": (lambda q, r: dagger(r) @ r, lambda a: dagger(a) @ a, s),
        "first column": (
            lambda q, r: q[:, :1],
            lambda a: a[:, :1] / jnp.linalg.norm(a[:, 0]),
            w[:, :1],
        ),
    }

    def derivatives(function, weights, a):
        return jax.grad(lambda a: pairing(function(a), weights))(a), jax.jvp(function, (a,), (w,))[
            1
        ]

    def by(qr):
        def one(a):
            return [derivatives(lambda a, f=f: f(*qr(a)), x, a) for f, _, x in functions.values()]

        return quick(jax.vmap(one))(a)

    exact = quick(jax.vmap(lambda a: [derivatives(f, x, a) for _, f, x in functions.values()]))(a)
    # One matrix at a time: on a batch, LAPACK's triangular solve can deadlock.
    theirs = quick(
        lambda a: jax.lax.map(
            lambda a: [
                derivatives(lambda a, f=f: f(*signed_lapack_qr(a)), x, a)
                for f, _, x in functions.values()
            ],
            a,
        )
    )(a)
    ours, compared = by(lambda a: jh.qr(a, method=method)), 0
    for name, *results in zip(functions, ours, theirs, exact, strict=True):
        for mode, found, peer, expected in zip(("reverse", "forward"), *results, strict=True):
            right = errors(peer, expected) < 100 * eps(dtype)
            # Both evaluate the same formula, so their rounding differs by a small factor.
            bad = right & ~(errors(found, expected) < 4 * 100 * eps(dtype))
            assert not bad.any(), (name, mode, np.flatnonzero(bad), errors(found, expected)[bad])
            compared += right.sum()
    assert compared > 4 * len(a)


@pytest.mark.parametrize("method", cases([("native",), ("analytic",)], [("scan",)]))
def test_product_at_rank_two_has_the_gradient_of_the_matrix(method):
    a, w = gaussian((8, 2)) @ gaussian((2, 4), seed=1), gaussian((8, 4), seed=2)
    gradient = quick(jax.grad(lambda a: (w * jnp.matmul(*jh.qr(a, method=method))).sum()))(a)
    np.testing.assert_allclose(gradient, w, atol=1000 * eps(a.dtype))


def frame_gradient(a, w):
    """The gradient of Re Σ W∘Q, by NumPy in double precision."""
    q, r = positive_qr(a)
    b = q.T @ w
    lower = np.tril(b - dagger(b), -1) + np.diag(np.diag(b - dagger(b))) / 2
    return (q.conj() @ (lower - b) + w) @ np.linalg.inv(r).T


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",), ("scan",)]))
def test_tall_ill_conditioned_matrix_keeps_its_gradient(method):
    a = with_condition(3000, 20, np.float32, np.r_[np.ones(19), 1e-5])
    w = gaussian(a.shape, a.dtype, 1)
    found = optimised(jax.grad(lambda a: (w * jh.qr(a, method=method).Q).sum()))(a)
    expected = frame_gradient(a, w)
    assert np.linalg.norm(found - expected) < 1e5 * eps(a.dtype) * np.linalg.norm(expected)


@pytest.mark.parametrize("method", cases([("native",), ("analytic",)]))
def test_tiny_rows_keep_their_huge_gradient(method):
    a = (gaussian((6, 4)) * np.array([1, 1, 1e-8, 1e-8, 1e-8, 1e-8])[:, None]).astype(np.float32)
    w = gaussian(a.shape, a.dtype, 1)
    found = quick(jax.grad(lambda a: (w * jh.qr(a, method=method).Q).sum()))(a)
    expected = frame_gradient(a, w)
    assert np.abs(expected).max() > 1e7
    assert np.linalg.norm(found - expected) < 100 * eps(a.dtype) * np.linalg.norm(expected)
