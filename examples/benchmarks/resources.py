"""The sections of run.py on compile time and peak memory. Each figure has a fresh process."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from harness import Shape, Table, figure, gradient_of, label

import jaxheap as jh

LIBRARIES = {"jaxheap": jh.qr, "jnp": jnp.linalg.qr}


def _peak_bytes() -> int:
    """The peak resident size. Linux's ru_maxrss would start at the parent process's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def _measure(library: str, gradient: bool, shape: Shape) -> tuple[float, float]:
    """Seconds to trace and compile, and peak memory over the size of A, Q and R, in float32."""
    (batch, m, n), k = shape, min(shape[1:])
    shapes = [shape, (batch, m, k), (batch, k, n)]
    qr = LIBRARIES[library]
    jnp.linalg.cholesky(jnp.eye(2)).block_until_ready()  # Start XLA and load LAPACK.
    start = time.perf_counter()
    specs = [jax.ShapeDtypeStruct(x, jnp.float32) for x in shapes[: 3 if gradient else 1]]
    compiled = jax.jit(gradient_of(qr) if gradient else qr).lower(*specs).compile()
    seconds = time.perf_counter() - start

    def fill() -> list[jax.Array]:  # in one fused pass, which needs no memory of its own
        return [jnp.sin(jnp.arange(x.size, dtype=x.dtype) ** 2).reshape(x.shape) for x in specs]

    make_inputs = jax.jit(fill).lower().compile()
    before = _peak_bytes()
    jax.block_until_ready(compiled(*jax.block_until_ready(make_inputs())))
    return seconds, (_peak_bytes() - before) / (4 * batch * (m * n + m * k + k * n))


def resources(shapes: Sequence[Shape]) -> Table:
    header = ["compile with gradient, s", "memory, forward", "memory, gradient"]
    table = [["batch × m × n", *header]]
    for shape in shapes:
        columns = []
        for library in LIBRARIES:
            command = [sys.executable, __file__, library, json.dumps(shape)]
            _, forward = json.loads(subprocess.check_output([*command, "forward"]))
            seconds, backward = json.loads(subprocess.check_output([*command, "gradient"]))
            columns.append(map(figure, (seconds, forward, backward)))
        table.append([label(shape), *(f"{x} ({peer})" for x, peer in zip(*columns, strict=True))])
    return table


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], sys.argv[3] == "gradient", json.loads(sys.argv[2]))))
