"""QR and QL against the definition and against LAPACK."""

import itertools

import jax
import numpy as np
import pytest
from support import (
    DTYPES,
    KINDS,
    METHODS,
    MODES,
    ROUTES,
    assert_close,
    cases,
    covering,
    eps,
    gaussian,
    needs_native,
    positive_qr,
    program_size,
    quick,
    reference,
    route_options,
    well_posed,
)

import jaxheap as jh

SHAPES = ((5, 5), (7, 4), (4, 6))


@pytest.mark.parametrize(
    ("route", "name", "kind", "mode", "shape", "dtype"),
    cases(
        [
            *covering(["weak-native"], ["qr", "ql"], KINDS, MODES, SHAPES, DTYPES),
            ("weak-scan", "qr", "mixed", "complete", (7, 4), np.complex64),
            ("weak-scan", "ql", "positive", "r", (4, 6), np.float64),
            ("strong-scan", "qr", "T", "complete", (7, 4), np.float32),
            ("strong-scan", "ql", "mixed", "reduced", (5, 5), np.complex128),
            ("tree-scan", "qr", "G", "reduced", (4, 6), np.complex128),
            ("tree-scan", "ql", "M", "complete", (7, 4), np.float64),
            ("weak-analytic", "qr", "mixed", "reduced", (4, 6), np.complex128),
            ("weak-analytic", "ql", "T", "complete", (7, 4), np.float32),
        ],
        covering(ROUTES[:4], ["qr", "ql"], KINDS, MODES, SHAPES, DTYPES),
    ),
)
def test_factors_follow_the_definition(route, name, kind, mode, shape, dtype):
    (m, n), options = shape, route_options(route)
    kind = "GTMTG"[: min(m - 1, n)] if kind == "mixed" else kind
    mode = name[1] if mode == "r" else mode
    a = well_posed(5, shape, dtype)
    # Exact zeros, where the conventions decide.
    a = np.concatenate([a, [np.zeros(shape), -np.eye(m, n), -np.eye(m, n)[::-1]]]).astype(dtype)
    a = np.flip(a, (1, 2)) if name == "ql" else a
    actual = quick(lambda a: getattr(jh, name)(a, mode, kind=kind, **options))(a)
    expected = [getattr(reference, name)(x, mode, kind, options["path"]) for x in a]
    expected = jax.tree.map(lambda *xs: np.stack(xs), *expected)
    assert_close(actual, expected, 30 * eps(dtype))
    assert all(x.dtype == dtype for x in jax.tree.leaves(actual))
    triangle = np.asarray(jax.tree.leaves(actual)[-1])
    assert not np.tril(np.flip(triangle, (1, 2)) if name == "ql" else triangle, -1).any()


@pytest.mark.parametrize(
    ("method", "dtype", "batch", "shape"),
    cases(
        [
            *covering(["native"], DTYPES, [1, 3, 37], [(3, 3), (19, 13), (9, 23), (67, 67)]),
            ("analytic", np.float64, 37, (19, 13)),
            ("scan", np.complex64, 3, (9, 23)),
        ],
        itertools.product(["scan", "analytic"], DTYPES, [3], [(19, 13), (67, 67)]),
    ),
)
def test_methods_agree_with_lapack_at_ragged_sizes(method, dtype, batch, shape):
    a = well_posed(batch, shape, dtype)
    for actual, expected in zip(jh.qr(a, method=method), positive_qr(a), strict=True):
        assert_close(actual, expected, 2 * max(shape) * eps(dtype))


@needs_native
def test_what_pins_the_last_phase_of_each_kind():
    a = gaussian((9, 4, 4), np.complex128)
    (q_t, _), (q_m, _), (_, r_g) = (jh.qr(a, kind=kind) for kind in "TMG")
    tolerance = 30 * eps(a.dtype)
    assert_close(np.linalg.det(q_t), np.ones(9), tolerance)
    assert_close(q_m[:, -1, -1], np.abs(q_m[:, -1, -1]), tolerance)
    minors = np.stack([np.linalg.det(a[:, :k, :k]) for k in range(1, 5)], axis=1)
    phases = np.cumprod(np.sign(np.diagonal(r_g, axis1=1, axis2=2)), axis=1)
    assert_close(phases, np.sign(minors), tolerance * np.linalg.cond(a).max())


def test_positive_is_continuous_where_a_pivot_crosses_zero():
    a, step = np.stack([gaussian((3, 3))] * 3), 1e-9
    a[:, 0, 0] = [-step, 0, step]
    for factor in jh.qr(a):
        assert np.abs(np.diff(factor, axis=0)).max() < 10 * step * np.linalg.cond(a[1])
    assert np.abs(np.diff(jh.qr(a, kind="G").Q, axis=0)).max() > 0.5


def test_results_are_named_and_kinds_may_be_a_sequence():
    a = gaussian((3, 3))
    assert jh.qr(a)._fields == ("Q", "R") and jh.ql(a)._fields == ("Q", "L")
    assert_close(jh.qr(a, kind=["T", "G"]), reference.qr(a, kind="TG"), 30 * eps(a.dtype))


def test_batch_axes_vmap_and_no_jit_agree():
    a = well_posed(6, (3, 2), np.float64).reshape(2, 3, 3, 2)
    expected, tolerance = positive_qr(a), 30 * eps(a.dtype)
    assert_close(jh.qr(a), expected, tolerance)
    assert_close(jax.vmap(jh.qr, in_axes=3, out_axes=1)(np.moveaxis(a, 1, 3)), expected, tolerance)
    with jax.disable_jit():
        assert_close(jh.qr(a[0, 0]), positive_qr(a[0, 0]), tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_programs_do_not_grow_and_call_no_other_factorisation(method):
    def trace(n):
        loss = jax.grad(lambda a: jh.qr(a, kind="G", method=method).Q.real.sum())
        return jax.make_jaxpr(loss)(jax.ShapeDtypeStruct((2 * n, n), np.complex64))

    small, large = trace(4), trace(200)
    assert program_size(large.jaxpr) == program_size(small.jaxpr)
    assert not any(f" {name}[" in str(large) for name in ("qr", "geqrf", "lu", "cholesky", "svd"))
