"""Time jaxheap beside jnp.linalg.qr, numpy.linalg.qr and, if installed, torch.linalg.qr.

Writes benchmark.md and img/speed.png. Run it with nothing else running. Much of its time goes into
compiling and checking, so `--two-dtypes` shortens it more than fewer `--rounds` do.
"""

import argparse
import os
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import compact
import jax
import matplotlib.pyplot as plt
import modes
import paths
import programs
import random_shapes
import solvers
import speed
import steps
import triangular
import updates
from harness import (
    DTYPES,
    TWO_DTYPES,
    Shape,
    Times,
    compare,
    figure,
    label,
    machine,
    markdown,
    timed,
)
from resources import resources

import jaxheap as jh

ODD = [(4099, 7, 5), (501, 23, 23), (3, 23, 23), (3, 333, 217), (1, 333, 217), (50, 30, 90)]
OPTIONS = [(16384, 4, 4), (4096, 8, 8), (256, 32, 32), (1, 400, 400), (1, 100000, 16)]
LARGE = [(40960, 8, 8), (640, 64, 64), (1, 1024, 1024), (1, 100000, 16)]


def plot(results: dict[Shape, list[Times]], path: Path) -> None:
    series = {
        "forward, over the fastest peer": lambda t: speed.fastest_peer(t) / t["jaxheap"],
        "gradient, over jnp.linalg.qr": lambda t: t["jnp grad"] / t["jaxheap grad"],
    }
    picture, axes = plt.subplots(figsize=(8, 5), layout="constrained")
    for offset, (name, ratio) in zip((-0.2, 0.2), series.items(), strict=True):
        means = [statistics.geometric_mean(map(ratio, row)) for row in results.values()]
        bars = axes.barh([i + offset for i in range(len(means))], means, 0.4, label=name)
        axes.bar_label(bars, [f"{figure(x)}×" for x in means], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(results)), map(label, results))
    axes.set(xlabel="times as fast (geometric mean over four dtypes)", ylabel="batch × m × n")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=110)


def apart(script: str, *arguments: str, **environment: str) -> str:
    """What another of the benchmarks prints, in a process of its own."""
    command = [sys.executable, str(Path(__file__).with_name(script)), *arguments]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def report(folder: Path, rounds: int, short: bool) -> Iterator[str]:
    def sizes(shapes: list[Shape]) -> list[Shape]:
        return [(9, 3, 2)] if short else shapes

    two = timed() != DTYPES
    fewer = f" After the first table, {' and '.join(timed())} stand for all four." * two
    flags = ["--short"] * short
    main = speed.time_shapes(sizes(speed.MAIN), rounds)
    plot(main, folder / "img" / "speed.png")
    options = f"--output docs --rounds {rounds}" + " --two-dtypes" * two
    yield f"""# Benchmark

Written by `python examples/benchmarks/run.py {options}`, with all
times of calls from one run, on {machine()}.
[Performance](performance.md) gives the method and explains the figures. A ratio is the geometric
mean over float32, float64, complex64 and complex128, with its range.{fewer}"""
    yield "## Speed\n\nHow many times as fast jaxheap is, with Q and R both formed."
    yield "![Speed-ups by shape](img/speed.png)"
    yield markdown(speed.speedups(main))
    yield "Odd sizes:"
    yield markdown(speed.speedups(main if short else speed.time_shapes(ODD, rounds, timed())))
    if jh.native_info().isa == "avx512":
        yield "With `JAXHEAP_NATIVE=avx2`, in a process of its own. The peers keep AVX-512."
        yield apart("speed.py", f"--rounds={rounds}", *flags, JAXHEAP_NATIVE="avx2")
    yield """## Whole programs

Each has the same source on both sides, and runs in double precision. JAX's side calls
`jnp.linalg.qr` and `jax.scipy.linalg.solve_triangular`. A free QR is one that does nothing."""
    more = rounds if short else 4 * rounds  # No mean over dtypes steadies these rows.
    yield programs.table(programs.programs(), more, short)
    yield "## One QR per step of a scan"
    yield compare(steps.rows(short), more)
    yield """## Random shapes

Speed over the faster of JAX and PyTorch, with Q and R both formed, on a seeded draw of batches,
shapes and dtypes. [Every case](#every-random-shape) is listed below."""
    summary, every_case = random_shapes.tables(random_shapes.cases(short), rounds)
    yield summary
    yield "## Options\n\nForward time over that of the default `qr`."
    yield markdown(speed.options(sizes(OPTIONS), rounds))
    for title, topic in [
        ("Other modes of use", modes),
        ("The paper's kinds and paths, and the complete Q", paths),
        ("Solvers and pivoting", solvers),
        ("Triangular solves", triangular),
        ("Updates", updates),
    ]:
        yield f"## {title}"
        yield compare(topic.rows(short), rounds)
    yield "Milliseconds in float32 as n grows, and the power of n that fits them:"
    yield updates.growth(short, rounds)
    yield "## MKL's compact QR"
    yield compare(compact.rows(short), rounds) if compact.library() else "MKL was not installed."
    yield "## Pure JAX\n\nWith `JAXHEAP_NATIVE=off`, in a process of its own."
    yield apart("pure.py", f"--rounds={rounds}", *flags, JAXHEAP_NATIVE="off")
    yield """## Compile time and memory

In float32, each in a fresh process, with `jnp.linalg.qr` in brackets. Memory is the growth of the
peak, inputs included, over the size of A, Q and R. The gradient's inputs alone count as 1."""
    yield markdown(resources(sizes(LARGE)))
    yield "[Peak memory](memory.md) compares the calls of this page one by one."
    yield """## Accuracy

The residual ‖A − QR‖₂ of kind "M" in complex128, as `examples/precision_table.py` prints it: the
median of 9 matrices of integers. The paper's figures are for one matrix."""
    precision = runpy.run_path(str(Path(__file__).parents[1] / "precision_table.py"))
    yield precision["table"](1 if short else 9)
    yield """## Times

Milliseconds per call. `copy` reads A and writes as many bytes as Q and R. `limit` is the larger of
that and the multiply-adds of a Householder QR at the rate of a large NumPy matrix product."""
    yield markdown(speed.milliseconds(main))
    yield "## Every random shape"
    yield every_case


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build"), help="folder to write in")
    parser.add_argument("--short", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each contestant")
    parser.add_argument("--two-dtypes", action="store_true", help="for all but the first table")
    arguments = parser.parse_args()
    if arguments.two_dtypes:
        os.environ[TWO_DTYPES] = "1"
    jax.config.update("jax_enable_x64", True)
    if not jh.native_info().available:
        raise SystemExit(f"The native kernel is unavailable because {jh.native_info().reason}.")
    parts, rounds = [], 1 if arguments.short else arguments.rounds
    start = time.perf_counter()
    for part in report(arguments.output, rounds, arguments.short):
        if part.startswith("#"):
            print(f"[{time.perf_counter() - start:.0f} s so far]", file=sys.stderr)
        print(part, end="\n\n", flush=True)
        parts.append(part)
    (arguments.output / "benchmark.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
