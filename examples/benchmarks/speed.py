"""The default call beside its peers. Every result is checked before it is timed."""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    DTYPES,
    Shape,
    Table,
    Times,
    command_line,
    figure,
    gaussian,
    gradient_of,
    jitted,
    label,
    markdown,
    positive_lapack_qr,
    require_close,
    require_qr,
    spread,
    timed,
)
from timing import interleave
from tqdm import tqdm

import jaxheap as jh

PEERS = ("jnp", "numpy", "torch")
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


@functools.cache
def multiply_add_rate(dtype: str) -> float:
    """Multiply-adds per second in a large NumPy matrix product, on all cores."""
    a = gaussian((1536, 1536), dtype)
    return len(a) ** 3 / interleave({"product": lambda: a @ a})["product"]


def time_qr(shape: Shape, dtype: str, rounds: int) -> Times:
    """Seconds per call for jaxheap and its peers, forward and with the gradient, and the limit."""
    (batch, m, n), k = shape, min(shape[1:])
    a = gaussian(shape, dtype)
    calls = {
        "jaxheap": jitted(jax.vmap(jh.qr), a),
        "jnp": jitted(jnp.linalg.qr, a),
        "numpy": lambda: np.linalg.qr(a),
    }
    if importlib.util.find_spec("torch"):
        import torch

        calls["torch"] = functools.partial(torch.linalg.qr, torch.from_numpy(a))
    for name, call in calls.items():
        require_qr(name, a, call())

    inputs = a, gaussian((batch, m, k), dtype, 1), gaussian((batch, k, n), dtype, 2)
    calls["jaxheap grad"] = jitted(gradient_of(jax.vmap(jh.qr)), *inputs)
    calls["jnp grad"] = jitted(gradient_of(jnp.linalg.qr), *inputs)
    few = [x[:4].astype(np.result_type(x, np.float64)) for x in inputs]
    expected = jitted(gradient_of(positive_lapack_qr), *few)()
    tolerance = 30 * m**0.5 * np.linalg.cond(few[0][..., :k]).max() * np.finfo(dtype).eps
    require_close("the gradient", calls["jaxheap grad"]()[:4], expected, tolerance)

    calls["copy"] = jitted(lambda a: (-a[..., :k], -a[..., :k, :]), a)
    times = interleave(calls, rounds)
    # Reflectors need this many multiply-adds for R and the reduced Q.
    work = batch * (k * k * (m - k / 3) * 2 + (n - k) * k * k)
    return times | {"limit": max(times["copy"], work / multiply_add_rate(dtype))}


def time_shapes(
    shapes: Sequence[Shape], rounds: int, dtypes: Sequence[str] = DTYPES
) -> dict[Shape, list[Times]]:
    return {shape: [time_qr(shape, dtype, rounds) for dtype in dtypes] for shape in tqdm(shapes)}


def fastest_peer(times: Times) -> float:
    return min(times[name] for name in PEERS if name in times)


def speedups(results: dict[Shape, list[Times]]) -> Table:
    table = [
        [
            "batch × m × n",
            "over the fastest peer",
            "over jnp",
            "gradient over jnp's",
        ]
    ]
    for shape, row in results.items():
        table.append(
            [
                label(shape),
                spread(fastest_peer(t) / t["jaxheap"] for t in row),
                spread(t["jnp"] / t["jaxheap"] for t in row),
                spread(t["jnp grad"] / t["jaxheap grad"] for t in row),
            ]
        )
    return table


def milliseconds(results: dict[Shape, list[Times]]) -> Table:
    names = list(next(iter(results.values()))[0])
    return [["batch × m × n", "dtype", *names]] + [
        [label(shape), dtype, *(figure(1e3 * times[name]) for name in names)]
        for shape, row in results.items()
        for dtype, times in zip(DTYPES, row, strict=True)
    ]


def _against(
    cases: Sequence[Any], calls_for: Callable[[Any, str], dict[str, Any]], rounds: int, title: str
) -> Table:
    """For each case, the time of every call over that of the first."""
    table: Table = []
    for case in cases:
        row = [interleave(calls_for(case, dtype), rounds) for dtype in timed()]
        base, *names = row[0]
        table = table or [[title, *names]]
        table.append([label(case), *(spread(t[name] / t[base] for t in row) for name in names)])
    return table


def _variants(base: Callable[..., Any], variants: dict[str, dict[str, str]]) -> Callable[..., Any]:
    def calls_for(shape: Shape, dtype: str) -> dict[str, Any]:
        a = gaussian(shape, dtype)
        calls = {"base": jitted(base, a)}
        for name, options in variants.items():
            calls[name] = jitted(functools.partial(jh.qr, **options), a)
            result = calls[name]()
            require_qr(
                name, a, result if isinstance(result, tuple) else (calls["base"]()[0], result)
            )
        return calls

    return calls_for


def options(shapes: Sequence[Shape], rounds: int) -> Table:
    variants = {'mode "r"': {"mode": "r"}} | {f'kind "{x}"': {"kind": x} for x in "TMG"}
    return _against(shapes, _variants(jh.qr, variants), rounds, "batch × m × n")


if __name__ == "__main__":
    arguments = command_line()
    shapes = [x for x in ([(9, 3, 2)] if arguments.short else MAIN) if arguments.words in label(x)]
    print(markdown(speedups(time_shapes(shapes, arguments.rounds, timed()))))
