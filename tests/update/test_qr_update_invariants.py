"""Invariant losses through `qr` and then an update get the right derivative, on every family."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, MODIFICATIONS, Modification, assert_close, cases, dagger, eps, gaussian
from support.families import family_batch
from support.invariants import (
    PositiveQ,
    Rejector,
    assert_at_full_rank,
    assert_gram,
    differentiate,
    direction,
    lengths,
)

import jaxheap as jh


def by_update(a, change, mode, method):
    """The factors of a, reached from a matrix that the modification turns into it."""
    (m, n), p, k = a.shape, change.p, change.k
    if change.name == "update":  # The old matrix has other entries in a few rows.
        u, v = jnp.eye(m, p, dtype=a.dtype), dagger(a[:p] * gaussian((p, n), a.dtype) / 4)
        old, operands = a - u @ dagger(v), (u, v)
    elif "insert" in change.name:
        axis = int("col" in change.name)
        old = jnp.delete(a, np.arange(k, k + p), axis)
        operands = (jnp.take(a, np.arange(k, k + p), axis),)
    elif change.name == "delete row":
        old, operands = jnp.concatenate([a[:k], a[-p:] - a[:p], a[k:]]), ()
    else:
        old, operands = jnp.hstack([a[:, :k], gaussian((m, p), a.dtype), a[:, k:]]), ()
    q, r = change.factors(*jh.qr(old, mode, method=method), *operands, method=method)
    return [dagger(r) @ r, q[:, :n], q[:, n:] @ dagger(q[:, n:])], old


@pytest.mark.parametrize(
    ("name", "mode", "method", "dtype", "shape", "p"),
    cases(
        [
            *(
                (x, "reduced", "native", DTYPES[i % 4], (20, 5), 1)
                for i, x in enumerate(MODIFICATIONS)
            ),
            ("update", "reduced", "native", np.float32, (8, 8), 2),
            ("insert row", "reduced", "native", np.float32, (20, 5), 4),
            ("delete row", "complete", "native", np.float64, (9, 3), 1),
        ],
        itertools.product(
            MODIFICATIONS,
            ["reduced", "complete"],
            ["native", "scan"],
            DTYPES[::3],
            [(20, 5)],
            [1, 3],
        ),
    ),
)
def test_qr_update(name, mode, method, dtype, shape, p):
    (m, n), (names, a), change = shape, family_batch(*shape, dtype, 2), Modification(name, p)
    # The tangent of the old factors' product is as ill conditioned as they are. Only a Gram matrix
    # in reverse mode can do without it, if the matrix is square or the change needs only R.
    exact = m == n or name in ("insert row", "delete col")
    olds = np.linalg.cond([by_update(x, change, mode, method)[1] for x in a])
    usable = olds < 100
    assert len(set(names[usable])) > 9
    names, a, olds, usable = (x[usable | exact] for x in (names, a, olds, usable))
    forms = [PositiveQ, Rejector][: 1 + (mode == "complete" and m > n)]
    weights = [gaussian((len(a), *x), dtype, 2) for x in [(n, n), (m, n), (m, m)][: 1 + len(forms)]]
    weights[0][::2] /= (lengths(a).mT * lengths(a))[::2]
    da = direction(a)
    found = differentiate(
        lambda a: by_update(a, change, mode, method)[0][: len(weights)], a, da, weights
    )
    # The old triangle's cotangent is passed on whole only from a condition number of ε^(-1/3).
    gain = 1 if m == n else np.minimum(olds, eps(dtype) ** (-1 / 3)) if exact else olds
    assert_gram(names, a, da, weights[0], found[0], forward=usable, gain=gain)
    for form, w, derivatives in zip(forms, weights[1:], found[1:], strict=True):
        chosen = jax.tree.map(lambda x: x[usable], (a, da, w, derivatives))
        assert_at_full_rank(names[usable], form, *chosen)


@pytest.mark.parametrize("method", cases([("native",)], [("scan",)]))
@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_deleting_the_row_that_held_a_column(method, differentiate):
    a = np.float32([[1, 1, 4], [1, 0, 2], [3, 0, 4], [3, 0, 1], [4, 0, 1]])

    def loss(a):
        r = jh.qr_delete(*jh.qr(a, method=method), 0, method=method).R
        return (r.T @ r).sum()

    expected = np.outer([0, 6, 14, 8, 10], np.ones(3))
    assert_close(jax.jit(differentiate(loss))(a), expected, 16 * eps(a.dtype) * np.linalg.cond(a))


def test_a_window_of_low_rank_keeps_the_gradient_of_its_gram_matrix():
    a = gaussian((200, 8, 2)) @ gaussian((200, 2, 4), seed=1)

    def loss(a):
        first = jh.qr(a[:7])
        second = jh.qr_insert(*first, a[7], 7)
        r = jh.qr_delete(*second, 0).R
        return ((r.T @ r) ** 2).sum(), jnp.diag(first.R).all() & jnp.diag(second.R).all()

    rest = a * (np.arange(8) > 0)[:, None]
    found, nonzero = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(a)
    expected = 4 * rest @ rest.mT @ rest
    errors = np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2))
    # Deleting a row reads Q·R, which has no finite rule if rounding leaves an exactly zero pivot.
    assert nonzero.sum() > 100
    assert errors[nonzero].max() < 1000 * eps(a.dtype)
