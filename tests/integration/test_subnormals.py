"""Pure JAX is right with subnormal numbers kept, as on a GPU. XLA flushes them on CPU.

Each check runs in a process of its own, on one core, where a callback at the start of the program
resets the floating-point environment.
"""

import ctypes
import os
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_close,
    assert_trusted,
    cases,
    dagger,
    eps,
    gaussian,
    hard_matrices,
    route_options,
    run_python,
)
from support.programs import KEEP_BARRIERS, for_accelerator

import jaxheap as jh

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs glibc's FE_DFL_ENV")

# "accelerator" is the program of "auto" for CUDA.
ROUTES = ("weak-accelerator", "weak-auto", "weak-analytic", "weak-scan", "strong-scan", "tree-scan")
SHAPES = ((6, 6), (36, 34), (70, 70), (301, 10))


def reset_environment():
    assert ctypes.CDLL(None).fesetenv(ctypes.c_void_p(-1)) == 0  # FE_DFL_ENV
    return np.True_


def options(route):
    return route_options(route.replace("accelerator", "auto"))


def keeping_subnormals(function, a, route):
    flags = {}
    if route.endswith("accelerator"):
        function, flags = for_accelerator(function, a), KEEP_BARRIERS

    def run(a):
        ready = jax.pure_callback(reset_environment, jax.ShapeDtypeStruct((), bool))
        result = function(jnp.where(ready, a, 0))
        # This waits for the result, and is zero if subnormals are still flushed.
        late = jnp.isnan(jax.tree.leaves(result)[0].ravel()[0].real).astype(np.float32)
        return result, (late + np.finfo(np.float32).tiny) / 4

    result, witness = jax.jit(run, compiler_options=flags)(a)
    assert np.asarray(witness) > 0
    return jax.tree.map(np.asarray, result)


def in_a_process(check, *arguments):
    core = min(os.sched_getaffinity(0))
    run_python(
        f"""
        import os; os.sched_setaffinity(0, [{core}])
        import jax; jax.config.update("jax_cpu_enable_async_dispatch", False)
        jax.config.update("jax_enable_x64", True)
        from integration import test_subnormals
        test_subnormals.{check.__name__}(*{arguments!r})
        """,
        JAXHEAP_NATIVE="off",
    )


def check_unitary(name, route):
    a = {"equal columns": gaussian((14, 1)) * np.ones(14), "tiny start": [[1e-40], [1e-40], [1]]}
    a = np.array(a[name], np.float32)
    q, r = keeping_subnormals(partial(jh.qr, mode="complete", **options(route)), a, route)
    assert_close(dagger(q) @ q, np.eye(len(a)), 30 * eps(a.dtype))
    assert_close(q @ r, a, 30 * eps(a.dtype))


@pytest.mark.parametrize(
    ("name", "route"),
    cases(
        [("equal columns", "weak-accelerator")],
        [
            ("tiny start", "weak-analytic"),
            *[(name, route) for name in ("equal columns", "tiny start") for route in ROUTES],
        ],
    ),
)
def test_q_is_unitary(name, route):
    in_a_process(check_unitary, name, route)


def subnormal_matrices(m, n, dtype):
    """The hard matrices, and more whose entries or remainders are subnormal."""
    (names, a), info, rows = hard_matrices(m, n, dtype), np.finfo(dtype), np.arange(m)[:, None]
    sizes = np.geomspace(float(info.smallest_subnormal), float(info.tiny), 4)
    extra = {"equal columns": a[0, :, :1] * np.ones(n)}
    for size in sizes:
        extra[f"first rows of {size:.0e}"] = a[0] * np.where(rows < 2, size, 1)
        extra[f"last rows of {size:.0e}"] = a[0] * np.where(rows > 0, size, 1)
        extra[f"all of {size:.0e}"] = a[0] * size
    return np.append(names, list(extra)), np.concatenate([a, list(extra.values())]).astype(dtype)


def check_hard_matrices(route, dtype, m, n):
    """The factors pass LAPACK's ratios, and RᴴR = AᴴA has its exact derivative at any rank."""
    names, a = subnormal_matrices(m, n, np.dtype(dtype).type)
    qr = partial(jh.qr, **options(route))
    weights = gaussian((n, n), dtype, seed=1)

    def gram(r):
        return (weights * (dagger(r) @ r)).real.sum()

    # Where the squares of the entries are representable.
    size = np.abs(a).max(axis=1)
    moderate = ((size == 0) | ((size > 1e-12) & (size < 1e12))).all(axis=1)

    def run(a):
        return qr(a), jax.grad(lambda a: gram(qr(a).R))(a)

    factors, gradient = keeping_subnormals(run, a, route)
    assert_trusted(names, a, *factors)
    assert moderate.sum() > 30
    for name, x, found in zip(names[moderate], a[moderate], gradient[moderate], strict=True):
        assert np.isfinite(found).all(), name
        # These are ill-conditioned at full rank, so that dividing by R costs digits.
        if not name.startswith(("upper", "lower", "condition")):
            assert_close(found, x.conj() @ (weights + dagger(weights)), 30 * m * eps(dtype))


@pytest.mark.parametrize(
    ("route", "dtype", "m", "n"),
    cases(
        [("weak-accelerator", "float32", 14, 14)],
        [
            *(("weak-accelerator", "float32", *shape) for shape in SHAPES),
            ("weak-accelerator", "complex64", 14, 14),
            ("weak-auto", "float32", 14, 14),
            ("weak-auto", "complex64", 14, 14),
            *((route, dtype, 14, 12) for route in ROUTES for dtype in ("float32", "complex128")),
            ("weak-auto", "float32", 70, 70),
            ("weak-auto", "float32", 301, 10),
        ],
    ),
)
def test_hard_matrices(route, dtype, m, n):
    in_a_process(check_hard_matrices, route, dtype, m, n)


def check_transforms(route, dtype):
    """Subnormal entries of a generator count as zeros do, in the value and in the derivative."""
    tiny, z = np.finfo(dtype).tiny, gaussian((5,), dtype, seed=1)
    small = np.array([[1, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 1, 1], [0, 1, 1, 1, 1]], bool)
    x = gaussian(small.shape, dtype)

    def run(x):
        value, pullback = jax.vjp(partial(jh.heap_transform, **options(route)), x, z)
        return value, pullback(jnp.cos(value))[0]

    both = np.stack([np.where(small, x * tiny / 64, x), np.where(small, 0, x)])
    for found, expected in keeping_subnormals(run, both, route):
        assert_close(found, expected, 30 * eps(dtype))


@pytest.mark.parametrize(
    ("route", "dtype"),
    cases([("weak-scan", "float32")], [(route, "complex64") for route in ROUTES]),
)
def test_transforms(route, dtype):
    in_a_process(check_transforms, route, dtype)
