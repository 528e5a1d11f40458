"""Batches that are sharded stay sharded, communicate nothing, and agree with one device."""

import functools
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    LAYOUTS,
    assert_close,
    cases,
    collectives,
    eps,
    gaussian,
    is_sharded,
    make_mesh,
    near_identity,
    needs_native,
    positive_qr,
    put,
    quick,
    run_on_mesh,
    with_gradient,
)

import jaxheap as jh

BATCH = 12
# Every matrix here has a condition number below 4, and a gradient brings its square.
TOLERANCE = 16 * 4**2 * eps(np.float64)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x.sum(axis=0), ("all-reduce", 9)),
        (lambda x: jnp.roll(x, 1, axis=0), ("collective-permute", 9)),
        (lambda x: jax.lax.linalg.triangular_solve(jnp.eye(3), x[..., 0]), ("all-gather", 36)),
    ],
)
def test_the_search_for_collectives_finds_them(function, expected):
    _, compiled, _ = run_on_mesh(function, [near_identity(BATCH, 3, 3)], ["x"], "auto", (4,))
    assert collectives(compiled) == [expected]


def core(square, tall, b, *, method):
    def values(square, tall, b):
        qr, ql = jh.qr(tall, method=method), jh.ql(tall, method=method)
        return qr, ql, jh.solve(square, b, method=method), jh.lstsq(tall, b, method=method)

    return with_gradient(values)(square, tall, b)


CORE_ARGUMENTS = near_identity(BATCH, 4, 4), near_identity(BATCH, 4, 3), gaussian((BATCH, 4, 2))


@functools.cache
def core_on_one_device():
    return quick(partial(core, method="auto"))(*CORE_ARGUMENTS)


@pytest.mark.parametrize(
    ("layout", "devices", "method"),
    cases(
        [
            *itertools.product(("auto", "explicit", "shard_map"), (3, 4), ["native"]),
            ("set_mesh", 4, "native"),
        ],
        [
            ("shard_map", 3, "analytic"),
            *itertools.product(LAYOUTS, (3, 4), ("native", "analytic", "scan")),
        ],
    ),
)
def test_factors_solutions_and_gradients(layout, devices, method):
    square, tall, b = CORE_ARGUMENTS
    result, compiled, mesh = run_on_mesh(
        partial(core, method=method), CORE_ARGUMENTS, "xxx", layout, (devices,)
    )
    assert collectives(compiled) == []
    assert ('custom_call_target="jaxheap_' in compiled.as_text()) == (method == "native")
    assert all(is_sharded(x, mesh, "x") for x in jax.tree.leaves(result))
    mirror = [np.flip(x, (1, 2)) for x in positive_qr(np.flip(tall, (1, 2)))]
    expected = positive_qr(tall), mirror, np.linalg.solve(square, b), np.linalg.pinv(tall) @ b
    assert_close(result[0], expected, TOLERANCE)
    assert_close(result[1], core_on_one_device()[1], TOLERANCE)


def hessian(a):
    return jax.hessian(lambda a: jh.qr(a).Q.sum())(a)


def factorized(a, b):
    f = jh.factorize(a)
    return f.solve(b), f.apply_q(b), f.apply_qh(b)


def transforms(x, z):
    angles = jh.heap_angles(x, path="tree")
    return jh.rotation(x, z), jh.heap_matrix(x), jh.angle_transform(angles, z, path="tree")


def qr_gradient(**options):
    return with_gradient(partial(jh.qr, **options))


TALL, COMPLEX = near_identity(BATCH, 3, 2), near_identity(BATCH, 2, 2, dtype=np.complex128)
VECTORS = gaussian((2, BATCH, 3))

