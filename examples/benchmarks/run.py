"""Time jaxheap beside jnp.linalg.qr, numpy.linalg.qr and, if installed, torch.linalg.qr.

Writes benchmark.md and img/speed.png. Run it with nothing else running; it takes some minutes.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import runpy
import statistics
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import speed
from harness import DTYPES, Shape, Times, figure, label, markdown
from resources import resources
from tqdm import tqdm

import jaxheap as jh

MAIN = [
    (16384, 4, 4),
    (4096, 8, 8),
    (1024, 16, 16),
    (256, 32, 32),
    (64, 64, 64),
    (1024, 256, 32),
    (1, 128, 128),
    (1, 400, 400),
    (1, 1024, 1024),
    (1, 100000, 16),
]
ODD = [(4099, 7, 5), (501, 23, 23), (3, 23, 23), (3, 333, 217), (1, 333, 217), (50, 30, 90)]
OPTIONS = [(16384, 4, 4), (4096, 8, 8), (256, 32, 32), (1, 400, 400), (1, 100000, 16)]
PURE = [(16384, 4, 4), (4096, 8, 8), (256, 32, 32), (1, 128, 128)]
LARGE = [(163840, 4, 4), (40960, 8, 8), (640, 64, 64), (10240, 256, 32), (1, 1024, 1024), MAIN[-1]]


def machine() -> str:
    name, cpuinfo = platform.machine(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            name = line.split(":")[1].strip()
    packages = [x for x in ("jax", "numpy", "torch") if importlib.util.find_spec(x)]
    versions = ", ".join(f"{x} {importlib.metadata.version(x)}" for x in packages)
    return f"{os.cpu_count()} cores ({name}), the `{jh.native_info().isa}` kernel, {versions}"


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


def report(folder: Path, rounds: int, short: bool) -> str:
    def sizes(shapes: list[Shape]) -> list[Shape]:
        return [(9, 3, 2)] if short else shapes

    def timed(shapes: list[Shape]) -> dict[Shape, list[Times]]:
        return {
            shape: [speed.time_qr(shape, dtype, rounds) for dtype in DTYPES]
            for shape in tqdm(sizes(shapes))
        }

    main = timed(MAIN)
    odd = main if short else timed(ODD)
    plot(main, folder / "img" / "speed.png")
    solvers = speed.solvers(*sizes([(4096, 16, 8)]), (9, 2, 2) if short else MAIN[0], rounds)
    sections = [
        "# Benchmark",
        f"Written by `python examples/benchmarks/run.py --output docs` in one run, "
        f"on {machine()}. "
        "[Performance](performance.md) gives the method and explains the figures. A ratio is the "
        "geometric mean over float32, float64, complex64 and complex128, with its range.",
        "## Speed",
        "How many times as fast jaxheap is, with Q and R both formed.",
        "![Speed-ups by shape](img/speed.png)",
        markdown(speed.speedups(main)),
        "Odd sizes:",
        markdown(speed.speedups(odd)),
        "## One QR per step of a scan",
        "The peer's time over jaxheap's.",
        markdown(speed.filter_loop(10 if short else 10000, rounds)),
        "## Solvers",
        "The peer's time over jaxheap's, with one right-hand side for each matrix.",
        *map(markdown, solvers),
        "## Options",
        "Forward time over that of the default `qr`.",
        markdown(speed.options(sizes(OPTIONS), rounds)),
        "## Pure JAX methods",
        "Forward time over that of `jnp.linalg.qr`: above 1 is slower.",
        markdown(speed.pure_jax(sizes(PURE), rounds)),
        "## Compile time and memory",
        "In float32, with `jnp.linalg.qr` in brackets. Memory is the growth of the process's peak, "
        "inputs included, over the size of A, Q and R. The gradient's inputs alone count as 1.",
        markdown(resources(sizes(LARGE))),
        "## Accuracy",
        'The residual ‖A − QR‖₂ of kind "M" in complex128, as `examples/precision_table.py` prints '
        "it: the median of 9 matrices of integers. The paper's figures are for one matrix.",
        runpy.run_path(str(Path(__file__).parents[1] / "precision_table.py"))["table"](
            1 if short else 9
        ),
        "## Times",
        "Milliseconds per call. `copy` reads A and writes as many bytes as Q and R. `limit` is the "
        "larger of that and the multiply-adds of a Householder QR at the rate of a large NumPy "
        "matrix product.",
        markdown(speed.milliseconds(main)),
    ]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build"), help="folder to write in")
    parser.add_argument("--short", action="store_true", help="tiny sizes, to try the script")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if not jh.native_info().available:
        raise SystemExit(f"The native kernel is unavailable because {jh.native_info().reason}.")
    text = report(arguments.output, 1 if arguments.short else 5, arguments.short)
    (arguments.output / "benchmark.md").write_text(text, encoding="utf-8")
    print(text)
