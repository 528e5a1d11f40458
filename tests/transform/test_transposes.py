"""Transforms and layers are linear in the signal, and JAX can transpose them there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from support import (
    COMPLEX,
    PATHS,
    REAL,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    eps,
    gaussian,
    layer_weight,
    quick,
    random_layer,
    reference,
    slope,
)

import jaxheap as jh

N = 4


def angle_matrix(angles):
    h = np.eye(N)
    for pair, angle in zip(map(list, reference.pairs(N, "weak")), angles, strict=True):
        h[pair] = (
            np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ h[pair]
        )
    return h


def operator(name):
    """Parameters, apply(parameters, z), its inverse, and the matrix in NumPy."""
    if name in ("qr", "angles"):
        return (
            random_layer(N, N, COMPLEX, name),
            jh.nn.Unitary.__call__,
            jh.nn.Unitary.adjoint,
            layer_weight,
        )
    if name == "angle_transform":
        function, options, parameters, matrix = (
            jh.angle_transform,
            {},
            gaussian(N - 1),
            angle_matrix,
        )
    else:
        path, method = name.split("-")
        function, parameters = jh.heap_transform, gaussian(N, COMPLEX)
        options = {"kind": "T", "path": path, "method": method, "into": "last"}

        def matrix(x):
            return reference.heap_matrix(x, "T", path, "last")

    return (
        parameters,
        lambda p, z: function(p, z, **options),
        lambda p, z: function(p, z, inverse=True, **options),
        matrix,
    )


OPERATORS = cases(
    [("tree-native",), ("angle_transform",), ("qr",), ("angles",)],
    [("weak-analytic",), ("weak-native",), *((f"{path}-scan",) for path in PATHS)],
)


@pytest.mark.parametrize("name", OPERATORS)
def test_linear_transpose(name):
    parameters, apply, undo, matrix = operator(name)
    y, h = gaussian((2, 3, N), COMPLEX, 1), matrix(parameters)

    @quick
    def run(p, y):
        return [jax.linear_transpose(lambda z, f=f: f(p, z), y)(y)[0] for f in (apply, undo)]

    assert_close(run(parameters, y), [y @ h, y @ h.conj().T], 30 * eps(REAL))


@pytest.mark.parametrize("name", OPERATORS)
def test_gradients_through_custom_linear_solve_and_custom_root(name):
    parameters, apply, undo, matrix = operator(name)
    b, c = gaussian(N, COMPLEX, 1), gaussian(N, COMPLEX, 2)
    point, unravel = ravel_pytree(parameters)
    direction = gaussian(point.shape, point.dtype, 3)

    def solved(p):
        return lax.custom_linear_solve(
            lambda z: apply(p, z),
            b,
            lambda _, y: undo(p, y),
            lambda _, y: jnp.conj(apply(p, jnp.conj(y))),
        )

    def root(p):
        return lax.custom_root(
            lambda z: apply(p, z) - b, b, lambda *_: undo(p, b), lambda _, y: undo(p, y)
        )

    @quick
    def run(point):
        gradients = [
            jax.grad(lambda x, f=f: (f(unravel(x)) @ c).real)(point) for f in (solved, root)
        ]
        return [(gradient @ direction).real for gradient in gradients]

    def expected(x):
        return (np.linalg.solve(matrix(jax.device_get(unravel(x))), b) @ c).real

    assert_close(run(point), [slope(expected, np.asarray(point), direction)] * 2, SLOPE_TOLERANCE)


def test_transforms_move_nothing_from_the_host():
    x = jnp.asarray(gaussian((2, 5)))
    with jax.transfer_guard("disallow"):
        h, y = jh.heap_matrix(x, path="tree", into="last"), jh.heap_transform(x, x)
        heaped = jh.angle_transform(jh.heap_angles(x), x)
    expected = np.array([reference.heap_matrix(row, "M", "tree", "last") for row in np.asarray(x)])
    heaps = np.linalg.norm(x, axis=1, keepdims=True) * np.eye(1, 5)
    assert_close([h, y, heaped], [expected, heaps, heaps], 20 * eps(REAL))