# A function, its arguments, and for each of them "x" if it is sharded and "" if it is replicated.
PROGRAMS = {
    "mode_r": (qr_gradient(mode="r"), [TALL.mT], ["x"]),
    "complete": (qr_gradient(mode="complete"), [TALL], ["x"]),
    "paper_kind": (qr_gradient(kind="T"), [COMPLEX], ["x"]),
    "tree": (qr_gradient(path="tree"), [TALL], ["x"]),
    "lq": (with_gradient(jh.lq), [TALL], ["x"]),
    "rq": (with_gradient(jh.rq), [TALL], ["x"]),
    "scipy_qr": (with_gradient(partial(jh.scipy.linalg.qr, mode="r")), [TALL], ["x"]),
    "triangular": (
        with_gradient(partial(jh.solve_triangular, trans="T", lower=True, unit_diagonal=True)),
        [COMPLEX, TALL.mT],
        ["x", "x"],
    ),
    "one_triangle": (jh.solve_triangular, [TALL[0, :2], TALL.mT], ["", "x"]),
    "second_order": (with_gradient(qr_gradient()), [TALL], ["x"]),
    "vmap_hessian": (jax.vmap(hessian), [TALL], ["x"]),
    "wide": (with_gradient(jh.lstsq), [TALL.mT, gaussian((BATCH, 2, 1))], ["x", "x"]),
    "large": (
        with_gradient(lambda a, b: (jh.qr(a), jh.solve(a, b))),
        [near_identity(BATCH, 130, 130), gaussian((BATCH, 130, 1))],
        ["x", "x"],
    ),
    "one_matrix": (jh.lstsq, [TALL[0], TALL], ["", "x"]),
    "one_factorization": (factorized, [TALL[0], TALL], ["", "x"]),
    "one_matrix_in_jax": (partial(jh.solve, method="analytic"), [TALL[0, :2], TALL.mT], ["", "x"]),
    "one_matrix_by_vmap": (jax.vmap(jh.lstsq, (None, 0)), [TALL[0], VECTORS[0]], ["", "x"]),
    "factorizations": (with_gradient(factorized), [TALL, TALL], ["x", "x"]),
    "one_right_hand_side": (jh.lstsq, [TALL, VECTORS[0, 0]], ["x", ""]),
    "one_generator": (
        partial(jh.heap_transform, method="auto"),
        [TALL[0, :, 0], VECTORS[0]],
        ["", "x"],
    ),
    "heap_transform": (with_gradient(jh.heap_transform), VECTORS, ["x", "x"]),
    "transforms": (transforms, VECTORS, ["x", "x"]),
}


@functools.cache
def on_one_device(name):
    function, arguments, _ = PROGRAMS[name]
    return quick(function)(*arguments)


@pytest.mark.parametrize(
    ("name", "layout", "devices"),
    cases(
        [
            ("mode_r", "shard_map", 4),
            ("second_order", "explicit", 4),
            ("large", "auto", 3),
            *(("one_matrix", layout, 3) for layout in ("auto", "explicit")),
            ("one_matrix_by_vmap", "explicit", 4),
            ("one_right_hand_side", "shard_map", 4),
        ],
        itertools.product(PROGRAMS, LAYOUTS, (3, 4)),
    ),
)
def test_other_programs(name, layout, devices):
    result, compiled, mesh = run_on_mesh(*PROGRAMS[name], layout, (devices,))
    assert collectives(compiled) == []
    assert all(is_sharded(x, mesh, "x") for x in jax.tree.leaves(result))
    assert_close(result, on_one_device(name), TOLERANCE)


@pytest.mark.parametrize("layout", ["auto", "explicit"])
@pytest.mark.parametrize(
    ("a_batch", "a_spec", "b_batch", "b_spec", "spec"),
    [
        ((2, 4), ("x", "y"), (2, 4), (), ("x", "y")),
        ((4, 1), ("x",), (2,), ("y",), ("x", "y")),
        ((), (), (3, 4), (None, ("x", "y")), (None, ("x", "y"))),
    ],
    ids=["replicated", "broadcast", "joint"],
)
def test_two_mesh_axes(a_batch, a_spec, b_batch, b_spec, spec, layout):
    a, b = near_identity(*a_batch, 3, 3), gaussian((*b_batch, 3, 1))
    x, compiled, mesh = run_on_mesh(jh.solve, [a, b], [a_spec, b_spec], layout, (2, 2))
    assert collectives(compiled) == []
    assert is_sharded(x, mesh, *spec)
    assert_close(x, np.linalg.solve(a, b), TOLERANCE)


def test_the_gradient_of_a_shared_matrix_is_all_that_travels():
    function, mesh = with_gradient(jh.lstsq), make_mesh((3,), "auto")
    compiled = quick(function).lower(TALL[0], put(TALL, mesh, "x")).compile()
    ((name, entries),) = collectives(compiled)
    assert name == "all-reduce" and entries <= 2 * TALL[0].size  # one term for A, one for Aᴴ
    result = compiled(TALL[0], put(TALL, mesh, "x"))
    assert_close(result, quick(function)(TALL[0], TALL), TOLERANCE)


@pytest.mark.parametrize("kind", ["auto", "explicit"])
def test_without_jit(kind):
    mesh = make_mesh((3,), kind)
    a = put(TALL, mesh, "x")
    result = *jh.qr(a), jh.factorize(a).r
    assert all(is_sharded(x, mesh, "x") for x in result)
    q, r = positive_qr(TALL)
    assert_close(result, (q, r, r), TOLERANCE)


