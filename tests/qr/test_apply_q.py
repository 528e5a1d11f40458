"""`apply_q` and `apply_qh`: products with an implicit Q, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from support import (
    COMPLEX,
    REAL,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    dagger,
    eps,
    gaussian,
    needs_native,
    numerical_gradient,
    optimised,
    pairing,
    positive_qr,
    quick,
    reference,
    slope,
    with_gradient,
)

import jaxheap as jh


@pytest.mark.parametrize(
    ("method", "dtype", "weight"),
    cases(
        [("native", REAL, 1)],
        [("native", COMPLEX, 1), ("analytic", REAL, 1), ("scan", REAL, 1), ("native", REAL, 0)],
    ),
)
def test_a_very_tall_q_is_differentiated_without_being_formed(method, dtype, weight):
    point, direction = (gaussian((53, 3), dtype, seed) for seed in (0, 1))
    cotangents = gaussian((2, 53), dtype, 2)
    point[2:20, :2] *= weight

    def function(point):
        f = jh.factorize(point[:, :2], method=method)
        return jnp.stack([f.apply_q(point[:, 2]), f.apply_qh(point[:, 2])])

    def oracle(point):
        q = reference.qr(point[:, :2], "complete")[0]
        return np.stack([q @ point[:, 2], dagger(q) @ point[:, 2]])

    def both(point):
        return jax.jvp(function, (point,), (direction,))[1], jax.vjp(function, point)[1](cotangents)

    compiled = quick(both).lower(point).compile()
    (tangent, gradient), expected = compiled(point), slope(oracle, point, direction)
    assert "53,53" not in compiled.as_text()
    assert_close(tangent, expected, SLOPE_TOLERANCE)
    assert_close(pairing(gradient, direction), pairing(cotangents, expected), SLOPE_TOLERANCE)


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",), ("scan",)]))
def test_an_implicit_q_keeps_its_digits_on_long_columns(method):
    a = np.float32(1 + 1e-3 * gaussian((200_000, 2)) * [1, 300])
    b = a.sum(axis=1)

    @optimised
    def run(a, b):
        f = jh.factorize(a, method=method)
        return f.r, f.apply_qh(b)[:2], f.apply_q(f.r), f.solve(b), jh.lstsq(a, b, method=method)

    *found, x, y = run(a, b)
    q, r = positive_qr(a)
    assert_close(found, (r, q.T @ b, a), 8 * eps(np.float32))
    assert_close((x, y), [np.ones(2)] * 2, 4 * np.linalg.cond(a) * eps(np.float32))


@needs_native
def test_a_batch_of_very_tall_qs_has_the_gradient_of_the_formed_ones():
    a, b = gaussian((9, 50, 2), COMPLEX), gaussian((50, 11), COMPLEX, 1)
    implicit = quick(with_gradient(lambda a: jh.factorize(a).apply_q(b)))(a)
    formed = quick(with_gradient(lambda a: jh.qr(a, "complete").Q @ b))(a)
    assert_close(implicit, formed, 50 * np.linalg.cond(a).max() * eps(COMPLEX))


@needs_native
@pytest.mark.parametrize("columns", cases([(1,)], [(5,)]))
def test_signals_that_a_loss_ignores_leave_the_other_gradients_alone(columns):
    """The kernel leaves out the tangent of Q₂ where its cotangent is zero, alone or for a group."""
    a, b = gaussian((19, 7, 3), COMPLEX), gaussian((7, columns), COMPLEX, 1)
    weights = gaussian((19, 7, columns), COMPLEX, 2)
    weights[:17, 3:], weights[17, 3:6] = 0, 0

    def loss(a, weights):
        return (jh.factorize(a).apply_qh(b) * weights).real.sum()

    def oracle(a, weights):
        return (dagger(reference.qr(a, "complete")[0]) @ b * weights).real.sum()

    found = quick(jax.vmap(jax.grad(loss)))(a, weights)
    for i in (0, 16, 17, 18):
        expected = numerical_gradient(lambda x, i=i: oracle(x, weights[i]), a[i])
        assert_close(found[i], expected, SLOPE_TOLERANCE)


def test_second_derivatives_of_a_very_tall_q():
    (a, da), b = gaussian((2, 40, 1)), gaussian((40, 2), seed=1)
    inner = jax.grad(lambda a: jnp.sin(jh.factorize(a).apply_qh(b)).sum())
    gradient = quick(inner)
    found = quick(lambda a: (jax.jvp(inner, (a,), (da,))[1], jax.vjp(inner, a)[1](da)[0]))(a)
    assert_close(found, [slope(lambda a: np.asarray(gradient(a)), a, da)] * 2, SLOPE_TOLERANCE)


def test_a_pivoted_implicit_q_is_differentiable():
    # The last row is sorted to the top.
    a, b = gaussian((5, 3)) * [[1], [1], [1], [1], [100]], gaussian(5, seed=1)

    def function(a, b):
        f = jh.factorize(a, pivoting=True)
        return f.r, f.apply_q(b), f.apply_qh(b), f.solve(b)

    check_grads(jax.jit(function), (a, b), 1, eps=eps(REAL) ** (1 / 3))
