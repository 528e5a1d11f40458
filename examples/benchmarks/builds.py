"""Compare builds of jaxheap, or settings of its process, on the shapes of the main table.

Each side is a folder from `pip install --no-deps --target FOLDER .`, after any variables that it
is to run under, as in "JAXHEAP_NATIVE=avx2 gcc". The sides take turns, each in its own process.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

Work = tuple[str, tuple[int, int, int], str]  # "forward" or "gradient", the shape and the dtype

# JAX and jaxheap are imported late: a side's process must first choose its build and its cores.
_call: Callable[[], object]


def _enter(folder: Path, one_core: bool) -> None:
    if one_core:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    sys.path.insert(0, str(folder))
    import jax

    import jaxheap as jh

    jax.config.update("jax_enable_x64", True)
    if not (Path(jh.__file__).is_relative_to(folder) and jh.native_info().available):
        raise RuntimeError(f"{folder} holds no jaxheap with a kernel: {jh.native_info()}")


def _prepare(work: Work) -> None:
    from harness import gaussian, gradient_of, jitted, require_qr

    import jaxheap as jh

    global _call
    kind, shape, dtype = work
    (batch, m, n), a = shape, gaussian(shape, dtype)
    _call = jitted(jh.qr, a)
    require_qr("jaxheap", a, _call())
    if kind == "gradient":
        _call = jitted(gradient_of(jh.qr), a, a[:, ::-1], gaussian((batch, min(m, n), n), dtype))
        _call()


def _turn(one_core: bool) -> float:
    """The median time of the calls that fit in 20 ms, or of one call."""
    clock = time.process_time if one_core else time.perf_counter
    times: list[float] = []
    while sum(times) < 0.02:
        start = clock()
        _call()
        times.append(clock() - start)
    return statistics.median(times)


def _start(side: str, one_core: bool) -> ProcessPoolExecutor:
    *variables, folder = side.split()
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    own = os.environ.copy()
    os.environ.update(variable.split("=", 1) for variable in variables)
    entered = process.submit(_enter, Path(folder).resolve(), one_core)
    os.environ.clear()
    os.environ.update(own)
    entered.result()
    return process


def _speeds(
    processes: Sequence[ProcessPoolExecutor], work: Work, rounds: int, one_core: bool
) -> list[float]:
    """The speed of each later side over the first's."""
    for process in processes:
        process.submit(_prepare, work).result()
    times = [[x.submit(_turn, one_core).result() for x in processes] for _ in range(rounds)]
    return [statistics.median(x[0] / x[side] for x in times) for side in range(1, len(processes))]


def main() -> None:
    from harness import DTYPES, label, markdown, spread
    from speed import MAIN

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="+", help="the first is what the others are measured by")
    parser.add_argument("--words", default="", help="run only the rows that contain these")
    parser.add_argument("--dtypes", nargs="+", default=DTYPES, choices=DTYPES)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--one-core", action="store_true", help="take CPU time on one core, for a busy machine"
    )
    arguments = parser.parse_args()
    processes = [_start(side, arguments.one_core) for side in arguments.sides]
    table = [["work", *(f"speed of `{side}`" for side in arguments.sides[1:])]]
    for kind in ("forward", "gradient"):
        for shape in MAIN:
            if arguments.words in (name := f"{kind}, {label(shape)}"):
                speeds = [
                    _speeds(processes, (kind, shape, x), arguments.rounds, arguments.one_core)
                    for x in arguments.dtypes
                ]
                table.append([name, *map(spread, zip(*speeds, strict=True))])
    print(markdown(table))


if __name__ == "__main__":
    main()
