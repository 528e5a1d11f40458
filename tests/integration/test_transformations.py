"""A program written for `jnp.linalg.qr` runs unchanged, under every JAX transformation."""

import itertools
import pickle
import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.test_util import check_grads
from support import (
    DATA,
    ROOT,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    eps,
    gaussian,
    quick,
    signed_lapack_qr,
    slope,
)

import jaxheap as jh

TOLERANCE = 1e4 * eps(np.float64)  # for second derivatives at condition numbers below 20
SHAPES = ((5, 3), (3, 5), (3, 3), (2, 3, 2))
GRID = ("qr", "ql"), ("reduced", "complete", "r"), SHAPES, (np.float64, np.complex128)


@pytest.mark.parametrize(
    ("name", "mode", "shape", "dtype"),
    cases(
        [("qr", "reduced", (2, 3, 2), np.float64)],
        [("ql", "r", (3, 5), np.complex128), *itertools.product(*GRID)],
    ),
)
def test_check_grads_of_the_default_call(name, mode, shape, dtype):
    function = partial(getattr(jh, name), mode=name[1] if mode == "r" else mode)
    check_grads(function, (gaussian(shape, dtype, 3),), 2, eps=eps(dtype) ** (1 / 3))


def scalar(qr):
    return lambda a: sum(jnp.sin(x.real + x.imag).sum() for x in qr(a))


def iteration(qr):
    def step(a):
        q, r = qr(a)
        return q @ (r + jnp.tanh(r)) + q

    return step


def in_while_loop(qr):
    def body(state):
        return state[0] + 1, iteration(qr)(state[1])

    return lambda a: lax.while_loop(lambda state: state[0] < 3, body, (0, a))[1]


def in_scan(qr):
    return lambda a: [lax.scan(lambda a, _: (iteration(qr)(a), None), a, length=3)[0]]


def gauss_newton(qr, a, da):
    linear = jax.linearize(qr, a)[1]
    return jax.linear_transpose(linear, a)(linear(da)), jax.vjp(linear, a)[1](linear(da))


PROGRAMS = {
    "jvp": lambda qr, a, da: jax.jvp(qr, (a,), (da,)),
    "jacfwd": lambda qr, a, da: jax.jacfwd(qr)(a.real),
    "linearize": gauss_newton,
    "hessian": lambda qr, a, da: jax.hessian(scalar(qr))(a.real),
    "gradient_of_jvp": lambda qr, a, da: jax.grad(
        lambda a: jax.jvp(scalar(qr), (a,), (a + da,))[1]
    )(a),
    "checkpoint": lambda qr, a, da: jax.jvp(jax.grad(jax.checkpoint(scalar(qr))), (a,), (da,)),
    "scan": lambda qr, a, da: jax.jvp(jax.grad(scalar(in_scan(qr))), (a,), (da,)),
    "while_loop": lambda qr, a, da: jax.jvp(in_while_loop(qr), (a,), (da,)),
    "cond": lambda qr, a, da: jax.grad(
        lambda a: lax.cond(a[0, 0].real > -9, scalar(qr), lambda a: 0.0, a)
    )(a),
    "vmap": lambda qr, a, da: jax.grad(scalar(jax.vmap(qr, 1)))(jnp.stack([a, da], 1)),
}


@pytest.mark.parametrize(
    ("name", "method", "dtype"),
    cases(
        [(name, "auto", np.float64) for name in PROGRAMS],
        itertools.product(PROGRAMS, ["auto", "analytic"], [np.float64, np.complex128]),
    ),
)
def test_programs_agree_with_jnp(name, method, dtype):
    a, da = gaussian((2, 4, 3), dtype)
    ours = quick(partial(PROGRAMS[name], lambda a: tuple(jh.qr(a, method=method))))(a, da)
    assert_close(ours, quick(partial(PROGRAMS[name], signed_lapack_qr))(a, da), TOLERANCE)


@pytest.mark.parametrize("method", cases([("analytic",)], [("scan",)]))
def test_a_scan_keeps_the_rule_at_second_order(method):
    """Plain autodiff through the stages would be wrong at these zero pivots."""
    a, da = np.eye(3)[::-1] * np.arange(1.0, 4.0), gaussian((3, 3))
    loss = scalar(partial(jh.qr, method=method))

    def scanned(a):
        return lax.scan(lambda total, x: (total + loss(x) ** 2, None), 0.0, a[None])[0]

    run = quick(lambda a: jax.jvp(jax.grad(scanned), (a,), (da,)))
    assert_close(run(a)[1], slope(lambda a: np.asarray(run(a)[0]), a, da), SLOPE_TOLERANCE)


