"""The kernel's transforms on every path, in both layouts, against the definition and the scan."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    COMPLEX,
    DTYPES,
    PATHS,
    REAL,
    alone_and_together,
    assert_close,
    both_modes,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    needs_native,
    quick,
    random_layer,
    reference,
)

import jaxheap as jh

pytestmark = needs_native


@pytest.mark.parametrize(("path", "dtype"), cases(list(itertools.product(PATHS, DTYPES))))
def test_sums_down_long_columns_keep_their_digits(path, dtype):
    m = 200_000
    a = np.ones((m, 1), dtype) * gaussian(3, dtype)
    lengths = np.abs(a[0].astype(np.clongdouble)) * np.sqrt(np.longdouble(m))
    # Every level of the tree scales the heap by the same rounded 1/√2.
    bound = (np.log2(m) / 2 if path == "tree" else 4) * eps(dtype)
    y = np.asarray(jh.heap_transform(a[:, 0], a.T, path=path))
    assert np.abs(np.abs(y[:, 0]) / lengths - 1).max() < bound
    assert (np.linalg.norm(y[:, 1:], axis=1) / lengths).max() < 4 * eps(dtype)
    back = jh.heap_transform(a[:, 0], y, path=path, inverse=True)
    assert (np.linalg.norm(back - a.T, axis=1) / lengths).max() < 2 * bound
    if path != "weak":
        r = np.asarray(jh.qr(a, "r", kind="G", path=path))
        assert np.abs(np.abs(r[0]) / lengths - 1).max() < bound
        assert (np.abs(r[1:]) / lengths).max() < 4 * eps(dtype)


@pytest.mark.parametrize(
    ("path", "kind", "dtype", "inverse", "n", "signals"),
    cases(
        [
            ("weak", "T", COMPLEX, True, 5, 37),
        ],
        covering(PATHS, "TMG", [REAL, COMPLEX], [False, True], [2, 5, 70], [1, 37]),
    ),
)
def test_transform_and_its_derivatives_match_the_scan(path, kind, dtype, inverse, n, signals):
    patterns = np.array(list(itertools.product([1, 0], repeat=5)))[:, np.arange(n) * 5 // n]
    x, z = np.where(patterns, gaussian(n, dtype), 0), gaussian((32, signals, n), dtype, 1)
    direction = gaussian(n, dtype, 2), gaussian((signals, n), dtype, 3)

    def everything(method):
        def function(x, z):
            return jh.heap_transform(x, z, kind=kind, path=path, inverse=inverse, method=method)

        derivatives = both_modes(function, direction, gaussian((signals, n), dtype, 4))
        return lambda x, z: (function(x, z), derivatives(x, z))

    expected = quick(jax.vmap(everything("scan")))(x, z)
    for actual in alone_and_together(everything("native"), x, z):
        assert_close(actual, expected, 30 * n * eps(dtype))


def angle_matrix(angles, path):
    """The definition, in JAX, so that plain autodiff can differentiate it."""
    rows = list(jnp.eye(len(angles) + 1))
    for i, j in reference.pairs(len(rows), path):
        cos, sin = jnp.cos(angles[j - 1]), jnp.sin(angles[j - 1])
        rows[i], rows[j] = cos * rows[i] - sin * rows[j], sin * rows[i] + cos * rows[j]
    return jnp.stack(rows)


@pytest.mark.parametrize(
    ("path", "dtype", "inverse"),
    cases(
        [("weak", REAL, True), ("strong", COMPLEX, False)],
        itertools.product(PATHS, [REAL, COMPLEX], [False, True]),
    ),
)
def test_angles_and_their_derivatives_match_the_definition(path, dtype, inverse):
    n = 7
    x, z = gaussian((9, n)), gaussian((9, 3, n), dtype, 1)
    direction, cotangent = (gaussian(n, seed=2), gaussian((3, n), dtype, 3)), z[0] ** 2

    def ours(x, z):
        return jh.angle_transform(jh.heap_angles(x, path=path), z, path=path, inverse=inverse)

    def plain(x, z):
        x, angles = list(x), [0.0] * (n - 1)
        for i, j in reference.pairs(n, path):
            angles[j - 1], x[i] = -jnp.arctan2(x[j], x[i]), jnp.hypot(x[i], x[j])
        h = angle_matrix(angles, path)
        return z @ (h if inverse else h.T)

    expected = quick(jax.vmap(both_modes(plain, direction, cotangent)))(x, z)
    for actual in alone_and_together(both_modes(ours, direction, cotangent), x, z):
        assert_close(actual, expected, 100 * eps(dtype))


@pytest.mark.parametrize("path", PATHS)
def test_long_angle_transforms_and_matrices(path):
    x = gaussian((2, 100))
    angles = jh.heap_angles(x, path=path)
    assert_close(angles, np.array([reference.heap_angles(row, path) for row in x]), 8 * eps(REAL))
    heaps = np.linalg.norm(x, axis=1, keepdims=True) * np.eye(1, 100)
    assert_close(jh.angle_transform(angles, x, path=path), heaps, 8 * eps(REAL))
    x = gaussian(100, np.complex64)
    h = double(jh.heap_matrix(x, kind="T", path=path))
    assert_close(h, reference.heap_matrix(x, "T", path), 8 * eps(x.dtype))
    assert_close(dagger(h) @ h, np.eye(100), 8 * eps(x.dtype))


@pytest.mark.parametrize("dtype", cases([(COMPLEX,)], [(REAL,)]))
def test_angles_layer_in_pure_jax_matches_the_kernel(dtype):
    """An export for no particular library holds the JAX fallback."""
    layer, x = random_layer(3, 4, dtype, "angles"), gaussian((70, 3), dtype)
    leaves, structure = jax.tree.flatten(layer)

    def function(x, *leaves):
        layer = structure.unflatten(leaves)
        return layer.adjoint(layer(x) ** 2)

    direction = tuple(gaussian(v.shape, v.dtype, 1) for v in (x, *leaves))
    run = both_modes(function, direction, gaussian(x.shape, dtype, 2))
    fallback = jax.export.export(jax.jit(run))(x, *leaves)
    assert "@jaxheap_" not in fallback.mlir_module()
    assert_close(quick(run)(x, *leaves), quick(fallback.call)(x, *leaves), 100 * eps(dtype))
