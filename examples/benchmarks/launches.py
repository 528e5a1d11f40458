"""The number of operations in programs that XLA compiles for an H100. It needs no GPU.

    python examples/benchmarks/launches.py [WORD ...]

It prints a table, of the rows that contain one of the words if any are given, and fails if a count
exceeds its limit. docs/accelerators.md says what to install. Nothing is run, so nothing is timed
but the compiler.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxheap as jh

# XLA's GpuTargetConfigProto, with the figures of an H100 SXM.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
}
TARGET = (
    f"gpu_device_info {{{' '.join(f'{key}: {value}' for key, value in DEVICE.items())}}} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info {major: 9 minor: 10}"
)
# These only name memory, and launch nothing.
BOOKKEEPING = ("bitcast", "constant", "get-tuple-element", "parameter", "tuple")
Shape = tuple[int, ...]


class Row(NamedTuple):
    name: str
    function: Callable[..., Any]
    shapes: Sequence[Shape]
    limit: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name}, {' × '.join(map(str, self.shapes[0]))}"


def gradient(a: jax.Array, *targets: jax.Array, **options: Any) -> jax.Array:
    """That of the squared distance of Q and R from their targets."""

    def loss(a: jax.Array) -> Any:
        pairs = zip(jh.qr(a, **options), targets, strict=True)
        return sum(jnp.sum((x - target) ** 2) for x, target in pairs)

    return jax.grad(loss)(a)


LARGE = (1, 1024, 1024)
ROWS = [
    Row("`qr`", jh.qr, [(4096, 4, 4)], 30),
    Row("`qr`", jh.qr, [(4096, 8, 8)], 55),
    Row("`qr`", jh.qr, [(4096, 16, 16)], 105),
    Row("`qr`", jh.qr, [(10000, 256, 32)], 600),
    Row("`qr`", jh.qr, [(1, 128, 128)], 1100),
    Row("gradient of `qr`", gradient, [(4096, 8, 8)] * 3, 90),
    Row("`lstsq`", jh.lstsq, [(4096, 24, 6), (4096, 24, 1)], 80),
    Row('`qr`, `"householder"`', partial(jh.qr, method="householder"), [LARGE], 12),
    Row('gradient, `"householder"`', partial(gradient, method="householder"), [LARGE] * 3, 50),
    Row("`qr`", jh.qr, [LARGE]),
    Row("`qr`", jh.qr, [(1, 100_000, 16)]),
    Row("`jnp.linalg.qr`", jnp.linalg.qr, [(4096, 8, 8)]),
]


@cache
def h100() -> jax.sharding.Sharding:
    jax.devices()  # Finds the plugins.
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=TARGET)
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function: Callable[..., Any], shapes: Sequence[Shape], dtype: str = "float32") -> str:
    """The optimised HLO. Autotuning would need the device."""
    arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=h100()) for shape in shapes]
    lowered = jax.jit(function).lower(*arguments)
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text() or ""


def operations(hlo: str) -> int:
    """How many a run executes: a loop's for every trip, and a conditional's longest branch."""
    computations = dict(re.findall(r"^((?:ENTRY )?%\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))

    def costs(text: str) -> Iterator[int]:
        for opcode, rest in re.findall(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z-]+)\((.*)", text, re.M):
            names = re.findall(r"%[\w.-]+", rest)
            called = [sum(costs(computations[x])) for x in names if x in computations]
            if opcode == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                if trips is None:
                    raise ValueError(f"a loop has an unknown number of trips: {rest}")
                yield int(trips[1]) * sum(called)
            elif opcode == "conditional":
                yield 1 + max(called)
            else:
                yield sum(called) if opcode == "call" else opcode not in BOOKKEEPING

    (entry,) = (text for name, text in computations.items() if name.startswith("ENTRY"))
    return sum(costs(entry))


def main(words: Sequence[str]) -> None:
    rows = [row for row in ROWS if not words or any(word in row.label for word in words)]
    if not rows:
        raise SystemExit(f"no row contains one of {words}")
    print(
        "| float32, for an H100 | operations | limit | CPU seconds to compile |\n|---|---|---|---|"
    )
    missed = []
    for row in rows:
        start = sum(os.times()[:4])
        count = operations(compiled(row.function, row.shapes))
        seconds = sum(os.times()[:4]) - start  # With ptxas, which is another process.
        limit = "" if row.limit is None else f"{row.limit:,}"
        print(f"| {row.label} | {count:,} | {limit} | {seconds:.1f} |", flush=True)
        if row.limit is not None and not 0 < count <= row.limit:
            missed.append(row.label)
    if missed:
        raise SystemExit(f"over the limit: {'; '.join(missed)}")


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    warnings.filterwarnings("ignore", "jaxheap's method='auto' takes thousands")
    main(sys.argv[1:])
