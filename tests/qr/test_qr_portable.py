"""The engines that method="auto" runs without the kernel agree with the definition."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from support import (
    DTYPES,
    KINDS,
    MODES,
    assert_close,
    assert_trusted,
    cases,
    covering,
    eps,
    gaussian,
    hard_matrices,
    optimised,
    purely,
    quick,
    reference,
    run_python,
    well_posed,
)

import jaxheap as jh

# Rotations on small matrices, tiles on large ones, and trees of row blocks on tall ones.
SMALL = ((1, 1), (1, 3), (3, 1), (5, 5), (7, 4), (4, 6), (19, 13))
LARGE = ((70, 70), (101, 67), (66, 99))
TALL = ((301, 3), (1201, 65))


def zero_pivots(shape, dtype):
    """Matrices in which conventions decide: exact zeros, with phases that must travel."""
    (m, n), units = shape, np.sign(gaussian(shape, dtype))
    shuffled = np.eye(m, n)[np.random.default_rng(0).permutation(m)]
    patterns = np.zeros(shape), np.eye(m, n), np.eye(m, n)[::-1], np.eye(m, n, -1), shuffled
    return np.array([units * pattern for pattern in patterns], dtype)


@pytest.mark.parametrize(
    ("kind", "mode", "shape", "dtype"),
    cases(
        [
            ("positive", "reduced", (5, 5), np.float32),
            ("mixed", "complete", (7, 4), np.complex128),
            ("G", "r", (3, 1), np.float64),
            ("mixed", "complete", (101, 67), np.float64),
            ("mixed", "reduced", (301, 3), np.float64),
        ],
        [
            ("T", "reduced", (4, 6), np.complex64),
            ("mixed", "complete", (101, 67), np.complex128),
            ("mixed", "reduced", (301, 3), np.complex128),
            *covering(KINDS, MODES, SMALL + LARGE + TALL[:1], DTYPES),
            ("T", "r", TALL[1], DTYPES[1]),
        ],
    ),
)
def test_auto_agrees_with_the_scan(kind, mode, shape, dtype):
    m, n = shape
    kind = ("TTGMTGM" * n)[: min(m - 1, n)] if kind == "mixed" else kind
    a = np.concatenate([well_posed(12 if m < 20 else 1, shape, dtype), zero_pivots(shape, dtype)])
    actual = purely(partial(jh.qr, mode=mode, kind=kind), a)
    expected = jh.qr(a, mode, kind=kind, method="scan")
    assert_close(actual, expected, 8 * (4 + m**0.5) * eps(dtype))
    assert all(x.dtype == dtype for x in jax.tree.leaves(actual))
    assert not np.tril(jax.tree.leaves(actual)[-1], -1).any()


def test_one_matrix_and_several_batch_axes():
    a = well_posed(60, (4, 3), np.float64).reshape(20, 3, 4, 3)
    expected = [
        np.reshape(x, (20, 3, -1, 3))
        for x in zip(*map(reference.qr, a.reshape(60, 4, 3)), strict=True)
    ]
    batch, single = purely(lambda a: (jh.qr(a), jh.qr(a[1, 2])), a)
    assert_close(batch, expected, 30 * eps(a.dtype))
    assert_close(single, [x[1, 2] for x in expected], 30 * eps(a.dtype))


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases(
        [(np.float32, (70, 70))],
        [
            (np.complex64, (10, 10)),
            (np.float64, (301, 3)),
            *covering(DTYPES, SMALL + LARGE + TALL[:1])[::2],
        ],
    ),
)
def test_ratios_on_hard_matrices(dtype, shape):
    names, a = hard_matrices(*shape, dtype)
    q, r = purely(jh.qr, a, jit=optimised)
    assert_trusted(names, a, q, r)
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    assert (diagonal.real >= 0).all() and not diagonal.imag.any()


@pytest.mark.parametrize("shape", cases([((5, 5),)], [((70, 70),), ((301, 3),)]))
def test_nan_and_infinity_stay_in_their_own_matrix(shape):
    a = gaussian((18, *shape))
    a[0, -1, 0], a[1, 1, 1], a[2, 0, -1] = np.nan, np.inf, np.nan
    q, r = purely(jh.qr, a)
    assert np.isfinite(r).all(axis=(1, 2)).tolist() == [False] * 3 + [True] * 15
    assert_close(q[3:] @ r[3:], a[3:], 30 * eps(a.dtype))


def test_a_hessian_product_indexes_nothing_out_of_bounds():
    def product(a, direction):
        gradient = jax.grad(lambda a: (jh.qr(a).R ** 2).sum())  # of ‖A‖²
        return jax.jvp(gradient, (a,), (direction,))[1]

    a, direction = well_posed(2, (4, 4), np.float64)
    error, found = quick(checkify.checkify(product, checkify.index_checks))(a, direction)
    assert error.get() is None
    assert_close(found, 2 * direction, 100 * eps(a.dtype))


def test_a_long_batch_runs_in_pieces_on_one_device_and_in_place_on_many():
    run_python(
        """
        import conftest, jax, numpy as np, jaxheap as jh
        from support import collectives, is_sharded, make_mesh, put, with_gradient
        from support import assert_close, positive_qr, quick, well_posed

        a = well_posed(4 * 3001, (3, 2), np.float64).reshape(4, 3001, 3, 2)
        assert_close(quick(jh.qr)(a), positive_qr(a), 1e-14)
        tall = well_posed(20, (301, 2), np.float64)
        for kind, x in ("auto", tall), ("explicit", a):
            mesh = make_mesh((4,), kind)
            compiled = quick(with_gradient(jh.qr)).lower(put(x, mesh, "x")).compile()
            factors, (gradient,) = compiled(put(x, mesh, "x"))
            assert collectives(compiled) == [] and is_sharded(gradient, mesh, "x")
            assert_close(factors, positive_qr(x), 1e-14)
        """,
        JAXHEAP_NATIVE="off",
    )


@pytest.mark.parametrize("shape", cases([((5, 3),)], [((70, 66),), ((301, 3),)]))
def test_the_batch_may_be_symbolic(shape):
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *shape), np.float64)
    a = well_posed(2, shape, np.float64)
    factors = quick(jax.export.export(jax.jit(jh.qr))(batch).call)(a)
    assert_close([x[1] for x in factors], reference.qr(a[1]), 100 * eps(a.dtype))
