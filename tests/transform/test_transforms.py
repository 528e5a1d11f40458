"""Rotations and heap transforms against their definitions: values, derivatives and size."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    COMPLEX,
    METHODS,
    PATHS,
    REAL,
    ROUTES,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    covering,
    dagger,
    eps,
    gaussian,
    numerical_gradient,
    pairing,
    program_size,
    quick,
    reference,
    route_options,
    slope,
)

import jaxheap as jh


def zero_patterns(n, dtype):
    """A generator with zeros in every possible set of places."""
    masks = np.array(list(itertools.product([True, False], repeat=n)))
    return np.where(masks, gaussian(masks.shape, dtype), 0)


@pytest.mark.parametrize("kind", "TMG")
def test_rotation_and_its_conventions_at_zero(kind):
    values = np.array([0, -0.0, 2, -3, 1j, -2j, 1 + 2j, -3 + 1j])
    run = quick(lambda *xs: [jh.rotation(x[:, None], x, kind=kind) for x in xs])
    for x, actual in zip([values, values.real], run(values, values.real), strict=True):
        assert actual.dtype == x.dtype
        expected = np.array([[reference.rotation(p, q, kind) for q in x] for p in x])
        assert_close(actual, expected, 4 * eps(REAL))


@pytest.mark.parametrize(
    ("route", "kind", "dtype", "into"),
    cases(
        [
            ("weak-scan", "T", np.complex128, "last"),
            ("strong-scan", "G", np.complex64, "first"),
            ("strong-scan", "M", np.float64, "last"),
            ("tree-scan", "T", np.float32, "first"),
            ("tree-scan", "M", np.complex128, "last"),
            ("weak-analytic", "G", np.complex128, "first"),
            ("weak-analytic", "T", np.float32, "last"),
            ("weak-native", "T", np.complex64, "first"),
            ("weak-native", "G", np.float64, "last"),
        ],
        covering(ROUTES, "TMG", [np.float32, np.complex128], ["first", "last"], strength=3),
    ),
)
def test_transform_and_inverse_for_every_pattern_of_zeros(route, kind, dtype, into):
    n, options = 7, {"kind": kind, "into": into, **route_options(route)}
    x = zero_patterns(n, dtype)
    z = gaussian(x.shape, dtype, 1)
    run = quick(lambda x, z: [jh.heap_transform(x, z, inverse=i, **options) for i in (False, True)])
    h = np.array([reference.heap_matrix(row, kind, options["path"], into) for row in x])
    for actual, matrix in zip(run(x, z), [h, dagger(h)], strict=True):
        assert actual.dtype == dtype
        assert_close(actual, (matrix @ z[..., None])[..., 0], 4 * n * eps(dtype))


@pytest.mark.parametrize("n", [0, 1, 2, 12])
def test_matrix_of_the_tree_at_any_length(n):
    x = gaussian(n)
    actual = quick(lambda x: jh.heap_matrix(x, path="tree", into="last"))(x)
    assert_close(actual, reference.heap_matrix(x, "M", "tree", "last"), 4 * n * eps(REAL))


def test_batch_axes_broadcast_like_vmap():
    x, z = gaussian((3, 1, 5)), gaussian((2, 1, 4, 5), seed=1)
    h = np.array([reference.heap_matrix(row[0]) for row in x])
    expected = np.einsum("gij,bsj->bgsi", h, z[:, 0])
    assert_close(quick(jh.heap_transform)(x, z), expected, 20 * eps(REAL))
    mapped = jax.vmap(lambda x, z: jh.heap_transform(x, z, method="scan"), (1, None), 1)
    assert_close(quick(mapped)(x[:, 0].T, z[:, 0]), expected, 20 * eps(REAL))


@pytest.mark.parametrize("path", PATHS)
def test_angles(path):
    n = 6
    x = zero_patterns(n, REAL)
    z = gaussian(x.shape, COMPLEX, 1)

    @quick
    def run(x, z):
        angles = jh.heap_angles(x, path=path)
        h = jh.angle_transform(angles[:, None], jnp.eye(n), path=path).mT
        return angles, h, jh.angle_transform(angles, z, path=path, inverse=True)

    angles, h, undone = map(np.asarray, run(x, z))
    tolerance = 4 * n * eps(REAL)
    assert_close(angles, np.array([reference.heap_angles(row, path) for row in x]), tolerance)
    heaps = np.linalg.norm(x, axis=1, keepdims=True) * np.eye(1, n)
    assert_close((h @ x[..., None])[..., 0], heaps, tolerance)
    assert_close(np.linalg.det(h), np.ones(len(x)), tolerance)
    assert_close((h @ undone[..., None])[..., 0], z, tolerance)


def test_negative_zero_is_zero_for_angles():
    x = np.array([[-0.0, -0.0], [-0.0, 0.0], [0.0, -0.0]])
    assert not np.any(jh.heap_angles(x))


@pytest.mark.parametrize(
    ("route", "kind", "dtype", "inverse"),
    cases(
        [
            ("tree-scan", "M", REAL, False),
            ("weak-analytic", "T", REAL, True),
            ("weak-native", "M", COMPLEX, False),
        ],
        [
            ("weak-scan", "G", COMPLEX, False),
            ("strong-scan", "T", COMPLEX, True),
            *covering(ROUTES, "TMG", [REAL, COMPLEX], [False, True]),
        ],
    ),
)
def test_derivatives_in_generator_and_signal(route, kind, dtype, inverse):
    n, options = 5, {"kind": kind, "inverse": inverse, **route_options(route)}
    x = zero_patterns(n, dtype)
    points = np.stack([x, gaussian(x.shape, dtype, 1)], axis=1)
    direction, cotangent = gaussian((2, n), dtype, 2), gaussian(n, dtype, 3)

    def derivatives(point):
        def transform(point):
            return jh.heap_transform(*point, **options)

        gradient = jax.grad(lambda point: pairing(transform(point), cotangent))(point)
        return jax.jvp(transform, (point,), (direction,))[1], gradient

    def expected(point):
        h = reference.heap_matrix(point[0], kind, options["path"])
        return (dagger(h) if inverse else h) @ point[1]

    tangents, gradients = map(np.asarray, quick(jax.vmap(derivatives))(points))
    assert np.isfinite(tangents).all() and np.isfinite(gradients).all()
    # Point 0 has no zeros.
    assert_close(tangents[0], slope(expected, points[0], direction), SLOPE_TOLERANCE)
    gradient = numerical_gradient(lambda point: pairing(expected(point), cotangent), points[0])
    assert_close(gradients[0], gradient, SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    "route", cases([("strong-scan",), ("weak-native",)], [(route,) for route in ROUTES])
)
def test_the_heap_keeps_its_true_derivative_at_zeros(route):
    """Under M the heap is x̄·z/‖x‖, which is smooth even where single rotations are not."""
    x = zero_patterns(5, COMPLEX)[:-1]
    z, dx = gaussian(x.shape, COMPLEX, 1), gaussian(x.shape, COMPLEX, 2)

    def heap(x):
        return jh.heap_transform(x, z, **route_options(route))[:, 0]

    def expected(x):
        return (x.conj() * z).sum(1) / np.linalg.norm(x, axis=1)

    tangent = quick(lambda x: jax.jvp(heap, (x,), (dx,))[1])(x)
    assert_close(tangent, slope(expected, x, dx), SLOPE_TOLERANCE)


@pytest.mark.parametrize("path", PATHS)
def test_derivatives_of_angles(path):
    x = zero_patterns(5, REAL)
    z, weights = gaussian(5, seed=1), gaussian(5, seed=2)

    def loss(x):
        return jh.angle_transform(jh.heap_angles(x, path=path), z, path=path) @ weights

    def expected(x):
        y = z.copy()
        angles = reference.heap_angles(x, path)
        for i, j in reference.pairs(len(x), path):
            rotated = np.exp(1j * angles[j - 1]) * (y[i] + 1j * y[j])
            y[i], y[j] = rotated.real, rotated.imag
        return y @ weights

    gradients = np.asarray(quick(jax.vmap(jax.grad(loss)))(x))
    assert np.isfinite(gradients).all()
    assert_close(gradients[0], numerical_gradient(expected, x[0]), SLOPE_TOLERANCE)


@pytest.mark.parametrize("method", METHODS)
def test_gradients_scale_with_the_generator(method):
    """H(cx) = H(x) for c > 0, so the gradient at cx is the gradient at x over c."""
    x, z, weights = (gaussian(6, np.float32, seed) for seed in range(3))
    scales = np.float32(2) ** np.arange(-100, 101, 10, dtype=np.float32)[:, None]
    gradient = jax.grad(lambda x: jh.heap_transform(x, z, method=method) @ weights)
    scaled = np.asarray(quick(jax.vmap(gradient))(x * scales)) * scales
    expected = numerical_gradient(lambda x: reference.heap_matrix(x) @ z @ weights, REAL(x))
    assert_close(scaled, np.broadcast_to(expected, scaled.shape), 30 * eps(np.float32))


@pytest.mark.parametrize("route", cases([(route,) for route in ROUTES]))
def test_program_does_not_grow_with_the_length(route):
    def trace(n):
        x = jax.ShapeDtypeStruct((n,), np.float32)
        return jax.make_jaxpr(lambda x, z: jh.heap_transform(x, z, **route_options(route)))(x, x)

    small, large = trace(2**3), trace(2**9)
    assert program_size(large.jaxpr) <= program_size(small.jaxpr) * (3 if "tree" in route else 1)
    assert "512,512" not in str(large) and "511,511" not in str(large)
