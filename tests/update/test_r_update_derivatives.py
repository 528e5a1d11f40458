"""Derivatives of `r_update` and `r_downdate`: as of a fresh QR, and exact on RᴴR at any rank."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import (
    DTYPES,
    assert_close,
    assert_derivatives,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    heavy_diagonal,
    hessian_along,
    quick,
    signed_lapack_qr,
    singular_streams,
    tangent_and_cotangent,
)

import jaxheap as jh

METHODS = ("native", "scan")
DOUBLES = (np.float64, np.complex128)


@pytest.mark.parametrize(
    ("method", "dtype", "batch", "n", "k"),
    cases(
        [
            ("native", np.float64, 1, 13, 1),
            ("native", np.complex128, 1, 9, 3),
            ("native", np.complex128, 9, 4, 2),
            ("native", np.float64, 2, 3, 20),
        ],
        itertools.product(METHODS, DOUBLES, (1, 9), [5], (1, 3)),
    ),
)
def test_both_modes_match_differences_of_cholesky(method, dtype, batch, n, k):
    """The diagonal has phases, and the directions fill the square."""

    def updated(r, rows):
        return jh.r_update(r, rows, method=method), jh.r_downdate(r, rows, method=method)

    def afresh(r, rows):
        grams = dagger(np.triu(r)) @ np.triu(r), dagger(rows) @ rows
        return tuple(np.linalg.cholesky(grams[0] + s * grams[1], upper=True) for s in (1, -1))

    r = heavy_diagonal(n, n, dtype, batch) * np.sign(gaussian((batch, n, 1), dtype, 2))
    assert_derivatives(updated, afresh, r, gaussian((batch, k, n), dtype, 1) / k**0.5)


def lapack_r(a):
    return signed_lapack_qr(a)[1]


def chain(rows, decay, method, size=1):
    """The R of the rows, which come `size` at a time while the earlier ones fade."""
    n = rows.shape[-1]
    step = lambda r, rows: (jh.r_update(decay * r, rows, method=method), None)  # noqa: E731
    return lax.scan(step, jnp.zeros_like(rows, shape=(n, n)), rows.reshape(-1, size, n))[0]


def faded(rows, decay, size=1):
    return rows * decay ** (np.arange(len(rows))[::-1, None] // size)


@pytest.mark.parametrize(
    ("method", "dtype", "n", "size"),
    cases(
        [
            ("native", np.float32, 5, 1),
            ("native", np.complex128, 5, 2),
            ("native", np.float64, 21, 1),
            ("native", np.float64, 4, 20),
        ],
        [("scan", np.float64, 5, 1), *itertools.product(METHODS, DTYPES, (5, 21), (1, 2))],
    ),
)
def test_chains_from_a_zero_triangle(method, dtype, n, size):
    """RᴴR is exact at any rank, and R itself as soon as the rank is full."""
    singular, recovering = singular_streams(60, n, dtype)
    rows, decay = np.concatenate([singular, recovering]), np.finfo(dtype).dtype.type(0.99)

    def outputs(r):
        return dagger(r) @ r, r[len(singular) :]

    def by_updates(rows, decay):
        run = partial(chain, decay=decay, method=method, size=size)
        return outputs(lax.map(run, rows) if n > 8 else jax.vmap(run)(rows))

    def afresh(rows, decay):
        a = jax.vmap(partial(faded, decay=decay, size=size))(rows)
        return dagger(a) @ a, lax.map(lapack_r, a[len(singular) :])

    found, expected = (tangent_and_cotangent(f, rows, decay) for f in (by_updates, afresh))
    assert_close(found, expected, 2048 * eps(dtype))


def test_an_ill_conditioned_triangle_keeps_its_true_derivative():
    u, _, vh = np.linalg.svd(gaussian((40, 6)), full_matrices=False)
    rows = u * [1, 1, 1, 1, 1, 1e-5] @ vh

    def gradient(factor, dtype):
        return quick(jax.grad(lambda x: jnp.log(jnp.diag(factor(x))).sum()))(rows.astype(dtype))

    found = gradient(partial(chain, decay=1, method="auto"), np.float32)
    assert_close(found, np.linalg.pinv(rows).T, 8 * 1e5 * eps(np.float32))


def test_a_singular_r_from_qr_keeps_its_exact_gram_derivative():
    a = singular_streams(6, 4, np.float64)[0]

    def by_update(a, rows):
        r = jh.r_update(jh.qr(a).R, rows)
        return r.mT @ r

    rows = gaussian((len(a), 1, 4), seed=1)
    assert_derivatives(by_update, lambda a, rows: a.mT @ a + rows.mT @ rows, a, rows)


# Each function, and the same by LAPACK.
SECOND_ORDER = {
    "r_update": (lambda a: jh.r_update(jh.qr(a[:4], "r"), a[4:]), lapack_r),
    "r_downdate": (lambda a: jh.r_downdate(jh.qr(a, "r"), a[4:]), lambda a: lapack_r(a[:4])),
    "chain": (partial(chain, decay=1, method="auto"), lapack_r),
}


@pytest.mark.parametrize(
    ("name", "dtype", "outer", "inner"),
    cases(
        [("r_downdate", np.float64, "jacrev", "jacfwd")],
        [
            ("r_update", np.complex128, "jacfwd", "jacrev"),
            *covering(SECOND_ORDER, DOUBLES, ("jacfwd", "jacrev"), ("jacfwd", "jacrev")),
        ],
    ),
)
def test_second_order(name, dtype, outer, inner):
    a = heavy_diagonal(6, 3, dtype)
    found, expected = (hessian_along(f, a, outer, inner) for f in SECOND_ORDER[name])
    assert_close(found, expected, 16 * np.linalg.cond(a) ** 2 * eps(dtype))
