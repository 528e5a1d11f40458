"""A layer's static determinant, and the weights that `from_matrix` accepts."""

import dataclasses
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, cases, dagger, eps, gaussian, positive_qr, quick

import jaxheap as jh

Unitary = jh.nn.Unitary
KEY = jax.random.key(0)
MIRROR = np.array([[0.6, 0.8], [0.8, -0.6]])


def orthogonal(shape, dtype=np.float64):
    return positive_qr(gaussian(shape, dtype))[0]


@pytest.mark.parametrize(
    ("parametrization", "n", "stages", "determinant"),
    cases(
        [("qr", 3, None, -1), ("angles", 3, None, 1), ("angles", 4, 1, -1)],
        [
            (*layer, determinant)
            for layer in [(p, n, None) for p in ("qr", "angles") for n in (1, 2, 3)]
            + [("angles", 4, 1)]
            for determinant in (1, -1)
        ],
    ),
)
def test_every_key_gives_the_determinant(parametrization, n, stages, determinant):
    init = partial(Unitary.init, in_features=n, parametrization=parametrization, stages=stages)
    x = gaussian((2, n), np.float32)

    @quick
    def run(keys):
        layers = jax.vmap(partial(init, determinant=determinant))(keys)
        applied = jax.vmap(lambda f: (f(x), f.adjoint(x)))(layers)
        return layers, layers.matrix(), applied, jax.vmap(init)(keys).matrix()

    layers, w, applied, drawn = jax.device_get(run(jax.random.split(KEY, 16)))
    assert (layers.determinant, layers.reflection) == (determinant, None)
    assert f"determinant={determinant}" in repr(layers)
    # The same key gives the same weight but for the sign of its last column.
    expected = np.array(drawn)
    expected[..., -1] *= determinant * np.sign(np.linalg.det(drawn))[:, None]
    assert_close((w, applied), (expected, (x @ expected.mT, x @ expected)), 20 * eps(np.float32))


@pytest.mark.parametrize("parametrization", cases([("qr",)], [("angles",)]))
def test_an_l2_penalty_and_a_cast_flip_only_a_determinant_that_is_a_leaf(parametrization):
    target, optimizer = np.float32(MIRROR), optax.adam(0.01)

    def weight(layer):
        return jax.tree.map(lambda x: x.astype(jnp.float16), layer).matrix().astype(jnp.float32)

    def loss(layer):
        penalty = sum((x**2).sum() for x in jax.tree.leaves(layer))
        return ((weight(layer) - target) ** 2).sum() + 1e-4 * penalty

    def step(carry, _):
        layer, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layer), state)
        return (optax.apply_updates(layer, updates), state), weight(layer)

    def train(determinant):
        start = np.float32([[0, 1], [1, 0]])
        layer = Unitary.from_matrix(start, parametrization=parametrization, determinant=determinant)
        return jax.lax.scan(step, (layer, optimizer.init(layer)), length=1000)[1]

    static, leaf = quick(lambda: (train(-1), train(None)))()
    assert np.linalg.det(static).max() < -0.99 < 0.99 < np.linalg.det(leaf).max()
    assert_close(np.median(static[500:], axis=0), target, 2 * eps(np.float16))


@pytest.mark.parametrize("parametrization", ["qr", "angles"])
def test_from_matrix_checks_the_determinant(parametrization):
    make = partial(Unitary.from_matrix, parametrization=parametrization, determinant=-1)
    u = np.array([MIRROR, np.eye(2)[::-1], -np.eye(2)])
    with pytest.raises(ValueError, match=r"that of u, or None; got -1.*has determinant 1"):
        make(u)

    @quick
    def run(u):
        layers = make(u)
        return layers.matrix(), jax.tree.map(jnp.zeros_like, layers).matrix()

    w, decayed = run(u)
    assert_close(w[:2], u[:2], 10 * eps(np.float64))
    assert np.isnan(w[2]).all()
    np.testing.assert_array_equal(decayed, [np.diag([1, -1])] * 3)