def test_empty_matrices():
    mesh = make_mesh((4,), "explicit")
    q, r = jh.qr(put(np.zeros((BATCH, 3, 0)), mesh, "x"), "complete")
    assert is_sharded(q, mesh, "x") and r.shape == (BATCH, 3, 0)
    np.testing.assert_array_equal(q, np.broadcast_to(np.eye(3), (BATCH, 3, 3)))


@needs_native
def test_a_matrix_split_by_auto_axes_is_gathered():
    a = near_identity(8, 4)
    result, _, _ = run_on_mesh(jh.qr, [a], [("x", "y")], "auto", (2, 2))
    assert_close(result, positive_qr(a), TOLERANCE)


def test_a_right_hand_side_split_by_explicit_axes_is_gathered():
    a, b = near_identity(4, 4), gaussian((4, 2))
    x, _, _ = run_on_mesh(jh.solve, [a, b], [(), ("x", "y")], "explicit", (2, 2))
    assert_close(x, np.linalg.solve(a, b), TOLERANCE)


@pytest.mark.parametrize("spec", [("x",), (None, "x")])
@pytest.mark.parametrize("function", [jh.qr, jh.ql, jh.factorize, jh.solve, jh.lstsq])
def test_a_matrix_split_by_explicit_axes_points_to_tsqr(function, spec):
    a = put(np.eye(4), make_mesh((4,), "explicit"), *spec)
    with pytest.raises(ValueError, match=r"a may be sharded along batch axes only; got P.*tsqr"):
        function(a, np.ones(4)) if function in (jh.solve, jh.lstsq) else function(a)


@pytest.mark.parametrize("b_spec", [("y",), (None, "x")])
def test_batches_that_are_sharded_differently_raise(b_spec):
    mesh, a = make_mesh((2, 2), "explicit"), near_identity(2, 2, 3, 3)
    with pytest.raises(ValueError, match=r"sharded alike.*got P\('x', None\) and P\("):
        jh.solve(put(a, mesh, "x"), put(a, mesh, *b_spec))


STEPS = 40
INPUTS = gaussian((BATCH, 3), np.complex128)
TARGETS = INPUTS @ positive_qr(gaussian((3, 3), np.complex128, seed=1))[0].T


def training_step(layer, x, y, *, axis_name=None):
    def loss(layer):
        error = layer(x) - y
        total = (error.real**2 + error.imag**2).sum() / BATCH
        return jax.lax.psum(total, axis_name) if axis_name else total

    value, gradient = jax.value_and_grad(loss)(layer)
    return jax.tree.map(lambda p, g: p - 0.1 * g, layer, gradient), value


def train(step, layer, x, y):
    losses = []
    for _ in range(STEPS):
        layer, loss = jax.block_until_ready(step(layer, x, y))
        losses.append(float(loss))
    return layer, losses


@functools.cache
def trained_on_one_device(parametrization):
    def init(key):
        return jh.nn.Unitary.init(key, 3, dtype=jnp.complex128, parametrization=parametrization)

    start = quick(init)(jax.random.key(0))
    return start, train(quick(training_step), start, INPUTS, TARGETS)


@pytest.mark.parametrize(
    ("parametrization", "layout", "devices"),
    cases(
        [
            ("qr", "auto", 4),
            ("qr", "explicit", 3),
            ("qr", "shard_map", 4),
            ("angles", "explicit", 4),
        ],
        itertools.product(("qr", "angles"), ("auto", "explicit", "shard_map"), (3, 4)),
    ),
)
def test_data_parallel_training(parametrization, layout, devices):
    start, expected = trained_on_one_device(parametrization)
    mesh, step = make_mesh((devices,), "auto" if layout == "auto" else "explicit"), training_step
    if layout == "shard_map":
        in_specs = jax.P(), jax.P("x"), jax.P("x")
        step = partial(training_step, axis_name="x")
        step = jax.shard_map(step, mesh=mesh, in_specs=in_specs, out_specs=jax.P())
    arguments = put(start, mesh), put(INPUTS, mesh, "x"), put(TARGETS, mesh, "x")
    compiled = quick(step).lower(*arguments).compile()
    assert {name for name, _ in collectives(compiled)} == {"all-reduce"}
    layer, losses = train(compiled, *arguments)
    assert all(is_sharded(x, mesh) for x in jax.tree.leaves(layer))
    assert losses[-1] < losses[0] / 2
    assert_close((layer, np.array(losses)), (expected[0], np.array(expected[1])), STEPS * TOLERANCE)
