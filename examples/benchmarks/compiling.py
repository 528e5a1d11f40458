"""Seconds to trace and compile the gradient, in float32."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from harness import Shape, Table, figure, gradient_of, label

import jaxheap as jh


def _seconds(qr: Callable[..., Any], shape: Shape) -> str:
    (batch, m, n), k = shape, min(shape[1:])
    specs = [jax.ShapeDtypeStruct(x, jnp.float32) for x in (shape, (batch, m, k), (batch, k, n))]
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(gradient_of(qr)).lower(*specs).compile()
    return figure(time.perf_counter() - start)


def compile_times(shapes: Sequence[Shape]) -> Table:
    rows = [[label(x), _seconds(jh.qr, x), _seconds(jnp.linalg.qr, x)] for x in shapes]
    return [["batch × m × n", "jaxheap", "`jnp.linalg.qr`"], *rows]
