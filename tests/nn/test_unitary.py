"""The layer's values and derivatives, against its documented format worked out in NumPy."""

import dataclasses
import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from support import DATA, dagger, eps, gaussian, layer_weight, positive_qr, random_layer

import jaxheap as jh

Unitary = jh.nn.Unitary
KEY = jax.random.key(0)
BOTH = ("qr", "angles")
FIXTURE = DATA / "unitary_layers.npz"


def assert_close(actual, desired, dtype=np.float64, factor=50):
    np.testing.assert_allclose(actual, desired, rtol=0, atol=factor * eps(dtype))


def differences(function, point, step=1e-3):
    """The Jacobian of a NumPy function of a flat vector, by fourth-order central differences."""
    weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    columns = [
        sum(w * function(point + k * step * e) for k, w in weights.items()) / step
        for e in np.eye(len(point))
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize(
    ("n_in", "n_out", "dtype", "parametrization", "stages"),
    [
        (1, 1, np.float64, "qr", None),
        (5, 5, np.float32, "qr", None),
        (3, 6, np.complex64, "qr", None),
        (6, 3, np.complex128, "qr", None),
        (1, 1, np.float32, "angles", None),
        (5, 5, np.float64, "angles", None),
        (3, 4, np.float32, "angles", 2),
        (4, 2, np.complex128, "angles", None),
    ],
)
def test_matrix_call_and_adjoint(n_in, n_out, dtype, parametrization, stages):
    layer = random_layer(n_in, n_out, dtype, parametrization, stages)
    x, y = gaussian((2, 3, n_in), dtype), gaussian(n_out, dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = jax.jit(lambda f: (f.matrix(), f(x), f.adjoint(y)))(layer)
    w = layer_weight(layer)
    assert layer.dtype == dtype
    for actual, desired in zip(results, (w, x @ w.T, y @ w.conj()), strict=True):
        assert (actual.dtype, actual.shape) == (dtype, desired.shape)
        assert_close(actual, desired, dtype)


@pytest.mark.parametrize("parametrization", BOTH)
@pytest.mark.parametrize(
    ("dtype", "given", "result"),
    [
        (np.float32, np.complex128, np.complex128),
        (np.complex64, np.int32, np.complex64),
        (jnp.bfloat16, jnp.bfloat16, jnp.bfloat16),
    ],
)
def test_dtypes_promote_also_in_strict_mode(dtype, given, result, parametrization):
    layer, x = random_layer(2, 2, dtype, parametrization), np.array([1, -2], given)
    with jax.numpy_dtype_promotion("strict"):
        y = layer(x)
    assert y.dtype == result
    desired = layer_weight(layer) @ x.astype(complex)
    assert np.abs(np.asarray(y, complex) - desired).max() < 8 * float(jnp.finfo(result).eps)


@pytest.mark.parametrize("parametrization", BOTH)
def test_empty_batch(parametrization):
    assert random_layer(2, 3, np.float32, parametrization)(np.zeros((0, 2))).shape == (0, 3)


@pytest.mark.parametrize(
    ("dtype", "parametrization"),
    [(np.float32, "qr"), (np.float32, "angles"), (np.complex64, "angles")],
)
def test_init_is_haar(dtype, parametrization):
    """Entries have mean 0 and the sphere's fourth moment, E|tr W|² = 1 and E det W = 0."""
    count, n = 4000, 3

    def weight(key):
        return Unitary.init(key, n, dtype=dtype, parametrization=parametrization)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        layers = jax.jit(lambda: jax.vmap(weight)(jax.random.split(KEY, count)))()
    assert all(x.dtype == np.float32 for x in jax.tree.leaves(layers))
    w = np.asarray(layers.matrix())
    fourth = 3 / (n * (n + 2)) if dtype == np.float32 else 2 / (n * (n + 1))
    moments = [(w, 0), (abs(w) ** 4, fourth)]
    moments += [(abs(np.trace(w, axis1=1, axis2=2)) ** 2, 1), (np.linalg.det(w), 0)]
    for samples, mean in moments:
        assert np.all(abs(samples.mean(0) - mean) < 5 * samples.std(0) / math.sqrt(count))


def special_matrices(n, dtype):
    identity, q = np.eye(n), positive_qr(gaussian((n, n), dtype))[0]
    nearly_identity = positive_qr(identity + 1e-9 * gaussian((n, n), dtype))[0]
    matrices = [identity, -identity, identity[::-1], np.roll(identity, 1, 0), nearly_identity]
    matrices += [identity[[1, 0, *range(2, n)]], q, q * np.r_[-1, np.ones(n - 1)]]
    if np.issubdtype(dtype, np.complexfloating):
        matrices += [np.fft.fft(identity, norm="ortho"), 1j * identity]
    return np.array(matrices, dtype)


@pytest.mark.parametrize("parametrization", BOTH)
@pytest.mark.parametrize(
    ("rows", "columns", "dtype"),
    [(5, 5, np.float64), (3, 3, np.complex64), (2, 3, np.complex128)],
)
def test_from_matrix_recovers_every_matrix(rows, columns, dtype, parametrization):
    u = special_matrices(max(rows, columns), dtype)[:, :rows, :columns]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        layers = jax.device_get(Unitary.from_matrix(u, parametrization=parametrization))
    assert layers.dtype == dtype
    for i, matrix in enumerate(u):
        assert_close(layer_weight(jax.tree.map(lambda x, i=i: x[i], layers)), matrix, dtype)


@pytest.mark.parametrize("parametrization", BOTH)
def test_from_matrix_under_jit_gives_nan_for_what_it_would_refuse(parametrization):
    u = np.array([-np.eye(2), 1.001 * np.eye(2)])
    w = jax.jit(lambda u: Unitary.from_matrix(u, parametrization=parametrization).matrix())(u)
    assert_close(np.asarray(w)[0], u[0])
    assert np.isnan(np.asarray(w)[1]).all()


@pytest.mark.parametrize(
    ("n_in", "n_out", "dtype", "parametrization"),
    [
        (3, 2, np.complex128, "qr"),
        (3, 3, np.float64, "angles"),
        (3, 1, np.complex128, "angles"),
        (1, 1, np.complex128, "angles"),
    ],
)
def test_both_modes_match_finite_differences(n_in, n_out, dtype, parametrization):
    x, c = gaussian((2, n_in)), gaussian((2, n_out), dtype, seed=1)
    point, unravel = ravel_pytree((random_layer(n_in, n_out, dtype, parametrization), x))

    def loss(point, apply=lambda layer, x: layer(x)):
        return (apply(*unravel(point)) * c).real.sum()

    desired = differences(lambda p: loss(p, lambda f, x: np.asarray(x) @ layer_weight(f).T), point)
    with jax.numpy_rank_promotion("raise"):
        gradients = jax.jit(lambda p: (jax.grad(loss)(p), jax.jacfwd(loss)(p)))(point)
    for gradient in gradients:
        np.testing.assert_allclose(gradient, desired, atol=1e-8)


@pytest.mark.parametrize("parametrization", BOTH)
def test_second_derivatives(parametrization):
    x, c = gaussian(2), gaussian(2, np.complex128, seed=1)
    point, unravel = ravel_pytree(random_layer(2, 2, np.complex128, parametrization))
    v = gaussian(len(point), seed=2)

    def loss(point):
        return (unravel(point)(x) @ c).real

    def slope(t):
        return differences(lambda p: (layer_weight(unravel(p)) @ x @ c).real, point + t * v)

    @jax.jit
    def products(p):
        forward_over_reverse = jax.jvp(jax.grad(loss), (p,), (v,))[1]
        return forward_over_reverse, jax.grad(lambda p: jax.jvp(loss, (p,), (v,))[1])(p)

    for product in products(point):
        np.testing.assert_allclose(product, differences(slope, np.zeros(1))[:, 0], atol=1e-6)


@pytest.mark.parametrize("mapped", [False, True])
def test_backward_pass_of_angles_keeps_no_activation_per_stage(mapped):
    layer, x = random_layer(16, 16, np.float32, "angles"), gaussian((50, 16), np.float32)
    gradient = jax.grad(lambda f: (jax.vmap(f) if mapped else f)(x).sum())

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    # In pure JAX the largest array is a signal stacked with its cotangent.
    assert max(sizes(jax.make_jaxpr(gradient)(layer).jaxpr)) <= 2 * x.size


@pytest.mark.parametrize("parametrization", BOTH)
def test_gradients_of_stacks_under_vmap_and_scan(parametrization):
    layers = random_layer(2, 2, np.float64, parametrization, stack=(3,))
    x, c = gaussian((4, 2)), gaussian((4, 2), seed=1)
    point, unravel = ravel_pytree(layers)

    def losses(point):
        layers = unravel(point)
        in_series = jax.lax.scan(lambda x, f: (jax.vmap(f)(x), None), x, layers)[0]
        in_parallel = jax.vmap(lambda f: f(x))(layers).sum(0)
        return ((in_series + in_parallel) * c).sum()

    def desired(point):
        layers = jax.device_get(unravel(point))
        w = [layer_weight(jax.tree.map(lambda x, i=i: x[i], layers)) for i in range(3)]
        return (x @ (w[2] @ w[1] @ w[0] + sum(w)).T * c).sum()

    value, gradient = jax.jit(jax.value_and_grad(losses))(point)
    assert_close(value, desired(point))
    np.testing.assert_allclose(gradient, differences(desired, point), atol=1e-7)


@pytest.mark.parametrize("parametrization", BOTH)
@pytest.mark.parametrize("style", ["Auto", "Explicit", "shard_map"])
def test_replicated_layer_and_sharded_batch(style, parametrization):
    axis_type = jax.sharding.AxisType.Auto if style == "Auto" else jax.sharding.AxisType.Explicit
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(axis_type,))
    dtype = np.complex128 if style == "Explicit" else np.float64
    layer = random_layer(2, 2, dtype, parametrization)
    x, c = gaussian((4, 2), dtype), gaussian((4, 2), dtype, seed=1)
    point, unravel = ravel_pytree(layer)
    desired = differences(lambda p: (x @ layer_weight(unravel(p)).T * c).real.sum(), point)

    def apply(layer, x):
        return layer(x) / 2 + jax.vmap(layer)(x) / 2

    if style == "shard_map":
        apply = jax.shard_map(apply, in_specs=(jax.P(), jax.P("batch")), out_specs=jax.P("batch"))

    def loss(layer, x):
        y = apply(layer, x)
        return (y * c).real.sum(), y

    with jax.set_mesh(mesh):
        arguments = jax.device_put(layer, jax.P()), jax.device_put(x, jax.P("batch"))
        compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(*arguments).compile()
        gradient, y = compiled(*arguments)
    assert "all-gather" not in compiled.as_text()
    assert y.addressable_shards[0].data.shape == (2, 2)
    assert_close(y, x @ layer_weight(layer).T)
    np.testing.assert_allclose(ravel_pytree(jax.device_get(gradient))[0], desired, atol=1e-8)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_complex_batch_large_enough_for_real_products(axis_type):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType[axis_type],))
    layer = random_layer(3, 4, np.complex128, "qr")
    x, y = gaussian((2, 4096, 3), np.complex128), gaussian((2, 4096, 4), np.complex128, seed=1)
    point, unravel = ravel_pytree(layer)
    desired = differences(lambda p: (x @ layer_weight(unravel(p)).T * y).real.mean(), point)

    def loss(layer, x, y):
        return (layer(x) * y).real.mean(), (layer(x), layer.adjoint(y))

    with jax.set_mesh(mesh):
        arguments = jax.device_put(layer, jax.P()), *jax.device_put((x, y), jax.P("batch"))
        gradient, (forward, backward) = jax.jit(jax.grad(loss, has_aux=True))(*arguments)
    assert_close(forward, x @ layer_weight(layer).T)
    assert_close(backward, y @ layer_weight(layer).conj())
    np.testing.assert_allclose(ravel_pytree(jax.device_get(gradient))[0], desired, atol=1e-10)


