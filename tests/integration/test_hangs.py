"""No program waits for ever on XLA's thread pool, on one core or on two.

A batched LAPACK call queues work on that pool and waits for it, so two of them can fill it.
"""

import itertools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import cases, gaussian, run_python

import jaxheap as jh


def gradient(**options):
    return jax.grad(lambda a: sum((x**3).sum() for x in jh.qr(a, **options)))


def twice(function):
    return lambda a, b: (function(a, b), function(b, a))


PROGRAMS = {
    "jvp": (4096, lambda a, b: jax.jvp(jh.qr, (a,), (b,))),
    "hessian_products": (8192, twice(lambda a, b: jax.jvp(gradient(), (a,), (b,)))),
    "analytic_gradients": (8192, twice(lambda a, _: gradient(method="analytic")(a))),
    "solver_gradients": (
        8192,
        twice(jax.grad(lambda a, b: jh.solve(a, b, method="analytic").sum())),
    ),
    "scan_gradients": (8192, twice(lambda a, _: gradient(method="scan")(a))),
    "tree_jvp": (
        4096,
        twice(lambda a, b: jax.jvp(lambda a: jh.qr(a, path="tree"), (a,), (b,))),
    ),
    "triangular_gradients": (
        8192,
        twice(jax.grad(lambda a, b: jh.solve_triangular(a, b, lower=True).sum())),
    ),
    "householder": (2048, twice(lambda a, _: gradient(method="householder")(a))),
    "householder_complete": (
        2048,
        twice(lambda a, _: gradient(mode="complete", method="householder")(a[..., :6])),
    ),
    "householder_solver": (
        2048,
        twice(jax.grad(lambda a, b: jh.solve(a, b, method="householder").sum())),
    ),
}


def run(name):
    batch, function = PROGRAMS[name]
    compiled = jax.jit(function)
    a, b = gaussian((2, batch, 8, 8), np.float32) + 9 * np.eye(8, dtype=np.float32)
    for _ in range(40):  # A deadlock is a race, which one call may win.
        results = jax.block_until_ready(compiled(a, b))
    # Even if every race was won: LAPACK runs only when it is named, and then on single matrices.
    calls = re.findall(r"@lapack.* : \(tensor<([\dx]+)xf32>", compiled.lower(a, b).as_text())
    assert {shape.count("x") for shape in calls} == ({1} if "householder" in name else set())
    print(all(np.isfinite(x).all() for x in jax.tree.leaves(results)))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.parametrize(
    ("name", "cores", "kernel"),
    cases(
        [("jvp", 2, ""), ("householder", 2, "")],
        [
            ("analytic_gradients", 2, ""),
            *itertools.product(PROGRAMS, [1, 2], ["", "baseline", "off"]),
        ],
    ),
)
def test_program_returns(name, cores, kernel):
    code = f"""
        import os
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
        from integration import test_hangs
        test_hangs.run({name!r})
    """
    environment = {"JAXHEAP_NATIVE": kernel} if kernel else {}
    assert run_python(code, timeout=120, **environment) == "True\n"


def everything(a, b, method):
    q, r = jh.qr(a, "complete", kind="G", method=method)
    f = jh.factorize(a, method=method)
    solutions = (
        jh.lstsq(a, b, method=method),
        jh.lstsq(a.mT, b[:, :2], pivoting=True, damping=0.5, method=method),
        f.solve(b),
        f.apply_qh(b),
    )
    updates = jh.qr_update(q, r, b, a[:, :1].mT), jh.r_downdate(f.r, a[:, :1] / 2)
    return q, r, jh.qr(a, pivoting=True, method=method)[:2], solutions, updates


@pytest.mark.parametrize("method", cases([("auto",)], [("analytic",), ("scan",)]))
def test_no_derivative_calls_lapack(method):
    def loss(a, b):
        return sum(jnp.abs(x).sum() for x in jax.tree.leaves(everything(a, b, method)))

    a, b = gaussian((9, 3, 2), np.complex64), gaussian((9, 3, 1), np.complex64)
    text = jax.jit(lambda a: jax.jvp(lambda a: jax.grad(loss)(a, b), (a,), (a,))).lower(a).as_text()
    assert "triangular_solve" not in text
    assert {x for x in re.findall(r"custom_call @(\w+)", text) if "jaxheap" not in x} == set()
