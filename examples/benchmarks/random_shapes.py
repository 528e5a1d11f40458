"""A seeded map of random batches, shapes and dtypes, against the faster of JAX and PyTorch.

Every other case is one matrix. It shows what the fixed shapes of the other tables might hide.
"""

import functools
import importlib.util
import math
import random
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from harness import (
    DTYPES,
    Shape,
    Times,
    command_line,
    figure,
    gaussian,
    jitted,
    label,
    markdown,
    require_qr,
)
from timing import interleave

import jaxheap as jh

COUNT, SEED = 80, 0
# With fewer entries a call mostly times the dispatch from Python. steps.py has those sizes.
FEWEST_ENTRIES, MOST_ENTRIES = 2**12, 2**20


class Case(NamedTuple):
    shape: Shape
    dtype: str

    def __str__(self) -> str:
        return f"{label(self.shape)}, {self.dtype}"


def draw(rng: random.Random, single: bool) -> Case:
    """Sizes are log-uniform. A third of the draws are square, half tall and a sixth wide."""

    def between(low: int, high: int) -> int:
        return round(low * (high / low) ** rng.random())

    while True:
        batch = 1 if single else between(2, 16384)
        side, form = between(2, 1024), rng.random()
        longer = side if form < 1 / 3 else between(side + 1, 256 * side)
        shape = (batch, longer, side) if form < 5 / 6 else (batch, side, longer)
        if FEWEST_ENTRIES <= math.prod(shape) <= MOST_ENTRIES:
            return Case(shape, DTYPES[int(len(DTYPES) * rng.random())])


def cases(short: bool) -> Iterator[Case]:
    rng = random.Random(SEED)  # Python keeps the stream of `random()` the same in every version.
    for i in range(2 if short else COUNT):
        yield draw(rng, single=i % 2 == 0)


def time_case(case: Case, rounds: int) -> Times:
    a = gaussian(case.shape, case.dtype)
    a = a[0] if len(a) == 1 else a
    calls = {"jaxheap": jitted(jh.qr, a), "JAX": jitted(jnp.linalg.qr, a)}
    if importlib.util.find_spec("torch"):
        import torch

        calls["PyTorch"] = functools.partial(torch.linalg.qr, torch.from_numpy(a))
    for name, call in calls.items():
        require_qr(f"{name} at {case}", a, call())
    return interleave(calls, rounds)


def tables(chosen: Iterable[Case], rounds: int) -> tuple[str, str]:
    """In Markdown: the geometric means with the worst cases, and every case, the worst first."""
    ratios, rows = {}, {}
    for case in chosen:
        times = time_case(case, rounds)
        ours = times.pop("jaxheap")
        peer = min(times, key=times.__getitem__)
        ratios[case] = times[peer] / ours
        rows[case] = [label(case.shape), case.dtype, peer, figure(ratios[case]), figure(1e3 * ours)]
    ranked = sorted(ratios, key=ratios.__getitem__)
    groups = {
        "all": ranked,
        "single matrices": [case for case in ranked if case.shape[0] == 1],
        "batches": [case for case in ranked if case.shape[0] > 1],
    }
    summary = [["cases", "count", "geometric mean", "the three worst"]]
    for name, group in groups.items():
        if group:
            mean = statistics.geometric_mean(ratios[case] for case in group)
            worst = "; ".join(f"{figure(ratios[case])} ({case})" for case in group[:3])
            summary.append([name, str(len(group)), f"**{figure(mean)}**", worst])
    header = ["batch × m × n", "dtype", "faster peer", "speed over the peer", "jaxheap's ms"]
    return markdown(summary), markdown([header, *(rows[case] for case in ranked)])


if __name__ == "__main__":
    arguments = command_line()
    # The space lets the words " 1 ×" choose the single matrices.
    selection = [case for case in cases(arguments.short) if arguments.words in f" {case}"]
    print(*tables(selection, arguments.rounds), sep="\n\n")
