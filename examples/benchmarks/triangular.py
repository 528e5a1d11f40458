"""`solve_triangular` of one vector for each matrix, beside `jax.scipy.linalg`'s."""

from collections.abc import Callable, Iterator
from functools import partial

import jax.scipy.linalg
import numpy as np
from harness import Row, Shape, gaussian, jitted, label, require_close, run_alone

import jaxheap as jh


def _solves(shape: Shape, lower: bool, dtype: str) -> list[Callable[[], object]]:
    n = shape[-1]
    a = (np.tril if lower else np.triu)(gaussian(shape, dtype)) + 3 * n**0.5 * np.eye(
        n, dtype=dtype
    )
    b = gaussian((*shape[:2], 1), dtype, 1)
    solvers = jh.solve_triangular, jax.scipy.linalg.solve_triangular
    calls = [jitted(partial(solve, lower=lower), a, b) for solve in solvers]
    for call in calls:
        require_close("a solution", a @ np.asarray(call()), b, 30 * n**0.5 * np.finfo(dtype).eps)
    return calls


def rows(short: bool) -> Iterator[Row]:
    for shape in [(9, 3, 3)] if short else [(4096, 8, 8), (256, 32, 32), (1, 512, 512)]:
        for lower in (False, True):
            work = f"`solve_triangular`, {'lower' if lower else 'upper'}, {label(shape)}"
            yield Row(work, "`jax.scipy.linalg`", partial(_solves, shape, lower))


if __name__ == "__main__":
    run_alone(rows)
