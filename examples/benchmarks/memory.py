"""Print the page on the peak memory of each call beside its peer's. Needs Linux and glibc."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import modes
import paths
import solvers
import speed
from harness import (
    Row,
    Shape,
    command_line,
    gaussian,
    gradient_of,
    jitted,
    label,
    machine,
    markdown,
)

import jaxheap as jh
from jaxheap._core.library import release_scratch

# With these, glibc maps each block afresh and keeps none, so no call can hide in memory that an
# earlier one has freed.
UNCACHED = {"MALLOC_MMAP_THRESHOLD_": "8192", "MALLOC_TRIM_THRESHOLD_": "0", "MALLOC_TOP_PAD_": "0"}
INTRODUCTION = """# Peak memory

Printed by `python examples/benchmarks/memory.py`, on {}.

A peak is the growth of the resident size during one call, with nothing kept from earlier ones by
glibc or [by the kernel](performance.md#page-faults): results, XLA's temporaries and the kernel's
scratch. It leaves out the inputs, and the buffers that LAPACK keeps between calls. Linux counts it
to within about 0.3 MB. The peer's is in brackets. In forward mode on a batch the peer takes 16
matrices at a time, which spares it most temporaries.
"""


def _bytes(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def peak(call: Callable[[], object]) -> int:
    """The largest of three calls, after one that loads whatever stays loaded."""
    peaks = []
    for _ in range(4):
        time.sleep(0.02)  # XLA frees the last call's temporaries after it has returned.
        release_scratch()
        Path("/proc/self/clear_refs").write_text("5")  # resets VmHWM
        before = _bytes("VmRSS")
        result = call()
        peaks.append(_bytes("VmHWM") - before)
        del result
    return max(peaks[1:])


def _default(work: str, shape: Shape, dtype: str) -> Sequence[Callable[[], object]]:
    (batch, m, n), k = shape, min(shape[1:])
    a, sides = gaussian(shape, dtype), (jh.qr, jnp.linalg.qr)
    if work == "gradient":
        targets = gaussian((batch, m, k), dtype, 1), gaussian((batch, k, n), dtype, 2)
        return [jitted(gradient_of(qr), a, *targets) for qr in sides]
    return [jitted(partial(qr, mode="reduced" if work == "forward" else "r"), a) for qr in sides]


def rows(short: bool) -> Iterator[Row]:
    for work in ("forward", "gradient", 'mode "r"'):
        for shape in [(9, 3, 2)] if short else speed.MAIN:
            yield Row(f"{work}, {label(shape)}", "`jnp.linalg.qr`", partial(_default, work, shape))
    for topic in () if short else (modes, paths, solvers):
        yield from topic.rows(short)
    shape = (1, 3, 3) if short else (1, 512, 512)
    calls = partial(solvers.solutions, [jh.solve, solvers.by_qr], shape)
    yield Row(f"`solve`, {label(shape)}", "`jnp.linalg.qr` and a triangular solve", calls)


def table(chosen: Iterable[Row]) -> str:
    lines = [["work", "peer", "MB, narrowest dtype", "MB, widest dtype"]]
    for row in chosen:
        lines.append([row.work, row.peer])
        for dtype in (row.dtypes[0], row.dtypes[-1]):
            ours, *peers = map(peak, row.calls(dtype))
            lines[-1].append(f"{ours / 1e6:.1f} ({min(peers) / 1e6:.1f})")
    return markdown(lines)


if __name__ == "__main__":
    arguments = command_line()
    if not UNCACHED.items() <= os.environ.items():
        raise SystemExit(subprocess.call([sys.executable, *sys.argv], env=os.environ | UNCACHED))
    print(INTRODUCTION.format(machine()))
    print(table(row for row in rows(arguments.short) if arguments.words in row.work))
