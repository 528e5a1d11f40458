"""Gradients of QR on both sides of the line between singular and ill-conditioned."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    assert_close,
    cases,
    dagger,
    eps,
    gaussian,
    optimised,
    pairing,
    positive_qr,
    quick,
    route_options,
    signed_lapack_qr,
    singular_matrices,
)

import jaxheap as jh


def assert_each_close(actual, expected, tolerance):
    """Matrix by matrix, within `tolerance`, which may differ between them."""
    error = np.abs(np.asarray(actual) - expected).max(axis=(-2, -1))
    bad = ~(error <= tolerance)
    assert not bad.any(), f"{bad.sum()} of {bad.size}, at {np.flatnonzero(bad)[:20]}"


def gram_loss(s, **options):
    def loss(a):
        r = jh.qr(a, "r", **options)
        return (dagger(r) @ r * s).sum().real

    return loss


def hermitian(n, dtype):
    s = gaussian((n, n), dtype, 1)
    return s + dagger(s)


def assert_gram_gradient(actual, a, s):
    """The gradient of sum(RᴴR ∘ S) is 2·conj(A)·S.

    Rounding grows by the condition number of the columns that count. Judging noise to be a column
    would give an error of order 1, so half the digits must stay in any case.
    """
    expected = 2 * a.conj().astype(np.result_type(a, np.float64)) @ s
    size = np.abs(a).max(axis=(1, 2)) * np.abs(s).sum(axis=0).max()
    values = np.linalg.svd(a.astype(expected.dtype), compute_uv=False)
    floor = values[:, :1] * max(a.shape[1:]) * eps(np.float64)
    condition = values[:, 0] / np.where(values > floor, values, np.inf).min(axis=1)
    assert np.median(condition) < eps(a.dtype) ** -0.25
    bound = np.minimum(30 * np.maximum(condition, 1) * eps(a.dtype), eps(a.dtype) ** 0.5)
    assert_each_close(actual, expected, size * bound)


@pytest.mark.parametrize(
    ("route", "dtype", "count", "shape", "kind"),
    cases(
        [
            *(("weak-native", x, 20, (6, 4), "positive") for x in DTYPES),
            ("weak-native", np.float64, 2000, (10, 10), "positive"),
            ("weak-native", np.float64, 50, (500, 3), "positive"),
            ("weak-native", np.float64, 20, (3, 5), "T"),
            ("weak-native", np.float64, 2, (20_000, 3), "positive"),
            ("weak-native", np.float64, 20, (4, 4), "positive"),
            ("weak-scan", np.float64, 2, (3000, 3), "positive"),
        ],
        [
            ("weak-analytic", np.complex128, 20, (6, 4), "positive"),
            ("weak-analytic", np.float64, 2000, (10, 10), "positive"),
            ("weak-analytic", np.float32, 2, (20_000, 3), "positive"),
            ("strong-scan", np.complex128, 20, (3, 5), "T"),
            ("weak-native", np.complex128, 20, (6, 4), "G"),
            ("tree-scan", np.complex64, 20, (4, 4), "M"),
        ],
    ),
)
def test_gram_gradient_is_exact_at_singular_matrices(route, dtype, count, shape, kind):
    a, s = singular_matrices(count, *shape, dtype), hermitian(shape[1], dtype)
    loss = gram_loss(s, kind=kind, **route_options(route))
    assert_gram_gradient(optimised(jax.vmap(jax.grad(loss)))(a), a, s)


def test_gram_gradient_of_ql_and_of_a_factorisation():
    a, s = singular_matrices(5, 5, 3, np.float64), hermitian(3, np.float64)

    def loss(a):
        triangles = jh.ql(a, "l"), jh.factorize(a).r
        return sum((x.mT @ x * s).sum() for x in triangles) / 2

    assert_gram_gradient(quick(jax.grad(loss))(a), a, s)


def test_gradients_are_finite_where_no_derivative_exists():
    zero_pivots = [np.eye(5)[:, list(x)] for x in itertools.combinations(range(5), 3)]
    a = np.concatenate([singular_matrices(5, 5, 3, np.complex128), zero_pivots])
    cotangents = gaussian((5, 5), a.dtype, 1), gaussian((5, 3), a.dtype, 2)
    gradient = jax.grad(lambda a: pairing(jh.qr(a, "complete", kind="T"), cotangents))
    # Dividing by rounding noise would give about 1/ε.
    assert np.abs(quick(jax.vmap(gradient))(a)).max() < eps(a.dtype) ** -0.5


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases(
        [("native", np.float32), ("native", np.complex128)],
        [("analytic", np.float64), ("scan", np.float32), ("analytic", np.complex64)],
    ),
)
def test_full_rank_matrices_keep_their_true_gradient(method, dtype):
    """Badly scaled columns cost no digits, and ill-conditioning only those it must."""
    m, n = 8, 4
    base, weights = gaussian((m, n), dtype), gaussian((m, n), dtype, 1)
    u, _, vh = np.linalg.svd(base, full_matrices=False)
    conditions = np.geomspace(10, 0.01 / eps(dtype), 6)
    scales = np.array(list(itertools.product([1e-6, 1e6], repeat=n)))[:, None]
    a = np.concatenate([base * scales, [u * np.geomspace(1, 1 / c, n) @ vh for c in conditions]])
    a = a.astype(dtype)

    def log_volume(a):
        return jnp.log(jnp.diagonal(jh.qr(a, "r", method=method)).real).sum()

    def frame(a):
        return pairing(jh.qr(a, method=method).Q, weights)

    volume, rotation = optimised(jax.vmap(lambda a: (jax.grad(log_volume)(a), jax.grad(frame)(a))))(
        a
    )
    # Both gradients have the form Y·R⁻ᵀ, with Y of order 1.
    q, r = positive_qr(a)
    b = q.mT @ weights
    lower = np.tril(b - dagger(b), -1) + np.eye(n) * (b - dagger(b)) / 2
    lengths = np.linalg.norm(r, axis=1, keepdims=True)
    inverse, condition = np.linalg.inv(r / lengths).mT, np.linalg.cond(r / lengths)
    for actual, y in [(volume, q.conj()), (rotation, q.conj() @ (lower - b) + weights)]:
        expected = y @ inverse
        tolerance = 10 * condition * eps(dtype) * np.abs(expected).max(axis=(1, 2))
        assert_each_close(actual * lengths, expected, tolerance)


def test_tall_matrix_keeps_its_gradient_on_the_tree_path():
    x, y, weights = gaussian((3, 20_000), np.float32)
    a = np.stack([x, x + np.float32(4e-4) * y], axis=1)  # within m·ε/4 of dependent

    def gradient(qr, a):
        return quick(jax.grad(lambda a: (qr(a)[0][:, 1] * weights).sum()))(a)

    tolerance = 30 * np.linalg.cond(a) * eps(np.float32)
    expected = gradient(signed_lapack_qr, a.astype(np.float64))
    assert_close(gradient(partial(jh.qr, path="tree"), a), expected, tolerance)
