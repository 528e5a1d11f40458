"""The solvers inside JAX's transformations: transposes, implicit rules, sharding and storage."""

import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import (
    COMPLEX,
    DATA,
    LAYOUTS,
    REAL,
    assert_close,
    assert_portable,
    cases,
    collectives,
    covering,
    dagger,
    eps,
    gaussian,
    is_sharded,
    needs_native,
    positive_qr,
    quick,
    run_on_mesh,
    with_gradient,
)

import jaxheap as jh

TOLERANCE = 1000 * eps(REAL)

LINEAR = {
    "lstsq": lambda a, b, method: jh.lstsq(a, b, method=method),
    "pivoted": lambda a, b, method: jh.lstsq(a, b, pivoting=True, method=method),
    "damped": lambda a, b, method: jh.lstsq(a, b, damping=0.5, method=method),
    "solve": lambda a, b, method: jh.factorize(a, method=method).solve(b),
    "apply_q": lambda a, b, method: jh.factorize(a, method=method).apply_q(b),
    "reduced": lambda a, b, method: jh.factorize(a, method=method).apply_q(b[: min(a.shape[1:])]),
    "apply_qh": lambda a, b, method: jh.factorize(a, pivoting=True, method=method).apply_qh(b),
}


@pytest.mark.parametrize(
    ("name", "shape", "method"),
    cases(
        [
            *((name, (5, 3), "auto") for name in LINEAR),
            ("lstsq", (3, 3), "auto"),
            ("lstsq", (2, 4), "auto"),
        ],
        covering(LINEAR, [(3, 3), (5, 3), (2, 4)], ["auto", "analytic", "scan"]),
    ),
)
def test_transposes_in_b(name, shape, method):
    a = gaussian((2, *shape), COMPLEX) * np.geomspace(1, 30, shape[0])[:, None]
    function = partial(LINEAR[name], a, method=method)
    identity = np.eye(shape[0], dtype=COMPLEX)
    y = gaussian(jax.eval_shape(function, identity[0]).shape, COMPLEX, 1)
    matrices, (found,) = quick(
        lambda y: (function(identity), jax.linear_transpose(function, identity[0])(y))
    )(y)
    assert_close(found, np.einsum("bij,bi->j", matrices, y), TOLERANCE)
    if name in ("lstsq", "pivoted", "solve"):
        assert_close(matrices, np.linalg.pinv(a), TOLERANCE)


def test_solve_as_the_tangent_solve_of_a_root():
    a, b = gaussian((3, 3)) / 4 + np.eye(3), gaussian(3, seed=1)

    def root(a, b, solve):
        def newton(f, x):
            return lax.fori_loop(0, 20, lambda _, x: x - solve(jax.jacfwd(f)(x), f(x)), x)

        def tangent_solve(g, y):
            return solve(jax.jacobian(g)(y), y)

        return lax.custom_root(lambda x: a @ x + x**3 - b, b, newton, tangent_solve).prod()

    ours, theirs = (
        quick(jax.value_and_grad(partial(root, solve=solve), (0, 1)))(a, b)
        for solve in (jh.solve, jnp.linalg.solve)
    )
    assert_close(ours, theirs, TOLERANCE)


def test_solvers_inside_custom_linear_solve():
    a, b = gaussian((3, 3)), gaussian(3, seed=1)

    def ours(a, b):
        f = jh.factorize(a)

        def transposed(_, y):
            return jax.linear_transpose(partial(jh.solve, a), y)(y)[0]

        return lax.custom_linear_solve(lambda x: a @ x, b, lambda _, y: f.solve(y), transposed)

    found, expected = (quick(with_gradient(x))(a, b) for x in (ours, jnp.linalg.solve))
    assert_close(found, expected, TOLERANCE)


@pytest.mark.parametrize("name", cases([("lstsq",)], [("pivoted",), ("damped",)]))
def test_chex_finds_the_gradients_right(name):
    jax.clear_caches()  # Chex replaces an attribute of jax.lax, which only tracing would see.
    a, b = jnp.asarray(gaussian((5, 3))), jnp.asarray(gaussian(5, seed=1))
    chex.assert_numerical_grads(partial(LINEAR[name], method="auto"), (a, b), 1, atol=1e-5)


@needs_native
def test_a_gradient_in_b_factorises_once():
    gradient = jax.jit(jax.grad(lambda b, a: (jh.solve(a, b, method="auto") ** 2).sum()))
    text = gradient.lower(np.ones(40), np.eye(40)).compile().as_text()
    calls = sum(text.count(f'target="jaxheap_{name}"') for name in ("factor", "solve"))
    assert calls == 1


def pivoted(a, b):
    f = jh.factorize(a, pivoting=True)
    return jh.qr(a, pivoting=True)[:2], f.r, f.apply_q(b), f.solve(b)


