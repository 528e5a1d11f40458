"""Losses that do not depend on what A leaves open get the right derivative, on every family."""

import itertools

import jax.numpy as jnp
import pytest
from support import DTYPES, PATHS, cases, covering, dagger, gaussian, make_mesh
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

F32, F64, C64, C128 = DTYPES


def check(function, shape, dtype, draws=3, forms=(PositiveQ, Rejector)):
    """`function` gives AᴴA, and then each of the forms that the shape has."""
    (m, n), (names, a) = shape, family_batch(*shape, dtype, draws)
    forms = [x for x in forms if m > n or (m == n and x is PositiveQ)]
    shapes = [(n, n), *[(m, n) if x is PositiveQ else (m, m) for x in forms]]
    weights = [gaussian((len(a), *x), dtype, 2) for x in shapes]
    # Every other Gram matrix is weighted in the units of its columns.
    weights[0][::2] /= (lengths(a).mT * lengths(a))[::2]
    da = direction(a)
    found = differentiate(lambda a: function(a)[: len(weights)], a, da, weights)
    assert_gram(names, a, da, weights[0], found[0])
    for form, w, derivatives in zip(forms, weights[1:], found[1:], strict=True):
        assert_at_full_rank(names, form, a, da, w, derivatives)


def invariants(q, r):
    k = min(r.shape)
    # JAX's derivative of p / |p| divides by |p|², so it is infinite where that underflows.
    pivots = jnp.diagonal(r)
    phases = jnp.where(jnp.abs(pivots) < 4 * jnp.finfo(r.dtype).tiny ** 0.5, 1, pivots)
    return [dagger(r) @ r, q[:, :k] * (phases / jnp.abs(phases)), q[:, k:] @ dagger(q[:, k:])]


@pytest.mark.parametrize(
    ("method", "dtype", "shape", "kind", "path"),
    cases(
        [
            *(("native", dtype, (20, 5), "positive", "weak") for dtype in DTYPES),
            ("native", F32, (48, 24), "positive", "weak"),
            ("native", F32, (32, 32), "positive", "weak"),
            ("native", C64, (20, 5), "G", "weak"),
            ("native", C128, (6, 6), "M", "weak"),
            ("native", C64, (4, 7), "T", "tree"),
            ("native", F64, (9, 4), "T", "strong"),
            ("native", C64, (9, 4), "M", "tree"),
            ("analytic", F32, (9, 4), "positive", "weak"),
        ],
        [
            ("native", C64, (9, 4), "G", "weak"),
            ("scan", C128, (6, 3), "G", "strong"),
            *covering(
                ["native", "scan"],
                DTYPES,
                [(20, 5), (8, 8), (4, 7), (48, 24)],
                ["positive", *"TMG"],
                PATHS,
            ),
            *itertools.product(["analytic"], DTYPES, [(20, 5)], ["positive", "G"], ["weak"]),
            *itertools.product(["native"], DTYPES, [(130, 70), (90, 90)], ["positive"], ["weak"]),
        ],
    ),
)
def test_qr(method, dtype, shape, kind, path):
    options = {"kind": kind, "path": path, "method": method}
    check(
        lambda a: invariants(*jh.qr(a, "complete", **options)),
        shape,
        dtype,
        1 + 2 * (shape[0] < 30),
    )


def by_r_alone(a, method):
    r = jh.qr(a, "r", method=method)
    return [dagger(r) @ r]


def by_ql(a, method):
    q, lower = jh.ql(jnp.flip(a), "complete", kind="G", method=method)
    return invariants(jnp.flip(q), jnp.flip(lower))


def by_pivoted_qr(a, method):
    q, r, order = jh.qr(a, "complete", pivoting=True, method=method)
    return invariants(q, r[:, jnp.argsort(order)])[::2]


def by_tsqr(a, method):
    return invariants(*jh.tsqr(a, mesh=make_mesh((2,), "auto"), axis_name="x", method=method))


def by_factorize(a, method, pivoting=False):
    f, (m, n) = jh.factorize(a, pivoting=pivoting, method=method), a.shape
    r = f.r[:, jnp.argsort(f.permutation)] if pivoting else f.r
    extra = f.apply_qh(jnp.eye(m, dtype=a.dtype))[n:]
    return [dagger(r) @ r, dagger(extra) @ extra, f.apply_q(jnp.eye(n, dtype=a.dtype))]


ROUTES = {
    "r": (by_r_alone, []),
    "ql": (by_ql, [PositiveQ, Rejector]),
    "pivoted_qr": (by_pivoted_qr, [Rejector]),
    "tsqr": (by_tsqr, [PositiveQ]),
    "factorize": (by_factorize, [Rejector, PositiveQ]),
    "factorize_pivoted": (lambda a, method: by_factorize(a, method, True), [Rejector]),
}


@pytest.mark.parametrize(
    ("name", "method", "dtype"),
    cases(
        [(name, "native", DTYPES[i % 4]) for i, name in enumerate(ROUTES)],
        itertools.product(ROUTES, ["native", "analytic"], DTYPES),
    ),
)
def test_other_factorisations(name, method, dtype):
    function, forms = ROUTES[name]
    check(lambda a: function(a, method), (32, 32) if name == "r" else (20, 5), dtype, forms=forms)
