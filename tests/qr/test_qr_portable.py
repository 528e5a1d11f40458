"""The engines that method="auto" runs without the kernel agree with the definition."""

import itertools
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
    collectives,
    covering,
    eps,
    gaussian,
    hard_matrices,
    is_sharded,
    make_mesh,
    optimised,
    purely,
    put,
    quick,
    reference,
    run_python,
    well_posed,
    with_gradient,
)
from support.programs import PURE, accelerated, for_accelerator

import jaxheap as jh

# On a CPU: rotations on small matrices, tiles on large ones, and trees of row blocks on tall ones.
SMALL = ((1, 1), (1, 3), (3, 1), (5, 5), (7, 4), (4, 6), (19, 13))
LARGE = ((70, 70), (101, 67), (66, 99))
TALL = ((301, 3), (1201, 65))
# On an accelerator these add: stages that are undone, in a loop, as matrices, and in three levels.
STAGED = ((20, 3), (31, 11), (40, 36), (45, 12), (1100, 2))
CPU, GPU = PURE


def zero_pivots(shape, dtype):
    """Matrices in which conventions decide: exact zeros, with phases that must travel."""
    (m, n), units = shape, np.sign(gaussian(shape, dtype))
    shuffled = np.eye(m, n)[np.random.default_rng(0).permutation(m)]
    patterns = np.zeros(shape), np.eye(m, n), np.eye(m, n)[::-1], np.eye(m, n, -1), shuffled
    return np.array([units * pattern for pattern in patterns], dtype)


@pytest.mark.parametrize(
    ("engine", "kind", "mode", "shape", "dtype"),
    cases(
        [
            (CPU, "mixed", "complete", (7, 4), np.complex128),
            (CPU, "mixed", "complete", (101, 67), np.float64),
            (CPU, "mixed", "reduced", (301, 3), np.float64),
            (GPU, "mixed", "complete", (4, 3), np.complex128),
            (GPU, "mixed", "reduced", (301, 3), np.float64),
        ],
        [
            (CPU, "positive", "reduced", (5, 5), np.float32),
            (CPU, "T", "reduced", (4, 6), np.complex64),
            (CPU, "mixed", "complete", (101, 67), np.complex128),
            (CPU, "mixed", "reduced", (301, 3), np.complex128),
            (CPU, "T", "r", TALL[1], DTYPES[1]),
            *covering([CPU], KINDS, MODES, SMALL + LARGE + TALL[:1], DTYPES),
            *covering([GPU], KINDS, MODES, SMALL + LARGE[2:] + TALL[:1] + STAGED, DTYPES),
        ],
    ),
)
def test_auto_agrees_with_the_scan(engine, kind, mode, shape, dtype):
    m, n = shape
    kind = ("TTGMTGM" * n)[: min(m - 1, n)] if kind == "mixed" else kind
    a = np.concatenate([well_posed(12 if m < 20 else 1, shape, dtype), zero_pivots(shape, dtype)])
    actual = PURE[engine](partial(jh.qr, mode=mode, kind=kind), a)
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
    ("engine", "dtype", "shape"),
    cases(
        [(CPU, np.float32, (70, 70)), (GPU, np.float32, (40, 36))],
        [
            (CPU, np.complex64, (10, 10)),
            (CPU, np.float64, (301, 3)),
            *covering([CPU], DTYPES, SMALL + LARGE + TALL[:1])[::2],
            *covering([GPU], DTYPES[::3], SMALL + LARGE + TALL[:1] + STAGED),
        ],
    ),
)
def test_ratios_on_hard_matrices(engine, dtype, shape):
    names, a = hard_matrices(*shape, dtype)
    q, r = PURE[engine](jh.qr, a, jit=optimised)
    assert_trusted(names, a, q, r)
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    assert (diagonal.real >= 0).all() and not diagonal.imag.any()


@pytest.mark.parametrize(
    ("dtype", "n"), cases([(np.float32, 3)], [(np.complex64, 12), (np.float64, 40)])
)
def test_an_accelerator_leaves_a_positive_triangle_as_it_is(dtype, n):
    a = np.triu(gaussian((20, n, n), dtype))
    a = np.where(np.eye(n, dtype=bool), np.abs(a), a)
    q, r = accelerated(jh.qr, a, jit=optimised)
    assert (q == np.eye(n)).all() and (r == a).all()


@pytest.mark.parametrize(
    ("engine", "shape"),
    cases([(GPU, (3, 3))], itertools.product(PURE, [(5, 5), (70, 70), (301, 3)])),
)
def test_nan_and_infinity_stay_in_their_own_matrix(engine, shape):
    a = gaussian((18, *shape))
    a[0, -1, 0], a[1, 1, 1], a[2, 0, -1] = np.nan, np.inf, np.nan
    q, r = PURE[engine](jh.qr, a)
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


@pytest.mark.parametrize(
    ("kind", "shape"), cases([("explicit", (3, 2))], [("auto", (3, 2)), ("explicit", (70, 9))])
)
def test_an_accelerator_keeps_a_sharded_batch_in_place(kind, shape):
    mesh, a = make_mesh((4,), kind), well_posed(8, shape, np.float64)
    x = put(a, mesh, "x")
    compiled = quick(for_accelerator(with_gradient(jh.qr), x)).lower(x).compile()
    factors, (gradient,) = compiled(x)
    assert collectives(compiled) == [] and is_sharded(gradient, mesh, "x")
    assert_close((factors, (gradient,)), with_gradient(jh.qr)(a), 100 * eps(a.dtype))


@pytest.mark.parametrize(
    ("engine", "shape"),
    cases([(CPU, (5, 3))], itertools.product(PURE, [(5, 3), (70, 66), (301, 3)])),
)
def test_the_batch_may_be_symbolic(engine, shape):
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *shape), np.float64)
    a = well_posed(2, shape, np.float64)
    on_cpu = engine == CPU
    call = (
        jax.export.export(jax.jit(jh.qr))(batch).call if on_cpu else for_accelerator(jh.qr, batch)
    )
    assert_close([x[1] for x in quick(call)(a)], reference.qr(a[1]), 100 * eps(a.dtype))
