"""The library lowers for CUDA and TPU. Nothing here starts those backends or runs on them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from support import (
    abstract,
    assert_close,
    assert_portable,
    custom_calls,
    eps,
    gaussian,
    lowered,
    make_mesh,
    needs_native,
    positive_qr,
    put,
    rounded_products,
    well_posed,
    with_gradient,
)

import jaxheap as jh


def factorized(a, b, **options):
    f = jh.factorize(a, **options)
    return f.r, f.solve(b), f.solve(b, damping=0.5), f.apply_q(b), f.apply_qh(b)


def by_lineax(a, b):
    lineax, solvers = pytest.importorskip("lineax"), pytest.importorskip("jaxheap.lineax")
    # Not by `linear_solve`, whose gradient has a callback to the host with any solver.
    solver = solvers.QR()
    return solver.compute(solver.init(lineax.MatrixLinearOperator(a), {}), b, {})[0]


def forward(function):
    return lambda *arguments: jax.jvp(function, arguments, arguments)


def transforms(x, z):
    return (
        jh.rotation(x, z),
        jh.heap_transform(x, z, method="auto"),
        jh.heap_matrix(x, path="tree"),
        jh.angle_transform(jh.heap_angles(x), z),
    )


def layer_output(x, *, parametrization):
    layer = jh.nn.Unitary.from_matrix(x, parametrization=parametrization)
    return layer.adjoint(layer(x)), layer.matrix()


TALL, SQUARE = abstract(20, 3, 2), abstract(2, 3, 3, dtype=jnp.complex64)
FACTORS = abstract(2, 4, 2), abstract(2, 2, 2)
# A name starts with the public names that its program covers, joined by "+".
PROGRAMS = {
    "qr": (jh.qr, TALL),
    "qr, by matrices": (jh.qr, abstract(70, 70, dtype=jnp.complex64)),
    "qr, in tiles": (partial(jh.qr, mode="r"), abstract(20, 1000, 1000)),
    "qr, in blocks": (partial(jh.qr, mode="r"), abstract(300, 2)),
    "qr, forward": (forward(partial(jh.qr, mode="r")), SQUARE),
    "qr, strong": (partial(jh.qr, path="strong"), TALL),
    "qr, analytic": (partial(jh.qr, method="analytic"), TALL),
    "qr, pivoted": (lambda a: jh.qr(a, pivoting=True)[:2], TALL),
    "ql": (partial(jh.ql, mode="complete", kind="T"), abstract(3, 2, dtype=jnp.complex64)),
    "lq+rq": (lambda a: (jh.lq(a), jh.rq(a)), abstract(2, 3)),
    "solve_triangular": (partial(jh.solve_triangular, lower=True), SQUARE, abstract(2, 3, 1)),
    "scipy": (jh.scipy.linalg.qr, abstract(3, 2)),
    "solve": (jh.solve, SQUARE, abstract(3)),
    "lstsq": (jh.lstsq, abstract(2, 3), abstract(4, 2, 1)),
    "lstsq, tall": (jh.lstsq, TALL, abstract(3)),
    "lstsq, pivoted": (partial(jh.lstsq, pivoting=True), TALL, abstract(3)),
    "lstsq, damped": (lambda a, b, x: jh.lstsq(a, b, damping=x), TALL, abstract(3), abstract()),
    "factorize+Factorization": (factorized, abstract(3, 2), abstract(3)),
    "factorize, pivoted": (partial(factorized, pivoting=True), abstract(3, 2), abstract(3)),
    "lineax": (by_lineax, abstract(3, 2), abstract(3)),
    "qr_update": (jh.qr_update, *FACTORS, abstract(4), abstract(2)),
    "qr_insert, a row": (partial(jh.qr_insert, k=1), *FACTORS, abstract(2)),
    "qr_insert, a column": (partial(jh.qr_insert, k=1, which="col"), *FACTORS, abstract(4)),
    "qr_delete, a row": (partial(jh.qr_delete, k=1), *FACTORS),
    "qr_delete, a column": (partial(jh.qr_delete, k=0, which="col"), *FACTORS),
    "r_update": (jh.r_update, SQUARE, abstract(2, 3)),
    "r_downdate": (jh.r_downdate, SQUARE, abstract(3)),
    "rotation+heap_transform+heap_matrix+heap_angles+angle_transform": (
        transforms,
        abstract(2, 3),
        abstract(3),
    ),
    "nn, qr": (partial(layer_output, parametrization="qr"), abstract(3, 3)),
    "nn, angles": (partial(layer_output, parametrization="angles"), abstract(3, 3)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_functions_and_gradients_lower(name):
    function, *arguments = PROGRAMS[name]
    assert_portable(lowered(with_gradient(function), *arguments))


def test_every_public_function_is_lowered():
    covered = {name for key in PROGRAMS for name in key.split(",")[0].split("+")}
    results = {"QRResult", "QLResult", "LQResult", "RQResult", "PivotedQRResult", "NativeInfo"}
    assert set(jh.__all__) - covered - results == {"tsqr", "native_info"}


@pytest.mark.parametrize(
    ("platform", "kind"), [("cuda", AxisType.Auto), ("tpu", AxisType.Explicit)]
)
def test_tsqr_lowers_for_more_devices_than_there_are(platform, kind):
    mesh = AbstractMesh((64,), ("x",), (kind,))
    a = abstract(1024, 4, sharding=NamedSharding(mesh, jax.P("x")))
    function = with_gradient(partial(jh.tsqr, mesh=mesh, axis_name="x"))
    module = lowered(function, a, platforms=[platform])
    assert "mhlo.num_partitions = 64" in module
    assert_portable(module)


@pytest.mark.parametrize("method", ["auto", "scan"])
def test_only_an_accelerator_takes_the_platform_s_triangular_solve(method):
    for platform in "cpu", "cuda":
        function = partial(jh.solve, method=method)
        module = lowered(function, SQUARE, abstract(3), platforms=[platform])
        assert ("stablehlo.triangular_solve" in module) == (platform == "cuda")
        assert_portable(module)


def test_the_checks_find_what_they_look_for():
    module = lowered(lambda a: jnp.linalg.cholesky(a @ a), SQUARE, platforms=["cpu"])
    assert custom_calls(module) == {"lapack_cpotrf_ffi"}
    assert len(rounded_products(module)) == 1


@needs_native
def test_the_native_method_refuses_an_accelerator():
    with pytest.raises(ValueError, match="method='native' runs on CPU only"):
        lowered(partial(jh.qr, method="native"), TALL)


@pytest.mark.parametrize("allowed", [[], ["jaxheap_qr"]])
def test_one_export_serves_cpu_and_accelerators(allowed):
    mesh, a = make_mesh((4,), "auto"), gaussian((4, 3, 2))
    checks = [jax.export.DisabledSafetyCheck.custom_call(target) for target in allowed]
    function = jax.jit(lambda a: jh.qr(a))  # A new one, or JAX would reuse its lowering.
    export = jax.export.export(function, platforms=("cpu", "tpu"), disabled_checks=checks)
    exported = export(put(a, mesh, "x"))
    assert custom_calls(exported.mlir_module()) == set()
    tolerance = 8 * np.linalg.cond(a).max() * eps(a.dtype)
    assert_close(exported.call(put(a, mesh, "x")), positive_qr(a), tolerance)


def test_a_caller_s_variables_do_not_reach_the_export():
    def export(a, disabled_checks):
        return jax.export.export(jax.jit(lambda a: jh.qr(a)))(a)

    a = well_posed(1, (3, 2), np.float64)
    assert_close(export(a, disabled_checks=True).call(a), positive_qr(a), 30 * eps(a.dtype))
