"""Derivatives drop what is only rounding noise, and nothing that is true."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    dagger,
    double,
    eps,
    gaussian,
    pairing,
    positive_qr,
    slope,
)
from support.families import family_batch
from support.invariants import (
    Gram,
    PositiveQ,
    assert_each_within,
    condition,
    forward_error,
    lengths,
)

import jaxheap as jh

METHODS = cases([("native",), ("analytic",)], [("scan",)])


def residual_norms(a, b, method):
    """‖b − Ax‖² for the least-squares x, by the implicit and by the explicit Q."""
    n, q = a.shape[1], jh.qr(a, "complete", method=method).Q
    rests = jh.factorize(a, method=method).apply_qh(b)[n:], dagger(q[:, n:]) @ b
    return jnp.stack([(x * x.conj()).real.sum() for x in rests])


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",), ("scan",)]))
@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([[1, 1], [1, 1], [1, 1], [0, 1]], [1, 2, 3, 4], [[-4, 8], [0, 0], [4, -8], [0, 0]]),
        ([[1e-12], [2e-12], [1]], [0.3, 0.7, 1.1], [[-0.66], [-1.54], [0]]),
    ],
    ids=["equal rows", "tiny rows"],
)
def test_the_residual_s_gradient(method, differentiate, a, b, expected):
    found = jax.jit(differentiate(lambda a: residual_norms(a, np.float32(b), method)))(
        np.float32(a)
    )
    assert_close(found, np.array([expected] * 2), 30 * eps(np.float32))


@pytest.mark.parametrize("dtype", cases([(np.float32,), (np.float64,)], [(x,) for x in DTYPES]))
def test_the_residual_s_gradient_on_designs_with_repeated_rows(dtype):
    rng, pairs = np.random.default_rng(0), gaussian((100, 10, 5), dtype).repeat(2, axis=1)
    a = np.concatenate([pairs, rng.integers(2, size=(100, 20, 5))]).astype(dtype)
    a = a[np.linalg.cond(a) < 100]
    b, da = gaussian((len(a), 20, 1), dtype, 1), gaussian(a.shape, dtype, 2)
    x = np.linalg.pinv(double(a)) @ b
    expected = (-2 * (b - a @ x).conj() @ x.mT)[:, None]

    def both_modes(a, b, da):
        function = lambda a: residual_norms(a, b, "auto")  # noqa: E731
        return jax.jacrev(function)(a), jax.jvp(function, (a,), (da,))[1]

    gradients, tangents = jax.jit(jax.vmap(both_modes))(a, b, da)
    names, size = np.arange(len(a)), np.linalg.norm(expected, axis=(2, 3))[:, 0]
    error = 16 * eps(dtype) * condition(a)
    assert_each_within(names, "reverse", gradients - expected, error * size)
    slopes = (expected * da[:, None]).real.sum(axis=(2, 3))
    assert_each_within(names, "forward", tangents - slopes, (error + eps(dtype) ** 0.5) * size)


# The columns of designs whose leading rows are dependent: several pivots are rounding errors.
DESIGNS = [
    "11110010001011001011 00101111010011100010 00101011010011000110 00110111001100011111"
    " 10110111110011000010",
    "00001001000110010101 00000111111011101101 01111101011010110111 10001001100000000110"
    " 01100010000110110010",
    # The first six rows lack full rank too, and the diagonal of their R does not show it.
    "01010010101000000001 11101101101010001000 00000001001010010011 00010000011000000111"
    " 10001000010011110111",
]


@pytest.mark.parametrize("method", METHODS)
def test_the_residual_s_tangent_where_pivots_are_noise(method):
    a = np.float32([[list(column) for column in design.split()] for design in DESIGNS]).mT
    units = np.random.default_rng(0).uniform(1, 2, (40, 1, 1, 5))  # Each rounds in its own way.
    a = np.float32(a * units).reshape(-1, 20, 5)
    b, da = gaussian((len(a), 20, 1), np.float32, 1), gaussian(a.shape, np.float32, 2)
    x = np.linalg.pinv(double(a)) @ b
    gradient = -2 * (b - a @ x) @ x.mT

    def loss(a):
        return (jh.factorize(a, method=method).apply_qh(b)[:, 5:] ** 2).sum(axis=(1, 2))

    errors = jax.jit(lambda a: jax.jvp(loss, (a,), (da,))[1])(a) - (gradient * da).sum(axis=(1, 2))
    bounds = 4 * forward_error(a) * np.linalg.norm(gradient, axis=(1, 2))  # as in `assert_gram`
    assert_each_within(np.arange(len(a)) % 3, "forward", errors, bounds)


@pytest.mark.parametrize("method", METHODS)
def test_the_gram_gradient_does_not_depend_on_the_condition_number(method):
    bidiagonal, powers = np.eye(32) - 2 * np.eye(32, k=1), np.vander(np.linspace(0, 1, 32))
    a, w = np.float32([bidiagonal, powers]), gaussian((32, 32), np.float32)

    def loss(a):
        r = jh.qr(a, "r", method=method)
        return (w * (r.mT @ r)).sum()

    assert_close(list(jax.jit(jax.grad(loss))(a)), list(Gram.gradient(a, w)), 16 * eps(a.dtype))


@pytest.mark.parametrize("method", METHODS)
def test_a_small_column_s_gradient_survives_beside_a_huge_one_s(method):
    """The loss is ΣR², which the huge column dominates, plus one of the small columns' Q."""
    a, w = gaussian((3, 9, 4), np.float32), gaussian((3, 9, 4), np.float32, 1)
    a[:, :, 0] *= 1e6
    a[1, :, 3] *= 1e-6
    a[2, 1:, 0], a[2, 0, 1:] = 0, 0

    def loss(a):
        q, r = jh.qr(a, method=method)
        return (r**2).sum() + (w * q).sum()

    expected = 2 * double(a) + PositiveQ.gradient(a, w)
    errors = (jax.jit(jax.grad(loss))(a) - expected) / lengths(expected)
    assert_each_within(np.arange(3), "by column", errors, 16 * eps(a.dtype) * condition(a))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("below", [np.nan, 1e12])
