"""What the benchmarks have in common: inputs, checks of results, and tables of ratios."""

import argparse
import functools
import importlib.metadata
import importlib.util
import os
import platform
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import interleave

import jaxheap as jh

Shape = tuple[int, int, int]
Times = dict[str, float]
Table = list[list[str]]

DTYPES = ("float32", "float64", "complex64", "complex128")
# Set by `run.py --two-dtypes`, in the environment so that the processes it starts see it.
TWO_DTYPES = "JAXHEAP_BENCHMARK_TWO_DTYPES"


def timed(dtypes: Sequence[str] = DTYPES) -> Sequence[str]:
    """The dtypes. A shorter run takes two for all four: of both precisions, real and complex."""
    return DTYPES[1:3] if os.environ.get(TWO_DTYPES) and tuple(dtypes) == DTYPES else dtypes


def machine() -> str:
    name, cpuinfo = platform.machine(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            name = line.split(":")[1].strip()
    packages = [x for x in ("jax", "numpy", "torch") if importlib.util.find_spec(x)]
    versions = ", ".join(f"{x} {importlib.metadata.version(x)}" for x in packages)
    return f"{os.cpu_count()} cores ({name}), the `{jh.native_info().isa}` kernel, {versions}"


def gaussian(shape: Sequence[int], dtype: str, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if "complex" in dtype else x).astype(dtype)


def label(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def figure(x: float) -> str:
    """Two or three significant digits."""
    return (
        f"{x:.0f}" if x >= 30 else f"{x:.1f}" if x >= 3 else f"{x:.2f}" if x >= 0.1 else f"{x:.2g}"
    )


def spread(ratios: Iterable[float]) -> str:
    """The geometric mean over the dtypes, and the range."""
    ratios = list(ratios)
    mean = statistics.geometric_mean(ratios)
    return f"**{figure(mean)}** ({figure(min(ratios))}–{figure(max(ratios))})"


def jitted(function: Callable[..., Any], *arrays: np.ndarray) -> Callable[[], Any]:
    compiled, inputs = jax.jit(function), [jnp.asarray(x) for x in arrays]
    return lambda: jax.block_until_ready(compiled(*inputs))


def require_close(name: str, found: Any, expected: Any, tolerance: float) -> None:
    """Compare each matrix of a batch in the Frobenius norm."""
    norm = functools.partial(np.linalg.norm, axis=(-2, -1))
    error = np.max(norm(np.asarray(found) - expected) / norm(expected))
    if not error <= tolerance:
        raise SystemExit(f"{name} is wrong: relative error {error:.2g}, allowed {tolerance:.2g}")


def require_qr(name: str, a: np.ndarray, factors: Sequence[Any]) -> None:
    q, r = map(np.asarray, factors)
    tolerance = 30 * a.shape[-2] ** 0.5 * np.finfo(a.dtype).eps
    require_close(name, q @ np.triu(r), a, tolerance)
    require_close(name, q.conj().mT @ q, np.eye(q.shape[-1], dtype=a.dtype), tolerance)


def gradient_of(qr: Callable[..., Any]) -> Callable[..., Any]:
    """The gradient of the squared distance of both factors from given targets."""

    def loss(a: jax.Array, *targets: jax.Array) -> jax.Array:
        errors = [x - target for x, target in zip(qr(a), targets, strict=True)]
        return sum((e * e.conj()).real.sum() for e in errors)

    return jax.grad(loss)


def in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on 16 matrices at a time. In forward mode on a whole batch, the triangular solves
    in the derivative of `jnp.linalg.qr` can deadlock."""
    return lambda *arrays: jax.lax.map(lambda xs: function(*xs), arrays, batch_size=16)


def positive_lapack_qr(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    q, r = jnp.linalg.qr(a)
    signs = jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1).real)
    return q * signs[..., None, :], r * signs[..., None]


def markdown(table: Table) -> str:
    header, *rows = ("| " + " | ".join(row) + " |" for row in table)
    return "\n".join([header, "|---" * len(table[0]) + "|", *rows])


class Row(NamedTuple):
    """One comparison. `calls(dtype)` checks results, and returns blocking calls: ours first, and
    then the versions of the peer, of which the fastest counts."""

    work: str
    peer: str
    calls: Callable[[str], Sequence[Callable[[], object]]]
    dtypes: Sequence[str] = DTYPES


def compare(rows: Iterable[Row], rounds: int) -> str:
    """A Markdown table of the peer's time over ours."""
    table = [["work", "peer", "speed over the peer", "jaxheap's ms, by dtype"]]
    for row in rows:
        runs = [dict(enumerate(row.calls(dtype))) for dtype in timed(row.dtypes)]
        times = [list(interleave(calls, rounds).values()) for calls in runs]
        ratio = spread(min(peers) / ours for ours, *peers in times)
        milliseconds = ", ".join(figure(1e3 * t[0]) for t in times)
        table.append([row.work, row.peer, ratio, milliseconds])
    return markdown(table)


def command_line() -> argparse.Namespace:
    """The arguments of a benchmark that is run by itself. Also turns on double precision."""
    parser = argparse.ArgumentParser(description="Print one table of the benchmark.")
    parser.add_argument("words", nargs="?", default="", help="only the rows that contain these")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each contestant")
    parser.add_argument("--short", action="store_true", help="tiny sizes, to try the script")
    jax.config.update("jax_enable_x64", True)
    return parser.parse_args()


def run_alone(rows: Callable[[bool], Iterable[Row]]) -> None:
    """Print the table of one benchmark, whose `rows(short)` have tiny sizes if `short`."""
    arguments = command_line()
    chosen = [row for row in rows(arguments.short) if arguments.words in row.work]
    print(compare(chosen, arguments.rounds))
