"""Chains of `r_update` on the matrices that people bring, against closed forms on AᴴA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import DTYPES, assert_close, cases, dagger, double, eps, gaussian, optimised, quick
from support.families import families

import jaxheap as jh

METHODS = ("native", "scan")


def chain(rows, method, size=1, fade=1):
    n = rows.shape[-1]
    step = lambda r, rows: (jh.r_update(fade * r, rows, method=method), None)  # noqa: E731
    return lax.scan(step, jnp.zeros_like(rows, shape=(n, n)), rows.reshape(-1, size, n))[0]


def losses(r, w):
    """Two functions of RᴴR, then one of the least-squares solution, and the log-determinant."""
    x = jax.scipy.linalg.solve_triangular(r[:-1, :-1], r[:-1, -1])
    terms = w * (dagger(r) @ r), r * r.conj(), w[0, :-1] * x, jnp.log(jnp.diag(r))
    return [x.real.sum() for x in terms]


def gradients(a, w):
    """Those of the `losses`, each with its condition number. The last two need full rank."""
    known = [(a.conj() @ (w + dagger(w)), 1), (2 * a.conj(), 1)]
    lengths = np.linalg.norm(a, axis=0)
    if not lengths.all() or (condition := np.linalg.cond(a / lengths)) > eps(w.dtype) ** -0.5:
        return known
    inverse = np.linalg.pinv(a[:, :-1] / lengths[:-1]) / lengths[:-1, None]
    x, u = inverse @ a[:, -1], w[0, :-1] @ inverse
    residual = a[:, -1] - a[:, :-1] @ x
    solution = np.c_[np.outer(residual.conj(), inverse @ u.conj()) - np.outer(u, x), u]
    determinant = (np.linalg.pinv(a / lengths) / lengths[:, None]).T
    return [*known, (solution, condition), (determinant, condition)]


def gradient_tolerance(dtype):
    """A step divides by its pivots as they are, up to a condition number of ε^(-1/3)."""
    return 4 * eps(dtype) ** (2 / 3)


def streams(m, n, dtype):
    found = families(m, n, dtype)
    return found | {
        f"{x}, reversed": found[x][::-1] for x in ("Vandermonde", "Chebyshev", "Fourier")
    }


@pytest.mark.parametrize(
    ("method", "dtype", "m", "n", "size"),
    cases(
        [
            ("native", np.float32, 1000, 5, 1),
            ("native", np.float64, 1000, 10, 1),
            ("native", np.complex64, 300, 19, 3),
            ("scan", np.complex128, 300, 6, 2),
        ],
        itertools.product(METHODS, DTYPES, [600], (5, 10), (1, 2)),
    ),
)
def test_gradients_through_a_chain(method, dtype, m, n, size):
    named, w = streams(m, n, dtype), gaussian((n, n), dtype, 1)

    @quick
    def run(batch, fade):
        def one(a):
            r, pullback = jax.vjp(lambda a: chain(a, method, size, fade), a)
            bars = [jax.grad(lambda r, i=i: losses(r, w)[i])(r) for i in range(4)]
            return lax.map(pullback, jnp.stack(bars))[0]

        return lax.map(one, batch) if n > 8 else jax.vmap(one)(batch)

    for fade in np.array([1, 1 - 3 * size / m], np.finfo(dtype).dtype):
        weights = float(fade) ** (np.arange(m)[::-1, None] // size)
        for name, found in zip(
            named, np.asarray(run(np.array([*named.values()]), fade)), strict=True
        ):
            known = gradients(double(named[name]) * weights, w)
            for i, (expected, condition) in enumerate(known):
                error = (
                    np.abs(found[i] - expected * weights).max() / np.abs(expected * weights).max()
                )
                assert error <= gradient_tolerance(dtype) * condition, (name, fade, i)


@pytest.mark.parametrize(
    ("method", "dtype"), cases([("native", np.float32)], itertools.product(METHODS, DTYPES))
)
def test_tangents_through_a_chain(method, dtype):
    """Forward mode loses the ratio of a large column to a tiny one before it, but stays finite."""
    named = streams(400, 12, dtype)
    a = np.array([*named.values()])
    da = gaussian(a.shape, dtype, 1)
    run = quick(lambda a, da: jax.jvp(jax.vmap(lambda a: chain(a, method)), (a,), (da,)))
    r, dr = map(double, run(a, da))
    assert np.isfinite(dr).all()
    graded = np.isin([*named], ["bumps, last first", "rising units", "mixed units"])
    found, expected = (dagger(x) @ dx + dagger(dx) @ x for x, dx in ((r, dr), (double(a), da)))
    errors = np.abs(found - expected).max((1, 2)) / np.abs(expected).max((1, 2))
    # At sorted points the first rows of these bases are nearly dependent, and forward mode loses
    # their condition number. Those bounds are measured: the promised ε·κ would allow anything.
    early = 2**17 if eps(dtype) > 1e-10 else 2**19
    sorted_basis = [x.startswith(("Chebyshev", "Fourier")) for x in named]
    tolerances = np.where(sorted_basis, early, 2**11) * eps(dtype)
    assert not (bad := ~graded & ~(errors <= tolerances)).any(), np.array([*named])[bad]


@pytest.mark.parametrize("method", cases([("native",)], zip(METHODS)))
def test_the_noise_of_a_long_chain_is_dropped(method):
    a, w = families(50_000, 6, np.float32)["bumps, last first"], gaussian((6, 6), np.float32)
    found = quick(jax.grad(lambda a: losses(chain(a, method), w)[0]))(a)
    assert_close(found, gradients(double(a), w)[0][0], len(a) * eps(np.float32))


@pytest.mark.parametrize("method", cases([("native",)], zip(METHODS)))
def test_a_small_column_keeps_its_gradient_beside_a_huge_one(method):
    a = gaussian((50, 3), np.float32) * np.float32([1e6, 1e-3, 1e-3])

    def loss(r):
        return jnp.diag(jnp.log(r))[1:].sum() + r[0, 0] ** 2

    # The logarithm's cotangent is NaN below the diagonal.
    found = quick(jax.grad(lambda a: loss(chain(a, method))))(a)
    unit = double(a) / np.linalg.norm(a, axis=0)
    expected = np.linalg.pinv(unit).T / np.linalg.norm(a, axis=0)
    assert_close(found[:, 1:], expected[:, 1:], gradient_tolerance(np.float32))


@pytest.mark.parametrize(("method", "size"), cases([("native", 20)], [("scan", 20)]))
def test_many_rows_at_once_pass_the_cotangent_on_whole(method, size):
    r, rows = np.array([[1e-4, 1], [0, 1]], np.float32), gaussian((size, 2), np.float32)
    w = gaussian((2, 2), np.float32, 1)

    @quick
    @jax.grad
    def gradient(r):
        return losses(jh.r_update(r, rows, method=method), w)[0]

    assert_close(gradient(r), r @ (w + w.T), 64 * eps(np.float32))
    # An entry that is ignored has no gradient.
    assert gradient(r + np.float32([[0, 0], [1, 0]]))[1, 0] == 0


@pytest.mark.parametrize("method", cases([("native",)], zip(METHODS)))
def test_a_dropped_term_keeps_its_derivative(method):
    """At t = 0 the loss is a function of RᴴR, and its derivative in t is not."""
    a, w = gaussian((8, 3)) * [1, 1e-7, 1], gaussian((3, 3), seed=1)

    def gradient(t):
        return jax.grad(lambda a: (x := losses(chain(a, method), w))[0] + t * x[3])(a)

    found = quick(jax.jacfwd(gradient))(0.0)
    assert_close(found, gradients(a, w)[3][0], gradient_tolerance(np.float64))


@pytest.mark.parametrize(
    ("method", "size"), cases([("native", 1), ("native", 4), ("scan", 1)], [("scan", 4)])
)
def test_a_million_rows_keep_their_coefficients(method, size):
    x, noise = gaussian((2, 10**6))
    rows = np.column_stack([np.ones_like(x), x, 1 + 2 * x + noise / 10]).astype(np.float32)
    r = double(optimised(lambda rows: chain(rows, method, size))(rows))
    expected = np.linalg.lstsq(double(rows[:, :2]), double(rows[:, 2]))[0]
    assert_close(np.linalg.solve(r[:2, :2], r[:2, 2]), expected, len(x) ** 0.5 * eps(np.float32))