def train(layer, loss, optimizer, steps, goal=-np.inf):
    """The layer after `steps` steps, or at the first whose loss is under `goal`."""

    def step(carry):
        layer, state, count = carry
        updates, state = optimizer.update(jax.grad(loss)(layer), state, layer)
        return optax.apply_updates(layer, updates), state, count + 1

    def unfinished(carry):
        return (carry[2] < steps) & ~(loss(carry[0]) < goal)

    run = jax.jit(lambda f: jax.lax.while_loop(unfinished, step, (f, optimizer.init(f), 0))[0])
    return run(layer)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_adam_fits_a_random_unitary(dtype):
    """Adam at a constant rate leaves a minimum again as its second moments decay, so stop there."""
    layer, target = Unitary.init(KEY, 16, dtype=dtype), positive_qr(gaussian((16, 16), dtype))[0]
    target[0] *= np.linalg.det(layer_weight(layer) @ dagger(target)) if dtype == np.float64 else 1

    def loss(layer):
        return (abs(layer.matrix() - target) ** 2).sum()

    layer = train(layer, loss, optax.adam(0.03), 1500, 1e-9)
    assert (abs(layer_weight(layer) - target) ** 2).sum() < 1e-8


@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_weight_decay_to_nothing_leaves_the_layer_unitary(rate):
    """Rate 0.5 takes the free matrix to the underflow threshold, and rate 1 to exactly zero."""
    x = gaussian((5, 4), np.complex64)
    layer = random_layer(4, 4, np.complex64, "qr")
    optimizer = optax.adamw(rate, weight_decay=1.0)
    layer = train(layer, lambda f: 0 * f(x).real.sum(), optimizer, 200)
    assert np.abs(layer.free_real).max() < 1e-36
    w = np.asarray(layer.matrix())
    assert_close(dagger(w) @ w, np.eye(4), np.float32, factor=10)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(0.5, weight_decay=0.1),
        optax.chain(optax.add_decayed_weights(1e-3), optax.adam(0.01)),
    ],
    ids=["decoupled", "L2 penalty"],
)
def test_weight_decay_keeps_the_determinant(optimizer):
    layers = random_layer(2, 2, np.float32, "qr", stack=(2,))
    layers = dataclasses.replace(layers, reflection=np.array([0, 1], np.float32))
    layers = train(layers, lambda f: f.matrix()[:, 1, 1].sum(), optimizer, 5000)
    assert np.abs(layers.reflection).max() < 1e-3
    assert_close(np.linalg.det(layers.matrix()), [1, -1], np.float32)


