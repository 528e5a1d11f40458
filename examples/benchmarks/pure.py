"""The engines in pure JAX against jnp.linalg.qr, on JAX's default device.

    python examples/benchmarks/pure.py

On CPU it switches the kernel off, as JAXHEAP_NATIVE=off does. On a GPU or TPU there is no kernel.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

if __name__ == "__main__":
    os.environ["JAXHEAP_NATIVE"] = "off"  # It is read when jaxheap is imported.
    warnings.filterwarnings("ignore", "jaxheap is running in pure JAX")

import harness
import jax
import jax.numpy as jnp
import numpy as np

import jaxheap as jh

SHAPES = [(16384, 4, 4), (4096, 8, 8), (1024, 16, 16), (64, 64, 64), (1, 512, 512), (1, 20000, 32)]
GRADIENT_SHAPE = (4096, 8, 8)
Calls = Sequence[Callable[[], object]]


def forward(shape: harness.Shape, dtype: str) -> Calls:
    a = harness.gaussian(shape, dtype)
    calls = [harness.jitted(qr, a) for qr in (jh.qr, jnp.linalg.qr)]
    for name, call in zip(("jaxheap", "jnp.linalg.qr"), calls, strict=True):
        harness.require_qr(name, a, call())
    return calls


def gradient(shape: harness.Shape, dtype: str) -> Calls:
    # Well conditioned, so that two right gradients agree closely.
    a = harness.gaussian(shape, dtype) + 2 * shape[1] * np.eye(*shape[1:], dtype=dtype)
    arrays = a, harness.gaussian(shape, dtype, 1), harness.gaussian(shape, dtype, 2)
    ours, theirs, positive = (
        harness.jitted(harness.gradient_of(qr), *arrays)
        for qr in (jh.qr, jnp.linalg.qr, harness.positive_lapack_qr)
    )
    with jax.default_matmul_precision("highest"):
        expected = np.asarray(positive())
    harness.require_close("jaxheap's gradient", ours(), expected, 100 * float(np.finfo(dtype).eps))
    return ours, theirs


def rows(short: bool) -> Iterable[harness.Row]:
    platform = jax.default_backend()
    if platform == "cpu" and jh.native_info().available:
        raise SystemExit("these rows are for pure JAX: set JAXHEAP_NATIVE=off")
    # A TPU has no double precision in hardware.
    dtypes = ("float32", "complex64") if platform == "tpu" else harness.DTYPES
    row = partial(harness.Row, peer="`jnp.linalg.qr`", dtypes=dtypes[:1] if short else dtypes)
    for shape in [(16, 3, 3)] if short else SHAPES:
        yield row(harness.label(shape), calls=partial(forward, shape))
    shape = (16, 3, 3) if short else GRADIENT_SHAPE
    yield row(f"gradient, {harness.label(shape)}", calls=partial(gradient, shape))


if __name__ == "__main__":
    harness.run_alone(rows)