def test_qr_is_a_custom_vjp_whose_backward_rule_skips_unused_factors():
    a = gaussian((4, 3))
    assert re.search("custom_vjp_call|CustomVJP", str(jax.make_jaxpr(jh.qr)(a)))
    program = str(jax.make_jaxpr(jax.grad(lambda a: jh.qr(a).Q.sum()))(a))
    assert "kernel=qr_pullback" in program and "('given', 'q')" in program
    assert "kernel=qr_pushforward" not in program


def test_the_keyword_autodiff_is_accepted_and_changes_nothing():
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    for function in (jh.qr, jh.ql, partial(jh.tsqr, mesh=mesh, axis_name="x")):
        programs = {
            jax.jit(partial(function, **options)).lower(np.eye(4, 3)).as_text()
            for options in ({}, {"autodiff": "reverse"}, {"autodiff": "forward"})
        }
        assert len(programs) == 1


def test_qr_is_not_linear():
    with pytest.raises(TypeError, match="not linear"):
        jax.linear_transpose(partial(jh.qr, mode="r"), np.eye(2))(np.eye(2))


def test_chex_may_replace_stop_gradient():
    chex = pytest.importorskip("chex")
    a, b = gaussian((5, 3), seed=7), gaussian(5, seed=1)
    chex.assert_numerical_grads(lambda a: jh.lstsq(a, b), (a,), 1)
    chex.assert_numerical_grads(lambda a: jh.qr(a, "r").T @ jh.qr(a, "r"), (a * [1, 0, 1],), 1)
    sources = Path(jh.__file__).parent.rglob("*.py")
    assert [x.name for x in sources if "lax.stop_gradient" in x.read_text("utf-8")] == []


def test_nothing_is_transferred_behind_the_users_back():
    a, b, x, u, key = jax.device_put(
        [gaussian((4, 3)), gaussian(4), gaussian(3), np.eye(3), jax.random.key(0)]
    )
    square, row, wrong = a[:3], a[:1], 2 * u
    with jax.transfer_guard("disallow"):
        q, r = jh.qr(a)
        f = jh.factorize(a)
        results = [
            (jh.ql(a), jh.lstsq(a, b), jh.solve(square, x), f.r, f.solve(b), f.apply_q(b)),
            (jh.heap_matrix(x), jh.heap_transform(x, x), jh.rotation(x, x)),
            jh.angle_transform(jh.heap_angles(b), b),
            (jh.qr(a, pivoting=True), jh.lstsq(a, b, pivoting=True), jh.r_update(r, row)),
            (jh.qr_update(q, r, b, x), jh.qr_insert(q, r, x, 1), jh.qr_delete(q, r, 1)),
        ]
        for parametrization in ("qr", "angles"):
            random = jh.nn.Unitary.init(key, 3, parametrization=parametrization)
            layer = jh.nn.Unitary.from_matrix(u, parametrization=parametrization)
            results.append((random.matrix(), layer.adjoint(layer(x))))
        with pytest.raises(ValueError, match="must be unitary"):
            jh.nn.Unitary.from_matrix(wrong)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))
    assert_close(results[-1][1], x, TOLERANCE)


def test_a_layer_of_labels_points_to_the_recipe():
    layer = jh.nn.Unitary.init(jax.random.key(0), 3)
    labels = jax.tree.map(lambda x: "train" if x.ndim else "freeze", layer)
    optimizers = {"train": optax.sgd(1.0), "freeze": optax.set_to_zero()}
    with pytest.raises(TypeError, match=r"lambda _: tree.*Masks and labels in optax"):
        optax.partition(optimizers, labels).init(layer)
    assert "## Masks and labels in optax" in (ROOT / "docs/layers.md").read_text("utf-8")
    optimizer = optax.partition(optimizers, lambda _: labels)
    ones = jax.tree.map(jnp.ones_like, layer)
    updates, _ = optimizer.update(ones, optimizer.init(layer))
    assert updates.reflection == 0 and (updates.free_real == -1).all()


def test_layers_and_results_pickled_in_format_1_load():
    stored = pickle.loads((DATA / "format_1.pickle").read_bytes())
    assert len(stored["layers"]) == 6
    for layer, leaves, matrix in stored["layers"]:
        assert_close(layer.matrix(), matrix, 30 * eps(matrix.dtype))
        options = {"parametrization": layer.parametrization, "dtype": matrix.dtype}
        blank = jax.eval_shape(
            partial(
                jh.nn.Unitary.init,
                in_features=layer.in_features,
                out_features=layer.out_features,
                **options,
            ),
            jax.random.key(1),
        )
        assert_close(
            jax.tree.structure(blank).unflatten(leaves).matrix(), matrix, 30 * eps(matrix.dtype)
        )
    assert [type(x) for x in stored["results"]] == [jh.QRResult, jh.QLResult]