def test_pickles_and_the_flax_module_keep_the_determinant():
    nnx = pytest.importorskip("flax.nnx")
    from jaxheap.nn.flax import Unitary as Module

    layer = Unitary.from_matrix(MIRROR, determinant=np.sign(np.linalg.det(MIRROR)))
    module = Module.from_matrix(MIRROR, determinant=-1)
    assert set(nnx.state(module)) == {"free_real"}
    for x in (*pickle.loads(pickle.dumps((layer, module))), nnx.merge(*nnx.split(module))):
        assert repr(x.determinant) == "-1"
        assert_close(x.matrix(), MIRROR, 10 * eps(np.float64))
    static, plain = (
        nnx.eval_shape(lambda x=x: Module(2, determinant=x, rngs=nnx.Rngs(0))) for x in (1, None)
    )
    assert (static.determinant, set(nnx.state(static))) == (1, {"free_real"})
    assert (plain.determinant, set(nnx.state(plain))) == (None, {"free_real", "reflection"})


def altered(**fields):
    layer = jax.eval_shape(lambda: Unitary.init(KEY, 2))
    return dataclasses.replace(jax.tree.map(lambda x: np.ones(x.shape), layer), **fields)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Unitary.init(KEY, 3, determinant=0), ValueError, "1, -1 or None.*got 0"),
        (lambda: Unitary.init(KEY, 3, determinant=np.nan), ValueError, "1, -1 or None.*got nan"),
        (lambda: Unitary.init(KEY, 3, determinant=True), TypeError, "1, -1 or None.*got True"),
        (lambda: Unitary.init(KEY, 3, determinant="1"), TypeError, "1, -1 or None.*got '1'"),
        (lambda: Unitary.init(KEY, 3, determinant=np.ones(2)), TypeError, "1, -1 or None.*array"),
        (lambda: jax.jit(lambda x: Unitary.init(KEY, 3, determinant=x))(1), TypeError, "static"),
        (lambda: Unitary.init(KEY, 3, 2, determinant=1), ValueError, "square; got 1.*real 2×3"),
        (lambda: Unitary.init(KEY, 3, dtype=complex, determinant=-1), ValueError, "-1.*complex"),
        (lambda: Unitary.from_matrix(1j * MIRROR, determinant=1), ValueError, "got 1.*complex"),
        (lambda: Unitary.from_matrix(MIRROR, determinant=1), ValueError, "u has determinant -1"),
        (lambda: altered(determinant=2, reflection=None).matrix(), ValueError, "or None.*got 2"),
    ],
)
def test_a_bad_determinant(call, error, message):
    with pytest.raises(error, match=f"determinant must be .*{message}"):
        call()


def test_a_reflection_beside_a_static_determinant_is_refused():
    with pytest.raises(ValueError, match=r"leaves must be.*determinant=1.*reflection="):
        altered(determinant=1).matrix()


@pytest.mark.parametrize(
    ("parametrization", "shape", "dtype"),
    cases(
        [("qr", (6, 6), np.float64), ("angles", (2, 3), np.complex64)],
        [("angles", (40, 40), np.float64), ("qr", (900, 4), np.float32), ("qr", (5, 5), complex)],
    ),
)
def test_from_matrix_accepts_a_widened_weight(parametrization, shape, dtype):
    exact = orthogonal((max(shape), min(shape)), dtype)
    exact, formers = (
        exact.T if shape[0] < shape[1] else exact,
        (np.float32, np.float16, jnp.bfloat16),
    )
    parts = np.array(
        [[x.astype(f).astype(float) for x in (exact.real, exact.imag)] for f in formers]
    )
    u = (parts[:, 0] + 1j * parts[:, 1] if np.iscomplexobj(exact) else parts[:, 0]).astype(dtype)
    weights = np.asarray(Unitary.from_matrix(u, parametrization=parametrization).matrix())
    assert weights.dtype == dtype
    for w, former in zip(weights, formers, strict=True):
        assert_close(w, exact, 4 * float(jnp.finfo(former).eps))
        gram = dagger(w) @ w if shape[0] >= shape[1] else w @ dagger(w)
        assert_close(gram, np.eye(min(shape)), 30 * eps(dtype))


@pytest.mark.parametrize(
    ("u", "limit"),
    [
        (MIRROR * (1 + 1e-6), "1.5e-08"),
        (np.float32(MIRROR * 1.001), "3.5e-04"),
        (np.float16(MIRROR * 1.01), "2.0e-03"),
        ([[1, 1 / 32], [0, 1]], "1.6e-02"),
        ([[0.75, 0.75], [0.75, -0.75]], "1.6e-02"),
    ],
)
def test_from_matrix_refuses_more_than_the_rounding_of_the_entries(u, limit):
    with pytest.raises(ValueError, match=f"u must be unitary.*at most {limit}"):
        Unitary.from_matrix(np.float64(u))
