"""What the test modules have in common."""

import functools
import itertools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.extend.core
import numpy as np
import pytest

import jaxheap as jh

DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
needs_native = pytest.mark.skipif(not jh.native_info().available, reason="no native kernel")
METHODS = ("scan", "analytic", pytest.param("native", marks=needs_native))
PATHS = ("weak", "strong", "tree")
# Each path with each method that can run it.
ROUTES = ("weak-scan", "strong-scan", "tree-scan", "weak-analytic", "weak-native")


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x, dtype)


def eps(dtype):
    return float(np.finfo(dtype).eps)


def dagger(x):
    return x.conj().swapaxes(-1, -2)


def positive_qr(a):
    """LAPACK's reduced QR in double precision, with the phases of diag(R) moved into Q."""
    q, r = np.linalg.qr(np.asarray(a, np.result_type(a, np.float64)))
    phases = np.sign(np.diagonal(r, axis1=-2, axis2=-1))
    return q * phases[..., None, :], r * phases.conj()[..., None]


def route_options(route):
    path, method = route.split("-")
    return {"path": path, "method": method}


def assert_close(actual, expected, tolerance):
    """Arrays, or pytrees of them, agree within `tolerance` times the largest expected entry."""
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(x) == np.shape(y)
        atol = tolerance * np.abs(y).max(initial=0)
        np.testing.assert_allclose(x, y, rtol=0, atol=atol, equal_nan=False)


@functools.cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0}
    older_emitters = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(older_emitters)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA lack the option.
        return options
    return options | older_emitters


def quick(function):
    """`jax.jit` with the cheapest compilation: for tests of logic, not of rounding."""
    return jax.jit(function, compiler_options=_quick_options())


def covering(*axes, strength=2):
    """A few rows of the grid, in which any `strength` axes take every combination of values."""
    missing = set()
    rows = {}
    for row in itertools.product(*axes):
        rows[row] = set(itertools.combinations(enumerate(row), strength))
        missing |= rows[row]
    chosen = []
    while missing:
        chosen.append(max(rows, key=lambda row: len(rows[row] & missing)))
        missing -= rows[chosen[-1]]
    return chosen


def cases(default, exhaustive=()):
    """Rows as test parameters, marked if they need the kernel or are only in `exhaustive`."""
    parameters = []
    for row in dict.fromkeys([*default, *exhaustive]):
        name = "-".join(getattr(x, "__name__", str(x)).replace(" ", "") for x in row)
        marks = [needs_native] if "native" in name else []
        marks += [] if row in default else [pytest.mark.exhaustive]
        parameters.append(pytest.param(*row, marks=marks, id=name))
    return parameters


def slope(function, point, direction):
    """A directional derivative by central differences of order 4, good to `SLOPE_TOLERANCE`."""
    h = eps(np.float64) ** 0.25
    values = [function(point + step * h * direction) for step in (-2, -1, 1, 2)]
    return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * h), *values)


SLOPE_TOLERANCE = eps(np.float64) ** 0.5


def pairing(x, y):
    """Re Σ xy over two pytrees: how JAX pairs a cotangent with a tangent."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return sum((u * v).sum().real for u, v in pairs)


def numerical_gradient(loss, point):
    """What `jax.grad` should return for a real loss."""
    gradient = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        for unit in (1, 1j) if np.iscomplexobj(point) else (1,):
            direction = np.zeros_like(point)
            direction[index] = unit
            gradient[index] += np.conj(unit) * slope(loss, point, direction)
    return gradient


def program_size(jaxpr):
    """The number of equations in a traced program, nested ones included."""
    nested = sum(map(program_size, jax.extend.core.subjaxprs(jaxpr)))
    return len(jaxpr.eqns) + nested


def run_python(code, timeout=600, **environment):
    """The output of a script in a new process, which can import the test modules."""
    script = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n{textwrap.dedent(code)}"
    )
    result = subprocess.run(
        [sys.executable, "-P", "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
