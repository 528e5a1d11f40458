"""Updates stay sharded, export with a symbolic batch, and lower for accelerators."""

import functools
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    LAYOUTS,
    abstract,
    assert_close,
    assert_portable,
    cases,
    collectives,
    eps,
    gaussian,
    is_sharded,
    lowered,
    near_identity,
    needs_native,
    positive_qr,
    quick,
    run_on_mesh,
    with_gradient,
)

import jaxheap as jh

# The matrices have a condition number below 3, and a gradient brings its square.
TOLERANCE = 16 * 3**2 * eps(np.float64)
ARGUMENTS = (*positive_qr(near_identity(12, 5, 3)), gaussian((12, 5, 1)) / 8)


def r_update(q, r, u, method="auto"):
    larger = jh.r_update(r, u[..., :3, :].mT, method=method)
    return larger, jh.r_downdate(larger, u[..., 2:, :].mT, method=method)


def qr_update(q, r, u, method="auto"):
    v = u[..., :3, :]
    q, r = jh.qr_update(q, r, u, v, method=method)
    q, r = jh.qr_insert(q, r, u, 1, "col", method=method)
    return jh.qr_delete(q, r, -1, method=method)


def complete(q, r, u, method="auto"):
    q, r = jh.qr_insert(*jh.qr(r), u[..., :3, :].mT, 1, method=method)
    return jh.qr_delete(q, r, 0, 1, "col", method=method)


def wide(q, r, u, method="auto"):
    return jh.r_update(r[..., :1, :], u[..., :3, :].mT, method=method)


PROGRAMS = {f.__name__: f for f in (r_update, qr_update, complete, wide)}


@functools.cache
def on_one_device(name):
    return quick(with_gradient(PROGRAMS[name]))(*ARGUMENTS)


@pytest.mark.parametrize(
    ("name", "layout", "method"),
    cases(
        list(itertools.product(("r_update", "qr_update"), LAYOUTS[:2] + LAYOUTS[3:], ["native"])),
        itertools.product(PROGRAMS, LAYOUTS, ("native", "scan")),
    ),
)
def test_sharded_batches_communicate_nothing(name, layout, method):
    function = with_gradient(partial(PROGRAMS[name], method=method))
    result, compiled, mesh = run_on_mesh(function, ARGUMENTS, "xxx", layout, (4,))
    assert collectives(compiled) == []
    assert all(is_sharded(x, mesh, "x") for x in jax.tree.leaves(result[0]))
    assert_close(result, on_one_device(name), TOLERANCE)


@pytest.mark.parametrize("name", cases([("r_update",)], zip(PROGRAMS)))
def test_export_with_a_symbolic_batch(name):
    (size,) = jax.export.symbolic_shape("b")
    shapes = [abstract(size, *x.shape[1:], dtype=x.dtype) for x in ARGUMENTS]
    exported = jax.export.export(jax.jit(PROGRAMS[name]))(*shapes)
    result = quick(jax.export.deserialize(exported.serialize()).call)(*ARGUMENTS)
    assert_close(result, on_one_device(name)[0], TOLERANCE)


@pytest.mark.parametrize("name", cases([("r_update",), ("qr_update",)], zip(PROGRAMS)))
def test_values_and_gradients_lower_for_accelerators(name):
    shapes = [abstract(*x.shape, dtype=jnp.complex64) for x in ARGUMENTS]
    assert_portable(lowered(with_gradient(PROGRAMS[name]), *shapes))


@needs_native
@pytest.mark.parametrize("name", ["r_update", "qr_update"])
def test_values_and_gradients_run_on_the_kernel(name):
    text = jax.jit(with_gradient(PROGRAMS[name])).lower(*ARGUMENTS).as_text()
    assert "@jaxheap_" in text and "stablehlo.while" not in text


def test_no_transfer_is_implicit():
    q, r = (jax.device_put(x[0]) for x in ARGUMENTS[:2])
    row = r[0]
    with jax.transfer_guard("disallow"):
        results = jh.r_update(r, row), jh.qr_insert(q, r, row, -1).R
    assert_close(*results, TOLERANCE)
