"""One QR per step of a scan, where no dispatch from Python hides the time of a small matrix."""

from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp
from harness import Row, gaussian, jitted, label, require_qr, run_alone
from jax import lax

import jaxheap as jh

CASES = [
    ((6, 6), "float64"),
    ((12, 12), "float64"),
    ((32, 32), "float64"),
    ((80, 40), "float64"),
    ((784, 10), "float32"),
    ((536, 6), "complex128"),
]
ENTRIES = 2**17  # in all the steps together, so that they stay in cache


def _scans(shape: tuple[int, ...], dtype: str) -> list[Callable[[], object]]:
    a = gaussian(shape, dtype)
    calls = [jitted(partial(lax.map, qr), a) for qr in (jh.qr, jnp.linalg.qr)]
    for name, call in zip(("jaxheap", "jnp.linalg.qr"), calls, strict=True):
        require_qr(name, a, call())
    return calls


def rows(short: bool) -> Iterator[Row]:
    for (m, n), dtype in CASES:
        steps = 3 if short else ENTRIES // (m * n)
        work = f"{steps} steps of {label((m, n))}, {dtype}"
        yield Row(work, "`jnp.linalg.qr`", partial(_scans, (steps, m, n)), [dtype])


if __name__ == "__main__":
    run_alone(rows)
