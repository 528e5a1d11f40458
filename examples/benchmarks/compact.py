"""Mode "r" beside MKL's compact batched QR, which also puts one matrix in each SIMD lane.

It needs `pip install mkl`. MKL's time includes packing and unpacking, on as many threads as there
are cores. The fastest of its layouts, vector widths and chunk sizes counts.
"""

import ctypes
import functools
import importlib.metadata
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from harness import Row, Shape, gaussian, jitted, label, require_close, run_alone
from timing import interleave

import jaxheap as jh

SHAPES = [(16384, 4, 4), (4096, 8, 8), (1024, 16, 16), (256, 32, 32), (64, 64, 64)]
LETTERS = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}
ROW_MAJOR, COLUMN_MAJOR, SSE, AVX = 101, 102, 181, 182
THREADS = os.cpu_count() or 1
POOL = ThreadPoolExecutor(max(THREADS - 1, 1))


@functools.cache
def library() -> Any:
    """MKL, or None if it is not installed."""
    try:
        files = importlib.metadata.files("mkl") or []
    except importlib.metadata.PackageNotFoundError:
        return None
    os.environ["MKL_THREADING_LAYER"] = "SEQUENTIAL"  # The threads are ours.
    return ctypes.CDLL(str(next(x for x in files if x.name.startswith("libmkl_rt")).locate()))


def _aligned(size: int) -> tuple[np.ndarray, ctypes.c_void_p]:
    memory = np.zeros(size + 64, np.uint8)
    return memory, ctypes.c_void_p(memory.ctypes.data + -memory.ctypes.data % 64)


def _worker(
    a: np.ndarray, r: np.ndarray, layout: int, width: int, chunks: int
) -> Callable[[], None]:
    """Takes square matrices from `a` to `r`, a chunk at a time."""
    n, parts = a.shape[-1], np.array_split(np.arange(len(a)), min(chunks, len(a)))
    pack, factor, unpack = (
        library()[f"mkl_{LETTERS[a.dtype.name]}{name}_compact"]
        for name in ("gepack", "geqrf", "geunpack")
    )
    sizes = (len(parts[0]) + 16) * a[0].nbytes, (len(parts[0]) + 16) * a[0, 0].nbytes, 2**20
    buffers, info = [_aligned(size) for size in sizes], ctypes.pointer(ctypes.c_int())

    def pointers(x: np.ndarray, part: np.ndarray) -> Any:
        return (ctypes.c_void_p * len(part))(*(x[i].ctypes.data for i in part))

    jobs = [(pointers(a, part), pointers(r, part), len(part)) for part in parts]

    def run() -> None:
        packed, tau, work = (pointer for _, pointer in buffers)
        for source, target, count in jobs:
            pack(layout, n, n, source, n, packed, n, width, count)
            factor(layout, n, n, packed, n, tau, work, sizes[2] // a.itemsize, info, width, count)
            unpack(layout, n, n, target, n, packed, n, width, count)

    return run


def _version(a: np.ndarray, layout: int, width: int, chunks: int) -> Callable[[], np.ndarray]:
    stored = a if layout == ROW_MAJOR else a.mT.copy()  # at no cost to MKL
    r = np.zeros_like(a)
    shares = zip(np.array_split(stored, THREADS), np.array_split(r, THREADS), strict=True)
    own, *others = (_worker(*share, layout, width, chunks) for share in shares if len(share[0]))

    def run() -> np.ndarray:
        futures = [POOL.submit(worker) for worker in others]
        own()
        for future in futures:
            future.result()
        return r if stored is a else r.mT

    return run


def _calls(shape: Shape, dtype: str) -> list[Callable[[], Any]]:
    a = gaussian(shape, dtype)
    widths = {
        library().mkl_get_format_compact(),
        SSE if jh.native_info().isa == "baseline" else AVX,
    }
    options = itertools.product((ROW_MAJOR, COLUMN_MAJOR), widths, (1, 4))
    versions = {option: _version(a, *option) for option in options}
    times = interleave(versions, 2, 0.005)
    calls = [jitted(functools.partial(jh.qr, mode="r"), a), versions[min(times, key=times.get)]]
    for name, call in zip(("jaxheap", "MKL"), calls, strict=True):
        r = np.triu(call())
        require_close(name, r.conj().mT @ r, a.conj().mT @ a, 30 * np.finfo(dtype).eps)
    return calls


def rows(short: bool) -> Iterator[Row]:
    for shape in ([(9, 3, 3)] if short else SHAPES) if library() else ():
        yield Row(
            f'mode "r", {label(shape)}', "`mkl_?geqrf_compact`", functools.partial(_calls, shape)
        )


if __name__ == "__main__":
    run_alone(rows)
