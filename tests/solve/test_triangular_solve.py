"""solve_triangular against SciPy, on the kernel and in pure JAX."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    SLOPE_TOLERANCE,
    THRESHOLD,
    assert_close,
    assert_derivatives,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    needs_native,
    purely,
    quick,
    slope,
    with_gradient,
)
from support.conditioning import assert_below
from support.families import family_batch
from support.programs import accelerated

import jaxheap as jh

F32, F64, C64, C128 = DTYPES
ENGINES = {"kernel": lambda function, *arguments: quick(function)(*arguments), "pure": purely}
FORMS = "NTC", (False, True), (False, True)


def by_scipy(a, b, *options):
    one = lambda a, b: scipy.linalg.solve_triangular(a, b, *options, check_finite=False)  # noqa: E731
    return np.vectorize(one, signature="(n,n),(n,k)->(n,k)")(a, b)


def is_read(n, lower, unit):
    mask = np.tri(n, k=-unit, dtype=bool)
    return mask if lower else mask.T


def operator(a, trans, lower, unit):
    """The matrix of the system."""
    n = a.shape[-1]
    a = np.where(is_read(n, lower, unit), double(a), unit * np.eye(n))
    return {"N": a, "T": a.mT, "C": dagger(a)}[trans]


def triangles(batch, n, dtype):
    """Matrices both of whose triangles are well conditioned, also with a unit diagonal."""
    return (gaussian((batch, n, n), dtype) / (2 * n) + (1 + np.arange(n) % 3) * np.eye(n)).astype(
        dtype
    )


SIZES = (20, 5, 3), (2, 70, 1), (1, 39, 2), (1, 50, 40), (3, 1, 1)


@pytest.mark.parametrize(
    ("engine", "size", "dtype", "trans", "lower", "unit"),
    cases(
        [
            *covering(["kernel"], SIZES[:4], [F32, C128], *FORMS),
            ("pure", SIZES[0], F32, "N", False, False),
            ("pure", SIZES[1], C64, "N", True, True),
            ("accelerator", SIZES[0], C64, "C", True, True),
        ],
        [
            *covering(["kernel"], SIZES, DTYPES, *FORMS, strength=4),
            *covering(["pure", "accelerator"], SIZES, DTYPES, *FORMS, strength=3),
        ],
    ),
)
def test_it_reads_only_the_triangle(engine, size, dtype, trans, lower, unit):
    (batch, n, columns), options = size, (trans, lower, unit)
    a, b = triangles(batch, n, dtype), gaussian((batch, n, columns), dtype, seed=1)
    spoilt = np.where(is_read(n, lower, unit), a, np.nan).astype(dtype)
    run = accelerated if engine == "accelerator" else ENGINES[engine]
    x = run(lambda a, b: jh.solve_triangular(a, b, *options), spoilt, b)
    assert x.dtype == dtype
    assert_close(x, by_scipy(double(a), double(b), *options), 30 * eps(dtype))


@pytest.mark.parametrize(
    ("engine", "n", "dtype", "trans", "lower"),
    cases(
        [("kernel", 12, F32, "N", False), ("kernel", 40, C128, "T", True)],
        covering(ENGINES, [5, 12, 40, 70], DTYPES, *FORMS[:2]),
    ),
)
def test_the_families_triangles(engine, n, dtype, trans, lower):
    """Substitution is backward stable entry by entry, whatever the condition. So are the solves
    in both modes of its derivative, and those have closed forms."""
    names, a = family_batch(2 * n, n, dtype)
    r = np.linalg.qr(double(a), "r").astype(dtype)
    regular = np.linalg.cond(double(r)) < 1e14
    names, a = names[regular], (r.mT if lower else r)[regular]
    assert len(a) > 12
    b, db, w = gaussian((3, len(a), n, 2), dtype)
    da = a * gaussian(a.shape, dtype, 1)

    def run(a, b):
        solve = partial(jh.solve_triangular, trans=trans, lower=lower)
        return jax.jvp(solve, (a, b), (da, db)), jax.vjp(solve, a, b)[1](w)

    (x, dx), (a_bar, b_bar) = jax.tree.map(double, jax.device_get(ENGINES[engine](run, a, b)))
    t, dt = (operator(y, trans, lower, False) for y in (a, da))
    t_bar = -b_bar @ x.mT
    outer = {"N": t_bar, "T": t_bar.mT, "C": dagger(t_bar)}[trans] * is_read(n, lower, False)
    sizes = np.abs(b_bar) @ np.abs(x.mT)
    for residual, size in [
        (t @ x - b, np.abs(t) @ np.abs(x)),
        (t @ dx + dt @ x - db, np.abs(t) @ np.abs(dx) + np.abs(dt) @ np.abs(x)),
        (t.mT @ b_bar - w, np.abs(t.mT) @ np.abs(b_bar)),
        (a_bar - outer, sizes if trans == "N" else sizes.mT),
    ]:
        assert_below(names, np.abs(residual / size).max((1, 2)), THRESHOLD * eps(dtype))


@pytest.mark.parametrize(
    ("dtype", "trans", "lower", "unit"),
    cases(
        [(C128, "T", False, True), (C128, "C", True, False)], itertools.product([F64, C128], *FORMS)
    ),
)
def test_derivatives_follow_scipy(dtype, trans, lower, unit):
    options = trans, lower, unit
    point = triangles(2, 4, dtype), gaussian((2, 4, 3), dtype, 1)
    ours, theirs = (lambda a, b, f=f: f(a, b, *options) for f in (jh.solve_triangular, by_scipy))
    assert_derivatives(ours, theirs, *point)


@pytest.mark.parametrize("lower", cases([(True,)], [(False,)]))
def test_second_derivatives(lower):
    a, da = triangles(2, 3, C128)
    gradient = with_gradient(lambda a: jh.solve_triangular(a, a[0], "C", lower))
    run = quick(lambda a: jax.jvp(gradient, (a,), (da,)))
    assert_close(run(a)[1], slope(lambda a: jax.device_get(run(a)[0]), a, da), SLOPE_TOLERANCE)


def test_it_transposes_in_b_and_its_gradient_ignores_the_other_triangle():
    a, b = triangles(1, 4, C128)[0], gaussian(4, C128)
    spoilt = np.where(is_read(4, True, True), a, np.nan)
    solve = partial(jh.solve_triangular, lower=True, unit_diagonal=True)
    (transposed,) = jax.linear_transpose(partial(solve, spoilt), b)(b)
    assert_close(transposed, scipy.linalg.solve_triangular(a, b, "T", True, True), 30 * eps(F64))
    gradient = jax.grad(lambda a: solve(a, b).real.sum())(spoilt)
    assert np.isfinite(gradient).all() and ((gradient != 0) == is_read(4, True, True)).all()


@pytest.mark.parametrize(
    ("engine", "size", "dtype", "trans", "lower"),
    cases(
        [("kernel", SIZES[0], F32, "N", False), ("kernel", SIZES[1], F64, "N", True)],
        [
            *itertools.product(["kernel"], SIZES, [F32, F64], "NT", FORMS[1]),
            *covering(["pure"], SIZES, [F32, F64], "NT", FORMS[1]),
        ],
    ),
)
def test_a_zero_pivot_divides_as_ieee_says(engine, size, dtype, trans, lower):
    (batch, n, columns), j = size, size[1] // 2
    a, b = triangles(batch, n, dtype), gaussian((batch, n, columns), dtype, seed=1)
    a[0, j, j] = 0
    x = np.asarray(ENGINES[engine](partial(jh.solve_triangular, trans=trans, lower=lower), a, b))
    t, expected = operator(a, trans, lower, False), np.zeros(b.shape)
    order = np.arange(n)[:: 1 if lower == (trans == "N") else -1]
    with np.errstate(all="ignore"):
        for step, i in enumerate(order):
            known = (t[:, i, order[:step], None] * expected[:, order[:step]]).sum(1)
            expected[:, i] = (b[:, i] - known) / t[:, i, i, None]
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(np.isfinite(x), finite)
    np.testing.assert_array_equal(x[0, j], expected[0, j])
    assert_close(np.where(finite, x, 0), np.where(finite, expected, 0), 30 * eps(dtype))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ((3, 3), (3,)),
        ((2, 3, 3), (3,)),
        ((3, 3), (2, 3, 4)),
        ((2, 1, 3, 3), (5, 3, 1)),
        ((0, 3, 3), (3, 2)),
        ((3, 3), (3, 0)),
        ((0, 0), (0,)),
    ],
)
def test_shapes_broadcast_as_in_jax(a, b):
    a, b = gaussian(a, F32) + 9 * np.eye(a[-1], dtype=F32), gaussian(b, C64, 1)
    expected = jax.scipy.linalg.solve_triangular(a, b, 2, 1)
    found = jh.solve_triangular(a, b, 2, 1)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert_close(found, expected, 30 * eps(F32))


def test_a_batch_of_vectors_is_taken_as_by_jax_with_its_warning():
    a, b = triangles(3, 3, F64), gaussian((3, 3))
    with pytest.warns(FutureWarning, match=r"b\[\.\.\., None\]"):
        x = jh.solve_triangular(a, b)
    assert_close(x, by_scipy(a, b[..., None])[..., 0], 30 * eps(F64))


@needs_native
def test_a_mapped_right_hand_side_shares_the_triangle():
    a, b = triangles(1, 5, F64)[0], gaussian((7, 5))
    function = jax.jit(jax.vmap(jh.solve_triangular, (None, 0)))
    assert "7x5x5" not in function.lower(a, b).as_text()
    assert_close(function(a, b), by_scipy(a, b.T).T, 30 * eps(F64))