def test_cotangents_below_the_diagonal_do_no_harm(method, below):
    """The first comes from a loss such as `jnp.diag(jnp.log(r)).sum()`."""
    a = gaussian((7, 4), np.float32)
    r, pullback = jax.vjp(lambda a: jh.qr(a, "r", method=method), a)
    bar = np.where(np.tri(4, k=-1), below, np.diag(1 / np.diag(r))).astype(a.dtype)
    assert_close(pullback(bar)[0], np.linalg.pinv(double(a)).T, 16 * eps(a.dtype) * condition(a))


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",)]))
def test_derivatives_are_finite_where_the_inverse_overflows(method):
    a, w = np.float32(np.eye(200) - 2 * np.eye(200, k=1)), gaussian((200, 200), np.float32)
    function = lambda a: jh.qr(a, method=method)  # noqa: E731
    found = jax.vjp(function, a)[1](jh.QRResult(w, w)), jax.jvp(function, (a,), (w,))[1]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


EXTRA_COLUMNS = {
    "explicit": lambda a, method: jh.qr(a, "complete", method=method).Q[:, a.shape[1] :],
    "implicit": lambda a, method: jh.factorize(a, method=method).apply_q(
        jnp.eye(len(a), len(a) - a.shape[1], -a.shape[1], dtype=a.dtype)
    ),
}


def extra_columns(a):
    """On the weak path, Q₂ is the triangular root of the projector on its span."""
    n, q = a.shape[-1], positive_qr(a)[0]
    projector = np.eye(a.shape[-2]) - q @ dagger(q)
    root = np.linalg.cholesky(projector[..., n:, n:][..., ::-1, ::-1])[..., ::-1, ::-1]
    return projector[..., n:] @ dagger(np.linalg.inv(root))


