"""`jax.export` with a symbolic batch size, through serialisation and back."""

from functools import partial

import jax
import numpy as np
import pytest
from support import assert_close, cases, eps, gaussian, positive_qr, with_gradient

import jaxheap as jh

pytest.importorskip("flatbuffers")
MATRIX = gaussian((5, 3), seed=1)


def round_trip(function, shape, **options):
    argument = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), np.float64)
    exported = jax.export.export(jax.jit(function), **options)(argument)
    return jax.export.deserialize(exported.serialize())


@pytest.mark.parametrize(
    ("method", "allowed"),
    cases([("auto", ()), ("native", ("jaxheap_qr",))], [("analytic", ()), ("scan", ())]),
)
def test_qr_for_any_batch_size(method, allowed):
    checks = [jax.export.DisabledSafetyCheck.custom_call(x) for x in allowed]
    loaded = round_trip(partial(jh.qr, method=method), "b, 5, 3", disabled_checks=checks)
    assert ("jaxheap_qr" in loaded.mlir_module()) == bool(allowed)
    for batch in (1, 19):
        a = gaussian((batch, 5, 3))
        result = loaded.call(a)
        assert type(result) is jh.QRResult
        assert_close(result, positive_qr(a), 100 * eps(a.dtype))


def through_layer(a, parametrization):
    layer = jh.nn.Unitary.init(jax.random.key(0), 3, dtype=a.dtype, parametrization=parametrization)
    return layer(a)


PROGRAMS = {
    "ql": jh.ql,
    "gradient": with_gradient(jh.qr),
    "shared_matrix": lambda b: jh.lstsq(MATRIX, b),
    "lstsq": with_gradient(lambda a: jh.lstsq(a, MATRIX[:, 0])),
    "pivoting": lambda a: (jh.qr(a, pivoting=True), jh.lstsq(a, MATRIX[:, 0], pivoting=True)),
    "factorize": lambda a: jh.factorize(a).solve(a, damping=0.5),
    "transforms": lambda a: (jh.heap_transform(MATRIX[0], a), jh.heap_matrix(a), jh.heap_angles(a)),
    "updates": lambda a: jh.r_update(jh.qr(a, "r"), a),
    "qr_layer": partial(through_layer, parametrization="qr"),
    "angles_layer": with_gradient(partial(through_layer, parametrization="angles")),
}


@pytest.mark.parametrize(
    "name", cases([("ql",), ("gradient",), ("shared_matrix",)], [(x,) for x in PROGRAMS])
)
def test_programs_for_any_batch_size(name):
    a = gaussian((2, 3, 5, 3))
    found = round_trip(PROGRAMS[name], "c, b, 5, 3").call(a)
    assert_close(found, jax.jit(PROGRAMS[name])(a), 100 * eps(a.dtype))


@pytest.mark.parametrize(
    ("function", "name"),
    [(jh.qr, "a"), (jh.heap_matrix, "generator"), (partial(jh.lstsq, MATRIX), "b")],
)
def test_symbolic_matrix_sizes_are_refused(function, name):
    with pytest.raises(
        ValueError, match=rf"{name} may have symbolic sizes on its batch axes only.*\(5, n\)"
    ):
        round_trip(function, "5, n")