def test_real_weight_does_not_jump_where_the_free_matrix_is_singular():
    free = np.array([[[3.0, 3.0], [4.0, 4.0 + t]] for t in (-1e-3, 0, 1e-3)])
    layers = dataclasses.replace(random_layer(2, 2, np.float64, "qr", stack=(3,)), free_real=free)
    assert_close(layers.matrix(), [[[0.6, 0.8], [0.8, -0.6]]] * 3)


@pytest.mark.parametrize("parametrization", BOTH)
def test_without_x64(parametrization):
    with jax.enable_x64(False):
        key = jax.random.PRNGKey(0)
        with pytest.warns(UserWarning, match="float64"):
            layer = Unitary.init(key, 2, dtype=np.float64, parametrization=parametrization)
        assert_close(layer.matrix(), layer_weight(layer), np.float32)
    assert layer.dtype == np.float32


# The stored format. The file was written once and must never be written again.
STORED = {
    "qr_real": (3, 3, np.float32, "qr", None),
    "qr_real_tall": (3, 4, np.float32, "qr", None),
    "qr_complex_wide": (4, 2, np.complex64, "qr", None),
    "angles_real": (5, 5, np.float32, "angles", None),
    "angles_complex": (3, 3, np.complex64, "angles", None),
    "angles_complex_wide": (4, 3, np.complex64, "angles", 2),
}


