"""The values of qr, ql, tsqr and an implicit Q on the matrices that people bring."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from support import (
    DTYPES,
    KINDS,
    PATHS,
    ROUTES,
    THRESHOLD,
    assert_triangle,
    assert_trusted,
    cases,
    covering,
    dagger,
    double,
    eps,
    make_mesh,
)
from support.conditioning import (
    assert_below,
    assert_positive_factors,
    column_lengths,
)
from support.engines import ENGINES, by_engine
from support.families import family_batch

import jaxheap as jh

SHAPES = ((20, 5), (12, 12), (6, 11), (150, 17))


def mirrored(a, mode, **options):
    """`ql` as a QR."""
    factors = jh.ql(a[..., ::-1, ::-1], "l" if mode == "r" else mode, **options)
    return jax.tree.map(lambda x: x[..., ::-1, ::-1], factors)


@pytest.mark.parametrize(
    ("name", "method", "mode", "dtype", "shape"),
    cases(
        [
            *covering(["qr", "ql"], ["native"], ["reduced", "complete"], DTYPES, SHAPES),
            ("qr", "portable", "reduced", np.float32, (20, 5)),
        ],
        covering(["qr", "ql"], ENGINES, ["reduced", "complete"], DTYPES, SHAPES, strength=3),
    ),
)
def test_positive_factors(name, method, mode, dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    q, r = by_engine(partial(jh.qr if name == "qr" else mirrored, mode=mode), method, a)
    assert_trusted(names, a, q, r)
    assert_triangle(r)
    assert_positive_factors(names, a, q, r)


@pytest.mark.parametrize(
    ("name", "method", "dtype", "shape"),
    cases(
        [("qr", "native", np.float32, (150, 17)), ("ql", "native", np.complex128, (6, 11))],
        covering(["qr", "ql"], ENGINES, DTYPES, SHAPES),
    ),
)
def test_r_alone(name, method, dtype, shape):
    names, a = family_batch(*shape, dtype)
    r = by_engine(partial(jh.qr if name == "qr" else mirrored, mode="r"), method, a)
    assert_triangle(r)
    a, r = (double(x) / column_lengths(a) for x in (a, r))
    errors = np.abs(dagger(r) @ r - dagger(a) @ a).max((-2, -1))
    assert_below(names, errors, THRESHOLD * eps(dtype))


NATIVE_ROUTES = tuple(f"{path}-native" for path in PATHS)


@pytest.mark.parametrize(
    ("name", "route", "kind", "mode", "dtype", "shape"),
    cases(
        covering(["qr", "ql"], NATIVE_ROUTES, KINDS, ["reduced", "complete"], DTYPES, SHAPES[:3]),
        covering(
            ["qr", "ql"],
            dict.fromkeys([*ROUTES, *NATIVE_ROUTES, "weak-portable"]),
            KINDS,
            ["reduced", "complete"],
            DTYPES,
            SHAPES,
        ),
    ),
)
def test_kinds_and_paths(name, route, kind, mode, dtype, shape):
    """They change only the phases of R's rows, where the matrix determines those rows."""
    names, a = family_batch(*shape, dtype)
    (m, n), (path, method), k = shape, route.split("-"), min(shape)
    kind = ("TGM" * n)[: min(m - 1, n)] if kind == "mixed" else kind
    decompose = partial(jh.qr if name == "qr" else mirrored, mode=mode, kind=kind, path=path)
    q, r = by_engine(decompose, method, a)
    assert_trusted(names, a, q, r)
    assert not np.tril(r, -1).any()
    phases = np.sign(np.diagonal(r, axis1=1, axis2=2))
    assert_positive_factors(
        names, a, q[..., :k] * phases[:, None], r[:, :k] * phases.conj()[..., None]
    )


@pytest.mark.parametrize(
    ("method", "mode", "dtype", "shape"),
    cases(
        covering(["native"], ["reduced", "complete"], DTYPES, SHAPES)[::2],
        covering(ENGINES, ["reduced", "complete"], DTYPES, SHAPES, strength=3),
    ),
)
def test_pivoted_qr(method, mode, dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    q, r, order = by_engine(partial(jh.qr, mode=mode, pivoting=True), method, a)
    assert (np.sort(order) == np.arange(shape[1])).all()
    a = np.take_along_axis(a, order[:, None], axis=2)
    assert_trusted(names, a, q, r)
    assert_triangle(r)
    assert_positive_factors(names, a, q, r)
    # No later column has more left, from a pivot's row down, than that pivot.
    left = np.sqrt(np.cumsum(np.abs(double(r))[:, ::-1] ** 2, axis=1))[:, ::-1][:, : min(shape)]
    excess = (left - np.diagonal(r, axis1=1, axis2=2).real[..., None]) / column_lengths(a)
    assert_below(names, excess.max((1, 2)), THRESHOLD * eps(dtype))


@pytest.mark.parametrize(
    ("method", "devices", "dtype", "shape"),
    cases(
        [("native", 4, np.float32, (20, 5)), ("native", 3, np.complex128, (150, 17))],
        covering(["native", "scan", "analytic"], [2, 3, 4], DTYPES, SHAPES),
    ),
)
def test_tsqr(method, devices, dtype, shape):
    """Many of the blocks lack full rank where the matrix has it."""
    names, a = family_batch(*shape, dtype, draws=2)
    q, r = by_engine(partial(jh.tsqr, mesh=make_mesh((devices,), "auto"), axis_name="x"), method, a)
    assert_trusted(names, a, q, r)
    assert_triangle(r)
    assert_positive_factors(names, a, q, r)


@pytest.mark.parametrize(
    ("method", "pivoting", "dtype", "shape"),
    cases(
        [
            ("native", False, np.float32, (150, 17)),
            ("native", False, np.complex128, (12, 12)),
            ("native", True, np.complex64, (20, 5)),
            ("native", True, np.float64, (6, 11)),
        ],
        [
            *itertools.product(["native"], [False, True], DTYPES, SHAPES),
            *covering(ENGINES[1:], [False, True], DTYPES, SHAPES),
        ],
    ),
)
def test_apply_q(method, pivoting, dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    m, n = shape

    def factors(a, **options):
        f, identity = jh.factorize(a, pivoting=pivoting, **options), np.eye(m, dtype=dtype)
        order = f.permutation if pivoting else np.tile(np.arange(n), (len(a), 1))
        return f.apply_q(identity), f.apply_qh(identity), f.r, order

    q, qh, r, order = by_engine(factors, method, a)
    a = np.take_along_axis(a, order[:, None], axis=2)
    r = np.pad(r, ((0, 0), (0, m - r.shape[1]), (0, 0)))
    assert_trusted(names, a, q, r)
    assert_positive_factors(names, a, q, r)
    assert_below(names, np.abs(dagger(qh) - q).max((1, 2)), THRESHOLD * eps(dtype))
