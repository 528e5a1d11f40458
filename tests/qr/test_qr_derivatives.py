"""Derivatives of QR and QL at full rank, against finite differences and plain autodiff."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from support import (
    COMPLEX,
    KINDS,
    MODES,
    PATHS,
    REAL,
    ROUTES,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    eps,
    gaussian,
    numerical_gradient,
    pairing,
    quick,
    reference,
    route_options,
    slope,
)

import jaxheap as jh
from jaxheap._ops.qr.factor import decompose
from jaxheap._ops.qr.plan import Plan

SQUARE, TALL, WIDE = SHAPES = ((3, 3), (5, 3), (3, 4))
NATIVE = tuple(f"{path}-native" for path in PATHS)
GRID = ("route", "name", "kind", "mode", "shape", "dtype")


def problem(route, name, kind, mode, shape, dtype):
    """The function, its NumPy oracle, a point, a direction and a cotangent."""
    options = route_options(route)
    kind = "GTM"[: min(shape[0] - 1, shape[1])] if kind == "mixed" else kind
    mode = name[1] if mode == "r" else mode

    def function(a):
        result = getattr(jh, name)(a, mode, kind=kind, **options)
        return tuple(result) if isinstance(result, tuple) else result

    def oracle(a):
        return getattr(reference, name)(a, mode, kind, options["path"])

    a = gaussian(shape, dtype, 3)
    cotangent = jax.tree.map(lambda x: gaussian(x.shape, dtype, 2), oracle(a))
    return function, oracle, a, gaussian(shape, dtype, 1), cotangent


def gradient_of(function, cotangent):
    return jax.grad(lambda a: pairing(function(a), cotangent))


@pytest.mark.parametrize(
    GRID,
    cases(
        [
            ("weak-native", "qr", "positive", "reduced", TALL, COMPLEX),
            ("weak-native", "qr", "positive", "r", WIDE, COMPLEX),
            ("weak-native", "ql", "T", "reduced", SQUARE, REAL),
            ("weak-native", "qr", "mixed", "complete", TALL, COMPLEX),
            ("tree-scan", "qr", "T", "complete", SQUARE, COMPLEX),
            ("tree-native", "qr", "mixed", "complete", TALL, COMPLEX),
            ("strong-native", "ql", "M", "reduced", WIDE, COMPLEX),
            ("weak-native", "qr", "M", "reduced", WIDE, COMPLEX),
        ],
        [
            ("weak-analytic", "ql", "M", "r", SQUARE, COMPLEX),
            ("strong-scan", "ql", "positive", "complete", TALL, REAL),
            ("weak-scan", "qr", "G", "reduced", WIDE, COMPLEX),
            *covering([*ROUTES, *NATIVE[1:]], ["qr", "ql"], KINDS, MODES, SHAPES, [REAL, COMPLEX]),
        ],
    ),
)
def test_both_modes_match_finite_differences(route, name, kind, mode, shape, dtype):
    function, oracle, a, da, cotangent = problem(route, name, kind, mode, shape, dtype)

    @quick
    def run(a):
        tangent = jax.jvp(function, (a,), (da,))[1]
        return tangent, gradient_of(function, cotangent)(a)

    tangent, gradient = run(a)
    assert_close(tangent, slope(oracle, a, da), SLOPE_TOLERANCE)
    expected = numerical_gradient(lambda a: pairing(oracle(a), cotangent), a)
    assert_close(gradient, expected, SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    ("kind", "path", "dtype"),
    cases(
        [("mixed", "strong", REAL)],
        itertools.product(KINDS, PATHS, [REAL, COMPLEX]),
    ),
)
def test_gradient_matches_plain_autodiff_through_the_scan(kind, path, dtype):
    function, oracle, a, _, cotangent = problem(f"{path}-scan", "qr", kind, "complete", TALL, dtype)
    plan = Plan("complete", {"positive": "MMM", "mixed": "GTM"}.get(kind, kind * 3), path, "scan")
    functions = function, lambda a: decompose(a, plan)
    written, plain = quick(lambda a: [gradient_of(f, cotangent)(a) for f in functions])(a)
    assert_close(written, plain, 30 * np.linalg.cond(a) ** 2 * eps(dtype))
    expected = numerical_gradient(lambda a: pairing(oracle(a), cotangent), a)
    assert_close(written, expected, SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    (*GRID, "outer"),
    cases(
        [
            ("weak-native", "qr", "positive", "reduced", TALL, COMPLEX, "jvp"),
            ("weak-native", "ql", "positive", "r", WIDE, REAL, "vjp"),
            ("weak-analytic", "qr", "T", "reduced", SQUARE, REAL, "jvp"),
        ],
        [
            ("weak-scan", "qr", "positive", "complete", TALL, REAL, "jvp"),
            *covering(
                NATIVE,
                ["qr"],
                KINDS,
                ["reduced", "complete"],
                SHAPES[:2],
                [COMPLEX],
                ["jvp", "vjp"],
            ),
        ],
    ),
)
def test_second_derivatives(route, name, kind, mode, shape, dtype, outer):
    """The Hessian times a vector, against differences of the gradient, in one compilation."""
    function, _, a, da, cotangent = problem(route, name, kind, mode, shape, dtype)
    gradient = gradient_of(function, cotangent)

    @quick
    def run(a):
        if outer == "jvp":
            return jax.jvp(gradient, (a,), (da,))
        value, vjp = jax.vjp(gradient, a)
        return value, vjp(da)[0]

    assert_close(run(a)[1], slope(lambda a: np.asarray(run(a)[0]), a, da), SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    GRID,
    cases(
        [("weak-native", "qr", "positive", "reduced", SQUARE, REAL)],
        covering(ROUTES, ["qr", "ql"], KINDS, MODES, SHAPES, [REAL, COMPLEX]),
    ),
)
def test_check_grads_to_second_order(route, name, kind, mode, shape, dtype):
    function, _, a, _, _ = problem(route, name, kind, mode, shape, dtype)
    check_grads(function, (a,), 2, ["fwd", "rev"], eps=eps(dtype) ** (1 / 3))


@pytest.mark.parametrize("mode", ["r", "reduced"])
def test_hessian_of_a_square_matrix_with_as_many_cotangents_as_rows(mode):
    """A batch axis in the wrong place would go unnoticed by the shapes here."""
    a, da = gaussian((3, 3)), gaussian((3, 3), seed=1)
    jacobian = jax.jacrev(lambda a: jax.tree.leaves(jh.qr(a, mode))[0][:, -1])
    run = quick(lambda a: jax.jvp(jacobian, (a,), (da,)))
    assert_close(run(a)[1], slope(lambda a: np.asarray(run(a)[0]), a, da), SLOPE_TOLERANCE)


def test_hessian_jacobians_and_linearize():
    a, da = gaussian((3, 2)), gaussian((3, 2), seed=1)

    def log_volume(a):
        return jnp.log(jnp.diagonal(jh.qr(a, "r"))).sum()

    @quick
    def run(a):
        first = jax.jacrev(log_volume)(a), jax.jacfwd(log_volume)(a)
        return first, jax.linearize(log_volume, a)[1](da), jax.hessian(log_volume)(a)

    first, tangent, hessian = run(a)
    gradient = np.linalg.pinv(a).T  # of ½ log det AᵀA
    assert_close([*first, tangent], [gradient, gradient, (gradient * da).sum()], 100 * eps(REAL))
    expected = slope(lambda a: np.linalg.pinv(a).T, a, da)
    assert_close(np.tensordot(hessian, da), expected, SLOPE_TOLERANCE)


def test_nesting_with_vmap_scan_jit_and_checkpoint():
    starts, steps = gaussian((2, 3, 2)), gaussian((3, 3, 3), seed=1)
    weights = gaussian((3, 2), seed=2)

    def loss(start):
        @jax.checkpoint
        def step(q, matrix):
            return jax.jit(lambda a: jh.qr(a).Q)(matrix @ q), None

        return (jax.lax.scan(step, start, steps)[0] * weights).sum()

    def oracle(starts):
        return sum(
            (reference.qr(steps[2] @ steps[1] @ steps[0] @ x)[0] * weights).sum() for x in starts
        )

    @quick
    def run(x):
        return jax.vmap(jax.grad(loss))(x), jax.grad(lambda x: jax.vmap(loss)(x).sum())(x)

    assert_close(run(starts), [numerical_gradient(oracle, starts)] * 2, SLOPE_TOLERANCE)


def test_gradient_of_gradient_through_a_scan():
    a, da, steps = gaussian((2, 2)), gaussian((2, 2), seed=1), gaussian((2, 2, 2), seed=2)

    def loss(a):
        return jax.lax.scan(lambda r, x: (jh.qr(r @ x, "r"), None), a, steps)[0].sum()

    run = quick(lambda a: jax.jvp(jax.grad(loss), (a,), (da,)))
    assert_close(run(a)[1], slope(lambda a: np.asarray(run(a)[0]), a, da), SLOPE_TOLERANCE)


@pytest.mark.parametrize("shape", [(9, 5, 5), (150, 110), (110, 110)])
def test_a_cotangent_survives_the_gradient_that_may_be_written_over_it(shape):
    a, q_bar = gaussian(shape), gaussian(shape, seed=1)

    def gradient(a, q_bar, qr):
        return jax.vjp(lambda a: qr(a)[0], a)[1](q_bar)[0]

    def positive(a):
        q, r = jnp.linalg.qr(a)
        return (q * jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1))[..., None, :],)

    expected, tolerance = gradient(a, q_bar, positive), 100 * np.linalg.cond(a).max() * eps(a.dtype)
    given = jnp.array(q_bar)
    run = jax.jit(lambda a, q_bar: [gradient(a, x, jh.qr) for x in (q_bar, 2 * q_bar)])
    assert_close(run(a, given), [expected, 2 * expected], tolerance)
    np.testing.assert_array_equal(given, q_bar)


def largest_array(jaxpr):
    sizes = [getattr(x.aval, "size", 0) for equation in jaxpr.eqns for x in equation.outvars]
    return max([*sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))], default=0)


@pytest.mark.parametrize(
    ("route", "kind"),
    cases(
        [
            ("weak-scan", "G"),
            ("strong-scan", "T"),
            ("weak-analytic", "M"),
            ("weak-native", "positive"),
        ]
    ),
)
def test_backward_pass_needs_memory_proportional_to_the_matrix(route, kind):
    a = jax.ShapeDtypeStruct((400, 50), np.complex64)

    def loss(a):
        return sum(x.real.sum() for x in jh.qr(a, kind=kind, **route_options(route)))

    residuals = jax.eval_shape(lambda a: jax.vjp(loss, a)[1], a)
    assert sum(x.size for x in jax.tree.leaves(residuals)) <= 3 * a.size
    assert largest_array(jax.make_jaxpr(jax.grad(loss))(a).jaxpr) <= 2 * a.size