def test_stored_layers_keep_their_names_order_and_meaning():
    templates = {name: random_layer(*settings) for name, settings in STORED.items()}
    with np.load(FIXTURE) as stored:
        names = [name for name in stored if not name.endswith("/matrix")]
        paths, structure = jax.tree.flatten_with_path(templates)
        assert [jax.tree_util.keystr(p, simple=True, separator="/") for p, _ in paths] == names
        for name, layer in structure.unflatten([stored[name] for name in names]).items():
            assert_close(layer.matrix(), stored[f"{name}/matrix"], np.float32)


def test_layer_is_immutable_and_prints_its_shapes():
    layer = random_layer(3, 2, np.complex64, "qr")
    with pytest.raises(dataclasses.FrozenInstanceError):
        layer.free_real = None
    assert repr(layer) == (
        "Unitary(in_features=3, out_features=2, parametrization='qr', stages=None, "
        "free_real=float32[2, 3], free_imag=float32[2, 3])"
    )
    assert "free_imag=True" in repr(jax.tree.map(lambda _: True, layer))


def altered(**leaves):
    return dataclasses.replace(random_layer(3, 2, np.float32, "qr"), **leaves)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Unitary.init(0, 3), TypeError, "key must be one PRNG key.*got 0"),
        (lambda: Unitary.init(np.ones(3), 3), TypeError, "key must be one PRNG key"),
        (lambda: Unitary.init(jax.random.split(KEY), 3), ValueError, r"key.*\(2,\).*vmap"),
        (lambda: Unitary.init(KEY, 0), ValueError, "in_features must be at least 1; got 0"),
        (lambda: Unitary.init(KEY, 3, 2.0), TypeError, "out_features must be an integer.*2.0"),
        (lambda: Unitary.init(KEY, True), TypeError, "in_features must be an integer.*True"),
        (lambda: Unitary.init(KEY, 3, dtype=int), TypeError, "dtype must be.*float32.*got int64"),
        (lambda: Unitary.init(KEY, 3, dtype="real"), TypeError, "dtype must be.*got 'real'"),
        (lambda: Unitary.init(KEY, 3, parametrization="exp"), ValueError, "'angles'; got 'exp'"),
        (lambda: Unitary.init(KEY, 3, stages=2), ValueError, "stages must be None unless"),
        (
            lambda: random_layer(3, 3, float, "angles", 3),
            ValueError,
            "stages must be from 1 to 2.*got 3",
        ),
        (
            lambda: random_layer(5, 3, float, "angles", 0),
            ValueError,
            "stages must be from 1 to 3.*got 0",
        ),
        (lambda: Unitary.from_matrix(2 * np.eye(2)), ValueError, r"max\|UᴴU − I\|.*got 3\."),
        (lambda: Unitary.from_matrix([[1, 1]]), ValueError, r"rows: max\|UUᴴ − I\|.*got 1\."),
        (lambda: Unitary.from_matrix(np.full((2, 2), np.nan)), ValueError, "u must.*got nan"),
        (lambda: Unitary.from_matrix(np.ones(2)), ValueError, r"u must have shape.*\(2,\)"),
        (lambda: Unitary.from_matrix(np.ones((2, 0))), ValueError, "u must have at least one"),
        (lambda: altered()(np.ones(2)), ValueError, r"x must have length in_features=3.*\(2,\)"),
        (lambda: altered().adjoint(np.ones(3)), ValueError, "y must have length out_features=2"),
        (lambda: altered()(1.0), ValueError, "x must have shape"),
        (lambda: altered()("abc"), TypeError, "x must be"),
        (lambda: altered(free_real=np.ones((4, 2, 3)))(np.ones(3)), ValueError, r"stack.*\(4,\)"),
        (lambda: altered(free_real=np.ones((3, 2))).matrix(), ValueError, r"\(2, 3\).*\[3, 2\]"),
        (lambda: altered(free_real=np.ones((2, 3), complex)).matrix(), ValueError, "must be real"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