def damped(a, b, damping):
    return jh.lstsq(a, b, damping=damping), jh.lstsq(a.mT, b[:, :2], damping=damping, pivoting=True)


def shared(a, b, damping):
    return jh.factorize(a, pivoting=True).solve(b, damping=damping)


def branching(a, b):
    return jh.factorize(a).solve(b), jh.lstsq(a, b, pivoting=True)


A, B, DAMPINGS = gaussian((12, 3, 2)), gaussian((12, 3, 1), seed=1), np.linspace(0, 2, 12)
LARGE = gaussian((12, 64, 64)) + 30 * np.eye(64), gaussian((12, 64, 1))
PROGRAMS = {
    "pivoted": (with_gradient(pivoted), [A, B], ["x", "x"]),
    "pivoted_in_jax": (lambda a: jh.factorize(a, pivoting=True, method="analytic").r, [A], ["x"]),
    "damped": (with_gradient(damped), [A, B, DAMPINGS], ["x", "x", "x"]),
    "dampings": (shared, [A[0], B[0], DAMPINGS], ["", "", "x"]),
    "right_hand_sides": (shared, [A[0], B, DAMPINGS[1]], ["", "x", ""]),
    "branching": (branching, LARGE, ["x", "x"]),
}


@pytest.mark.parametrize(
    ("name", "layout"),
    cases(
        [("pivoted", "explicit"), ("pivoted_in_jax", "explicit"), ("dampings", "shard_map")],
        covering(PROGRAMS, LAYOUTS),
    ),
)
def test_sharded_batches_need_no_communication(name, layout):
    function, arguments, specs = PROGRAMS[name]
    result, compiled, mesh = run_on_mesh(function, arguments, specs, layout, (4,))
    assert collectives(compiled) == []
    assert all(is_sharded(x, mesh, "x") for x in jax.tree.leaves(result))
    assert_close(result, quick(function)(*arguments), TOLERANCE)


def test_export_of_a_factorisation():
    def function(a):
        f = jh.factorize(a, pivoting=True)
        return jh.qr(a, pivoting=True), f, f.solve(a[..., :1], damping=0.5)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 2"), REAL)
    exported = jax.export.deserialize(jax.export.export(jax.jit(function))(shape).serialize())
    (factors, f, x), (expected, _, expected_x) = exported.call(A), quick(function)(A)
    assert type(factors) is type(expected)
    assert_close((factors, x, f.solve(B)), (expected, expected_x, np.linalg.pinv(A) @ B), TOLERANCE)


@pytest.mark.parametrize("platform", cases([("cuda",)], [("tpu",)]))
def test_pivoting_and_damping_lower_for_accelerators(platform):
    function = jax.jit(with_gradient(lambda a, b: (pivoted(a, b), jh.lstsq(a, b, damping=0.5))))
    exported = jax.export.export(function, platforms=[platform])(np.float32(A), np.float32(B))
    assert_portable(exported.mlir_module())


def test_symbolic_columns_get_a_clear_error():
    b = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), REAL)
    with pytest.raises(ValueError, match="b may have symbolic sizes on its batch axes only"):
        jax.export.export(jax.jit(partial(jh.lstsq, A)))(b)


def test_strict_settings_and_half_precision():
    a, b, damping = jax.device_put((A.astype(jnp.bfloat16), B.astype(np.int8), np.float64(0)))
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with strict[0], strict[1], jax.transfer_guard("disallow"):
        f = jh.factorize(a, pivoting=True)
        x = f.solve(b, damping=damping), jh.lstsq(a, b, pivoting=True)
        q = jh.qr(a, pivoting=True).Q
    assert {y.dtype for y in (*x, q, f.r)} == {a.dtype}
    expected = np.linalg.pinv(np.asarray(a, REAL)) @ np.asarray(b)
    assert_close([np.asarray(y, REAL) for y in x], [expected] * 2, float(jnp.finfo(a.dtype).eps))


def test_pickles_of_this_version_and_of_the_last():
    a = np.float32([[3, 2, 1], [4, 11, 0], [0, 1, 5]])
    matrices = a, a[:, :2], a[:2].astype(np.float16), a
    stored = pickle.loads((DATA / "factorizations_0_1.pickle").read_bytes())
    stored.append(pickle.loads(pickle.dumps(jh.factorize(a))))
    for f, a in zip(stored, matrices, strict=True):
        b, (q, r) = a[:, 0] + 1, positive_qr(a)
        found = quick(lambda f, b: (f.r, f.apply_qh(b)[: len(f.r)], f.solve(b)))(f, b)
        assert {x.dtype for x in found} == {a.dtype}
        assert_close(found, (r, dagger(q) @ b, np.linalg.pinv(REAL(a)) @ b), 10 * eps(a.dtype))
