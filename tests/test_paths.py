"""The kernel's rotations on every path, in both layouts, against the definition and the scan."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import (
    DTYPES,
    PATHS,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    needs_native,
    pairing,
    quick,
    slope,
)
from test_nn import make
from test_trust import assert_trusted, double, hard_matrices

import jaxheap as jh

pytestmark = needs_native

REAL, COMPLEX = np.float64, np.complex128
KINDS = ("positive", "T", "M", "G", "mixed")
MODES = ("reduced", "complete", "r")


def letters(kind, m, n):
    return ("GTMTTGM" * n)[: min(m - 1, n)] if kind == "mixed" else kind


def stacked(results):
    return jax.tree.map(lambda *xs: np.stack(xs), *results)


def alone_and_together(function, *batches):
    """The kernel lays out a single matrix differently from a batch."""
    run = quick(lambda xs: (jax.lax.map(lambda x: function(*x), xs), jax.vmap(function)(*xs)))
    return run(batches)


def with_zeros(m, n, dtype):
    """Matrices whose zero pivots, zero pairs and lost rank are exact in any arithmetic."""
    a, (rows, columns) = gaussian((m, n), dtype), np.indices((m, n))
    masks = [rows < 0, rows == columns, rows + columns == m - 1, rows <= columns, columns != 0]
    masks += [columns != 1, columns % 2 == 0, rows == 1, (rows > 1) | (columns > 0), rows < 2]
    masks += [(rows < m - 2) | (columns > 0), (rows == m - 1) | (columns > 0)]
    return np.where(masks, a, 0)


@pytest.mark.parametrize(
    ("path", "kind", "mode", "shape", "dtype"),
    cases(
        covering(
            PATHS[1:], KINDS, MODES, [(1, 3), (5, 5), (7, 4), (4, 6), (41, 37)], [REAL, COMPLEX]
        ),
        itertools.product(PATHS[1:], KINDS, MODES, [(2, 1), (6, 6), (35, 70)], [REAL, COMPLEX]),
    ),
)
def test_factors_are_those_of_the_path_also_without_full_rank(path, kind, mode, shape, dtype):
    kind = letters(kind, *shape)
    a = gaussian((3, *shape), dtype)
    # Noise decides the phase of a pivot that cancels, which larger patterns of zeros would have.
    a = np.concatenate([a, with_zeros(*shape, dtype)]) if max(shape) < 8 else a
    expected = stacked([reference.qr(x, mode, kind, path) for x in a])
    for actual in alone_and_together(lambda a: jh.qr(a, mode, kind=kind, path=path), a):
        assert_close(actual, expected, 1000 * max(shape) * eps(dtype))


@pytest.mark.parametrize(
    ("path", "kind", "n", "dtype"),
    cases(covering(PATHS[1:], ["T", "G", "mixed"], [1, 2, 6, 13], [REAL, COMPLEX])),
)
def test_tall_matrices_take_their_phases_from_few_rows(path, kind, n, dtype):
    m, kind = 523, letters(kind, 523, n)
    a = gaussian((5, m, n), dtype)
    a[1, 0, 0], a[2, :, n // 2], a[3, n:], a[4, :n] = 0, 0, 0, np.eye(n)
    expected = stacked([reference_by_rows(x, kind, path) for x in a])
    assert_close(jh.qr(a, kind=kind, path=path), expected, 1000 * eps(dtype))


@pytest.mark.parametrize(
    ("path", "kind", "shape", "dtype"),
    cases(covering(PATHS[1:], KINDS[1:], [(97, 97), (263, 96), (96, 109)], [REAL, COMPLEX])),
)
def test_large_matrices_keep_the_phases_of_their_path(path, kind, shape, dtype):
    """The strong path finds them from weak stages, and the tree takes two levels at a time."""
    kind, a = letters(kind, *shape), gaussian((4, *shape), dtype)
    # Zeros in generators, a zero pivot at the bottom, and lost rank.
    a[1, 3:40:3, :5], a[2, -1, 0], a[3, :, 7] = 0, 0, 0
    expected = stacked([reference_by_rows(x, kind, path) for x in a])
    assert_close(jh.qr(a, kind=kind, path=path), expected, 1000 * max(shape) * eps(dtype))


@pytest.mark.parametrize(("kind", "dtype"), cases(covering(KINDS[1:], [REAL, COMPLEX])))
def test_a_large_complete_q_on_the_strong_path_has_that_paths_extra_columns(kind, dtype):
    m, n = 109, 96
    kind, a = letters(kind, m, n), gaussian((4, m, n), dtype)
    a[1, 3:40:3, :5], a[2, -1, 0], a[3, :, 7] = 0, 0, 0
    expected = stacked([reference_by_rows(x, kind, "strong", complete=True) for x in a])
    assert_close(jh.qr(a, "complete", kind=kind, path="strong"), expected, 1000 * m * eps(dtype))


def reference_by_rows(a, kind, path, complete=False):
    """`reference.qr` without an m × m matrix for each step."""
    (m, n), r, steps = a.shape, a.copy(), []
    for k, letter in enumerate((kind * n)[: min(m - 1, n)]):
        for pair in k + np.array(reference.pairs(m - k, path)):
            steps.append((pair, reference.rotation(*r[pair, k], letter)))
            r[pair] = steps[-1][1] @ r[pair]
    q = np.eye(m, m if complete else min(m, n), dtype=a.dtype)
    for pair, step in steps[::-1]:
        q[pair] = dagger(step) @ q[pair]
    return q, np.triu(r[: q.shape[1]])


@pytest.mark.parametrize("path", PATHS[1:])
def test_a_zero_column_among_many_gives_the_paths_own_factors(path):
    a = gaussian((3, 70, 40))
    a[1, :, 17] = 0
    expected = stacked([reference.qr(x, path=path) for x in a])
    assert np.abs(expected[0][1] - reference.qr(a[1])[0]).max() > 0.1
    assert_close(jh.qr(a, path=path), expected, 1000 * eps(REAL))


@pytest.mark.parametrize(
    ("path", "dtype", "shape", "mode"),
    cases(covering(PATHS[1:], DTYPES, [(3, 5), (10, 10), (50, 37)], MODES[:2])),
)
def test_hard_matrices(path, dtype, shape, mode):
    names, a = hard_matrices(*shape, dtype)
    kind = letters("mixed", *shape) if mode == "complete" else "positive"
    for q, r in alone_and_together(lambda a: jh.qr(a, mode, kind=kind, path=path), a):
        assert_trusted(names, a, q, r)
        assert not np.tril(r, -1).any()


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


def both_modes(function, direction, cotangent):
    def run(*point):
        gradient = jax.grad(lambda point: pairing(function(*point), cotangent))(point)
        return jax.jvp(function, point, direction)[1], gradient

    return run


@pytest.mark.parametrize(
    ("path", "kind", "mode", "shape", "dtype"),
    cases(
        [
            ("weak", "G", "r", (5, 4), COMPLEX),
        ],
        [
            ("weak", "M", "reduced", (4, 4), COMPLEX),
            ("strong", "mixed", "complete", (61, 21), COMPLEX),
            *covering(
                PATHS, KINDS, MODES, [(1, 2), (4, 4), (6, 3), (3, 5), (75, 37)], [REAL, COMPLEX]
            ),
        ],
    ),
)
def test_gauge_matches_the_scan(path, kind, mode, shape, dtype):
    """Also at zero pivots, zero pairs and singular matrices, where conventions decide."""
    a = gaussian((4, *shape), dtype)
    a = np.concatenate([a, with_zeros(*shape, dtype)]) if max(shape) < 8 else a
    kind = letters(kind, *shape)
    results = jax.tree.leaves(reference.qr(a[0], mode, kind, path))
    cotangent = [gaussian(x.shape, dtype, 2) for x in results]

    def derivatives(method):
        def function(a):
            return jh.qr(a, mode, kind=kind, path=path, method=method)

        return both_modes(function, (gaussian(shape, dtype, 1),), cotangent)

    expected = quick(jax.vmap(derivatives("scan")))(a)
    for actual in alone_and_together(derivatives("native"), a):
        assert_close(actual, expected, eps(dtype) ** 0.7)


@pytest.mark.parametrize(
    ("kind", "mode", "shape", "dtype"),
    cases(
        [("positive", "complete", (45, 20), COMPLEX), ("G", "reduced", (45, 45), COMPLEX)],
        [("T", "complete", (45, 20), dtype) for dtype in (REAL, COMPLEX)],
    ),
)
def test_closed_forms_of_the_gauge_match_finite_differences(kind, mode, shape, dtype):
    """The second matrix has a zero pivot, so it goes through the stages. Its tangent keeps that."""
    a, da = gaussian((2, *shape), dtype), gaussian((2, *shape), dtype, 1)
    a[1, 0], da[1, 0] = 0, 0
    a[1, 0, -1] = shape[0] == shape[1]
    cotangent = tuple(gaussian(x.shape, dtype, 2) for x in reference.qr(a[0], mode))

    def run(a, da):
        return both_modes(lambda a: tuple(jh.qr(a, mode, kind=kind)), (da,), cotangent)(a)

    expected = [
        slope(lambda a: reference.qr(a, mode, kind), x, dx / 30)
        for x, dx in zip(a, da, strict=True)
    ]
    for tangents, (gradients,) in alone_and_together(run, a, da / 30):
        assert_close(tangents, stacked(expected), SLOPE_TOLERANCE)
        pairings = np.array([pairing(tangent, cotangent) for tangent in expected])
        assert_close((gradients * da / 30).sum(axis=(1, 2)).real, pairings, SLOPE_TOLERANCE)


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
    """An export for no particular library holds the twin."""
    layer, x = make(3, 4, dtype, "angles"), gaussian((70, 3), dtype)
    leaves, structure = jax.tree.flatten(layer)

    def function(x, *leaves):
        layer = structure.unflatten(leaves)
        return layer.adjoint(layer(x) ** 2)

    direction = tuple(gaussian(v.shape, v.dtype, 1) for v in (x, *leaves))
    run = both_modes(function, direction, gaussian(x.shape, dtype, 2))
    twin = jax.export.export(jax.jit(run))(x, *leaves)
    assert "@jaxheap_" not in twin.mlir_module()
    assert_close(quick(run)(x, *leaves), quick(twin.call)(x, *leaves), 100 * eps(dtype))


def test_one_extra_real_column_does_not_turn():
    """A unit vector is orthogonal to its tangent. The stages of the tree path would miss that
    by thousands of ε."""
    a, da = (gaussian((40, 70, 69), np.float32, seed) for seed in (0, 1))
    q, dq = jax.jvp(lambda a: jh.qr(a, "complete", path="tree").Q[..., -1], (a,), (da,))
    turn = np.abs(np.sum(double(q) * double(dq), axis=1))
    assert np.all(turn <= 30 * eps(np.float32) * np.linalg.norm(dq, axis=1))
