"""The layer with Equinox, Flax and Orbax."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import eps, gaussian, positive_qr

import jaxheap as jh

KEY = jax.random.key(0)
TARGET = positive_qr(gaussian((2, 2), np.complex64))[0].astype(np.complex64)
X = gaussian((8, 2), np.complex64, seed=1)


def error(y):
    return jnp.mean(abs(y - X @ TARGET.T) ** 2)


def test_importing_jaxheap_imports_no_framework():
    code = (
        "import sys, jaxheap; jaxheap.nn.Unitary\n"
        "print({'equinox', 'flax', 'optax', 'orbax'} & set(sys.modules))\n"
        "sys.modules['flax'] = None\n"
        "import jaxheap.nn.flax"
    )
    result = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    assert result.stdout == "set()\n"
    assert "install the extra, jaxheap[flax]" in result.stderr


def test_field_of_an_equinox_module_trains_and_serialises(tmp_path):
    eqx = pytest.importorskip("equinox")

    class Model(eqx.Module):
        layer: jh.nn.Unitary
        activation: object

        def __call__(self, x):
            return self.activation(self.layer(x))

    start = model = Model(jh.nn.Unitary.init(KEY, 2, dtype=np.complex64), jnp.negative)
    optimizer = optax.adam(0.05)
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda m: error(jax.vmap(m)(X)))(model)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(model, updates), state

    for _ in range(300):
        model, state = step(model, state)
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    restored = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", start)
    np.testing.assert_allclose(restored.layer.matrix(), -TARGET, atol=1e-4)


def test_flax_module_trains():
    nnx = pytest.importorskip("flax.nnx")
    from jaxheap.nn.flax import Unitary

    model = Unitary(2, dtype=np.complex64, rngs=nnx.Rngs(0))
    assert set(nnx.state(model, nnx.Param)) == {"free_real", "free_imag"}
    optimizer = nnx.Optimizer(model, optax.adam(0.05), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: error(m(X)))(model))

    for _ in range(300):
        step(model, optimizer)
    np.testing.assert_allclose(model.matrix(), TARGET, atol=1e-4)
    with pytest.raises(TypeError, match=r"rngs must be an nnx\.Rngs.*got 0"):
        Unitary(2, rngs=0)


def test_flax_module_keeps_its_reflection_out_of_the_parameters():
    nnx = pytest.importorskip("flax.nnx")
    from jaxheap.nn.flax import Unitary

    u = np.array([[0.6, 0.8], [0.8, -0.6]])
    model = Unitary.from_matrix(u, parametrization="angles")
    assert set(nnx.state(model, nnx.Param)) == {"angles"}
    model = nnx.merge(*nnx.split(model))
    np.testing.assert_allclose(model.adjoint(X), X @ u, atol=20 * eps(np.float64))


def test_flax_modules_stack():
    nnx = pytest.importorskip("flax.nnx")
    from jaxheap.nn.flax import Unitary

    stack = nnx.vmap(lambda key: Unitary(2, rngs=nnx.Rngs(key)))(jax.random.split(KEY, 3))
    y = nnx.scan(lambda x, f: f(x), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)(X, stack)
    w = positive_qr(np.asarray(stack.free_real[...]))[0]
    assert not np.allclose(w[0], w[1])
    np.testing.assert_allclose(y, X @ (w[2] @ w[1] @ w[0]).T, atol=50 * eps(np.float32))


def test_round_trip_through_an_orbax_checkpoint(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    layers = {
        "qr": jh.nn.Unitary.from_matrix(TARGET),
        "angles": jh.nn.Unitary.from_matrix(np.diag([1.0, -1.0]), parametrization="angles"),
    }
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", layers)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", jax.tree.map(jnp.zeros_like, layers))
    jax.tree.map(np.testing.assert_array_equal, restored, layers)
