"""Record what users of the installed jaxheap may have stored, for test_released_formats.py.

Run it on a release, from outside any other checkout, once with the kernel and once with
JAXHEAP_NATIVE=off. It writes into the folder that its argument names.
"""

import pickle
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from flax import nnx

import jaxheap as jh
from jaxheap.nn.flax import Unitary as FlaxUnitary

A = np.float32([[3, 2, 1], [4, 11, 0], [0, 1, 5], [1, 1, 1]])
LOW_RANK = np.float32([[1, 2, 3], [1, 0, 1], [1, 2, 3], [0, 5, 5]])
COMPLEX = np.complex64(A + 1j * A[::-1])


def factorizations():
    """Each matrix with its factorisation."""
    plain = A, A.T, A[:3], np.stack([COMPLEX, 2 * COMPLEX[::-1]]), A.astype(np.float16)
    return [(a, jh.factorize(a)) for a in plain] + [
        (a, jh.factorize(a, pivoting=True)) for a in (A, LOW_RANK, LOW_RANK.T, COMPLEX)
    ]


def layers():
    """Each layer with its weight and its leaves."""
    made = [
        jh.nn.Unitary.init(jax.random.key(seed), *size, dtype=dtype, parametrization=name)
        for name in ("qr", "angles")
        for seed, size in enumerate([(3,), (3,), (3,), (2, 4)])
        for dtype in (np.float32, np.complex64)
    ]
    return [(x, np.asarray(x.matrix()), jax.device_get(jax.tree.leaves(x))) for x in made]


def exported(function, *arguments, handlers=(), vjp_order=0):
    checks = [jax.export.DisabledSafetyCheck.custom_call(name) for name in handlers]
    program = jax.export.export(jax.jit(function), disabled_checks=checks)(*arguments)
    return bytes(program.serialize(vjp_order))


def programs():
    return {
        "qr": exported(jh.qr, A, vjp_order=1),
        "pivoted_qr": exported(partial(jh.qr, pivoting=True), A),
        "factorize": exported(partial(jh.factorize, pivoting=True), A),
        "solve": exported(lambda f, b: f.solve(b), jh.factorize(A), A[:, 0]),
        "pivoted_solve": exported(lambda f, b: f.solve(b), jh.factorize(A, pivoting=True), A[:, 0]),
    }


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or programs would hold file paths
    native = jh.native_info().available
    stored = {"factorizations": factorizations(), "programs": programs()}
    if native:
        module = FlaxUnitary(3, rngs=nnx.Rngs(1))
        pivoted_qr = partial(jh.qr, pivoting=True, method="native")
        stored |= {
            "layers": layers(),
            "flax": (pickle.dumps(module), np.asarray(module.matrix())),
            "results": [jh.qr(A), jh.ql(A), jh.qr(A, pivoting=True), jh.native_info()],
            "kernel_program": exported(pivoted_qr, A, handlers=["jaxheap_pivoted_qr"]),
        }
    name = "with_kernel.pickle" if native else "without_kernel.pickle"
    Path(sys.argv[1], name).write_bytes(pickle.dumps(stored))