@pytest.mark.parametrize(
    ("name", "method", "dtype"),
    cases(
        [("explicit", "native", np.complex128), ("implicit", "native", np.float64)],
        itertools.product(EXTRA_COLUMNS, ["native", "analytic"], [np.float64, np.complex128]),
    ),
)
def test_a_basis_that_the_matrix_determines_keeps_its_derivative(name, method, dtype):
    """Also where zeros in the leading rows give some rotation nothing to go by."""
    names, a = family_batch(9, 4, dtype, 12)
    leading = np.linalg.svd(np.linalg.qr(a).Q[:, :4], compute_uv=False)[:, -1]
    names, a = (x[(leading > 0.02) & (np.linalg.cond(a) < 100)] for x in (names, a))
    assert {"0/1", "sparse", "small integers", "banded"} <= set(names)
    da, w = gaussian(a.shape, dtype, 1) * lengths(a) / 30, gaussian((len(a), 9, 5), dtype, 2)
    function = jax.vmap(lambda a: EXTRA_COLUMNS[name](a, method))
    tangent, (gradient,) = jax.jit(
        lambda a: (jax.jvp(function, (a,), (da,))[1], jax.vjp(function, a)[1](w))
    )(a)
    expected = slope(extra_columns, a, da)
    bound = SLOPE_TOLERANCE * np.linalg.norm(expected, axis=(1, 2))
    assert_each_within(names, "forward", tangent - expected, bound)
    slopes = jax.vmap(pairing)(gradient, da) - jax.vmap(pairing)(w, expected)
    assert_each_within(names, "reverse", slopes, bound * np.linalg.norm(w, axis=(1, 2)))


@pytest.mark.parametrize("name", cases([("explicit",)], [("implicit",)]))
def test_a_term_that_is_dropped_keeps_its_derivative(name):
    """At the optimum of ⟨Q₂, T⟩ + ⟨R, S⟩ the cotangents look like those of an invariant loss."""
    a, da = gaussian((2, 6, 2))
    target, triangle = extra_columns(a), positive_qr(a)[1]

    def loss(a):
        return (EXTRA_COLUMNS[name](a, "auto") * target).sum() + (jh.qr(a, "r") * triangle).sum()

    def oracle(a):
        return (extra_columns(a) * target).sum() + (positive_qr(a)[1] * triangle).sum()

    found = jax.jit(lambda a: jax.jvp(jax.grad(loss), (a,), (da,))[1])(a)
    expected = slope(lambda a: slope(oracle, a, da), a, da)
    # Each order of differences takes a quarter of the digits.
    assert_close(pairing(found, da), expected, 100 * SLOPE_TOLERANCE)


@pytest.mark.parametrize("shape", [(16, 16), (100, 20)])
def test_a_zero_column_of_one_matrix_takes_large_tangents(shape):
    a, w = (
        gaussian(shape, np.float32) * (np.arange(shape[1]) != 3),
        1e3 * gaussian(shape, np.float32, 1),
    )
    assert np.isfinite(jax.jit(jax.grad(lambda a: (w * jh.qr(a).Q).sum()))(a)).all()
    found = jax.jit(lambda a: jax.jvp(lambda a: (jh.qr(a).R ** 2).sum(), (a,), (w,))[1])(a)
    assert abs(found - 2 * np.vdot(double(a), w)) < 16 * eps(a.dtype) * np.abs(a * w).sum()


def test_the_gram_hessian_at_low_rank():
    a, (da, w) = gaussian((8, 2)) @ gaussian((2, 4), seed=1), gaussian((2, 8, 4), seed=2)
    gradient = jax.grad(lambda a: ((jh.qr(a, "r") @ w.T) ** 2).sum())
    found = jax.jit(lambda a: jax.jvp(gradient, (a,), (da,))[1])(a)
    assert_close(found, 2 * da @ w.T @ w, 100 * eps(a.dtype))


@pytest.mark.parametrize("shape", cases([((7, 3),)], [((50, 20),), ((50, 2),)]))
def test_the_strong_path_s_basis_on_a_ridge(shape):
    """Its early rotations meet pairs of zeros, on which the result does not depend."""
    (m, n), da, w = (
        shape,
        gaussian(shape, seed=1),
        gaussian((shape[0], shape[0] - shape[1]), seed=2),
    )
    a = np.vstack([gaussian((m - n, n)), np.eye(n)])
    function = jax.jit(lambda a: jh.qr(a, "complete", path="strong").Q[:, n:])
    mirrored = lambda a: np.flip(extra_columns(a[::-1]))  # noqa: E731
    signs = np.sign((function(a) * mirrored(a)).sum(axis=0))
    expected = slope(mirrored, a, da) * signs
    assert_close(jax.jvp(function, (a,), (da,))[1], expected, SLOPE_TOLERANCE)
    found = pairing(jax.vjp(function, a)[1](w), da)
    assert_close(found, pairing(w, expected), m * SLOPE_TOLERANCE)
