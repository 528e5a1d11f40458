"""tsqr against LAPACK's QR and its gradient, and against the bytes it may send."""

import itertools
import re
import runpy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ROOT,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    collectives,
    dagger,
    eps,
    gaussian,
    is_sharded,
    make_mesh,
    pairing,
    positive_qr,
    put,
    quick,
    signed_lapack_qr,
    slope,
    with_gradient,
)

import jaxheap as jh


def on(mesh, **options):
    return partial(jh.tsqr, mesh=mesh, axis_name="x", **options)


def tolerance(a, order=0):
    """Each order of differentiation brings another factor of the condition number."""
    condition = np.linalg.cond(np.asarray(a, np.result_type(a, np.float64))).max()
    return 8 * max(a.shape[-2:]) ** 0.5 * condition ** (order + 1) * eps(a.dtype)


def reference_gradient(a):
    return quick(with_gradient(signed_lapack_qr))(a)[1]


@pytest.mark.parametrize(
    ("kind", "devices", "method", "dtype"),
    cases(
        [("auto", 4, "native", np.float32), ("explicit", 3, "native", np.complex128)],
        [
            ("auto", 3, "analytic", np.float64),
            *itertools.product(
                ("auto", "explicit"),
                (3, 4),
                ("native", "analytic", "scan"),
                (np.float32, np.complex128),
            ),
        ],
    ),
)
def test_factors_gradient_and_traffic(kind, devices, method, dtype):
    mesh, n = make_mesh((devices,), kind), 3
    a = gaussian((48, n), dtype)
    # The chain rule through each block's QR would be wrong here: the first two lack full rank.
    a[: 48 // devices] = 0
    a[: 96 // devices, 0] = 0
    compiled = quick(with_gradient(on(mesh, method=method))).lower(put(a, mesh, "x")).compile()
    (q, r), (gradient,) = compiled(put(a, mesh, "x"))

    assert collectives(compiled) == [("all-gather", devices * n * n), ("all-reduce", n * (n + 1))]
    assert is_sharded(q, mesh, "x") and is_sharded(gradient, mesh, "x") and is_sharded(r, mesh)
    assert q.dtype == r.dtype == dtype and not np.tril(r, -1).any()
    assert_close((q, r), positive_qr(a), tolerance(a))
    assert_close(gradient, reference_gradient(a), tolerance(a, 1))


@pytest.mark.parametrize(
    ("shape", "devices", "kind"),
    [
        ((8, 5), 4, "auto"),  # Blocks have fewer rows than columns.
        ((10, 3), 3, "auto"),  # The last block is padded.
        ((5, 7), 4, "explicit"),  # It is wide, and the last block is all padding.
        ((6, 2), 1, "explicit"),
    ],
)
def test_any_shape_on_any_number_of_devices(shape, devices, kind):
    a = gaussian(shape)
    factors, gradient = quick(with_gradient(on(make_mesh((devices,), kind))))(a)
    assert_close(factors, positive_qr(a), tolerance(a))
    assert_close(gradient, reference_gradient(a), tolerance(a, 1))


def test_padding_takes_no_part_of_q_when_the_rank_is_low():
    a = np.stack([np.zeros((5, 4)), np.ones((5, 4)), np.eye(5, 4, k=-4)])
    q, r = map(np.asarray, on(make_mesh((4,), "explicit"))(a))
    assert_close(dagger(q) @ q, np.broadcast_to(np.eye(4), (3, 4, 4)), 16 * eps(a.dtype))
    assert_close(q @ r, a, 16 * eps(a.dtype))


@pytest.mark.parametrize(
    ("types", "how"),
    [
        (("auto",), "batch"),
        (("auto", "explicit"), "batch"),
        (("explicit",), "vmap"),
        (("auto",), "shard_map"),
    ],
)
def test_a_batch_on_another_mesh_axis(types, how):
    mesh, a = make_mesh((2, 2), *types), gaussian((4, 10, 3))
    function = {
        "batch": on(mesh),
        "vmap": jax.vmap(on(mesh)),
        "shard_map": jax.shard_map(
            on(mesh), mesh=mesh, in_specs=jax.P("y"), out_specs=jax.P("y"), axis_names={"y"}
        ),
    }[how]
    compiled = quick(function).lower(put(a, mesh, "y", "x")).compile()
    q, r = compiled(put(a, mesh, "y", "x"))
    assert collectives(compiled) == [("all-gather", 2 * 2 * 3 * 3)]
    assert is_sharded(q, mesh, "y", "x") and is_sharded(r, mesh, "y")
    assert_close((q, r), positive_qr(a), tolerance(a))


@pytest.mark.parametrize("kind", ["explicit", "auto"])
def test_second_derivatives(kind):
    mesh = make_mesh((3,), kind)
    a, direction = gaussian((2, 6, 3), np.complex128)
    weights = gaussian((6, 3), np.complex128, seed=1), gaussian((3, 3), np.complex128, seed=2)

    def loss(a):
        return pairing(on(mesh)(a), weights)

    program = quick(lambda a, direction: jax.jvp(jax.grad(loss), (a,), (direction,)))

    def derivatives(a):
        return [np.asarray(x) for x in program(put(a, mesh, "x"), put(direction, mesh, "x"))]

    gradient, curvature = derivatives(a)
    expected = slope(lambda a: pairing(positive_qr(a), weights), a, direction)
    assert_close(pairing(gradient, direction), expected, SLOPE_TOLERANCE)
    assert_close(curvature, slope(lambda a: derivatives(a)[0], a, direction), SLOPE_TOLERANCE)


def test_forward_mode():
    mesh, (a, direction) = make_mesh((4,), "explicit"), gaussian((2, 12, 3), np.complex128)
    program = quick(lambda a, da: jax.jvp(on(mesh), (a,), (da,))[1])
    dq, dr = program(put(a, mesh, "x"), put(direction, mesh, "x"))
    assert is_sharded(dq, mesh, "x") and not np.tril(dr, -1).any()
    assert_close((dq, dr), slope(positive_qr, a, direction), SLOPE_TOLERANCE)


def test_the_gram_gradient_is_exact_at_singular_input():
    mesh, a = make_mesh((4,), "auto"), gaussian((4, 400, 4), np.complex128)
    a[0], a[1, :, 1], a[2, :, 2] = 0, 0, a[2, :, 0]
    a[3] = a[3, :, :2] @ gaussian((2, 4))
    weights = gaussian((4, 4), np.complex128, seed=1)

    def loss(a):
        r = on(mesh, mode="r")(a)
        return pairing(dagger(r) @ r, weights)

    compiled = quick(jax.grad(loss)).lower(put(a, mesh, None, "x")).compile()
    assert collectives(compiled) == [("all-gather", 4 * 4 * 4 * 4)]
    expected = a.conj() @ (weights + dagger(weights))
    assert_close(compiled(put(a, mesh, None, "x")), expected, 400 * eps(a.dtype))


@pytest.mark.parametrize(("dtype", "result"), [(np.int32, np.float32), (np.float16, np.float16)])
def test_dtypes(dtype, result):
    a = np.array([[1, 3], [1, 3], [1, 0], [1, 0]], dtype)
    r = on(make_mesh((4,), "auto"), mode="r")(a)
    assert r.dtype == result
    assert_close(r, np.array([[2.0, 3.0], [0.0, 3.0]]), 4 * eps(result))


@pytest.mark.parametrize("shape", [(8, 0), (0, 3), (0, 8, 3)])
def test_empty_shapes(shape):
    a = np.zeros(shape)
    factors = on(make_mesh((4,), "auto"))(a)
    assert [x.shape for x in factors] == [x.shape for x in np.linalg.qr(a)]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mesh": None}, TypeError, "mesh must be a jax.sharding.Mesh.*got None"),
        ({"axis_name": "z"}, ValueError, "axis_name must be one of 'x', 'y'; got 'z'"),
        ({"mode": "complete"}, ValueError, "mode must be one of 'reduced', 'r'; got 'complete'"),
        ({"method": "fast"}, ValueError, "method must be one of .*got 'fast'"),
        ({"autodiff": "both"}, ValueError, "autodiff must be one of .*got 'both'"),
        ({"a": np.ones(4)}, ValueError, r"a must have shape \(..., m, n\); got \(4,\)"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"a": np.eye(4), "mesh": make_mesh((2, 2), "auto"), "axis_name": "x"}
    with pytest.raises(error, match=message):
        jh.tsqr(**arguments | change)


@pytest.mark.parametrize("spec", [("x",), (None, "y"), (None, "x", "y")])
def test_other_explicit_shardings_raise(spec):
    mesh = make_mesh((2, 2), "explicit")
    with pytest.raises(ValueError, match=r"rows sharded over axis_name='x'.*got P"):
        on(mesh)(put(np.ones((2, 4, 2)), mesh, *spec))


def test_another_mesh_raises():
    a = put(np.ones((12, 2)), make_mesh((4,), "auto"), "x")
    with pytest.raises(ValueError, match=r"mesh must be the mesh that a is on.*4.*got.*3"):
        on(make_mesh((3,), "auto"))(a)


def test_a_shard_map_over_the_same_axis_raises():
    mesh = make_mesh((4,), "auto")
    function = jax.shard_map(on(mesh), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    with pytest.raises(ValueError, match="enclosing shard_map; got 'x'"):
        jax.eval_shape(function, jnp.ones((8, 2)))


def test_the_example(capsys):
    with jax.enable_x64(False):
        runpy.run_path(str(ROOT / "examples/tall_matrix.py"))["main"](["--short"])
    output = capsys.readouterr().out
    rows, _, residual, orthogonality, misfit, deviation = map(
        float, re.findall(r": (\S+)$", output, re.MULTILINE)
    )
    assert rows == 12_000 / jax.device_count()
    assert max(residual, orthogonality) < 32 * eps(np.float32)
    assert misfit < 5 * deviation
