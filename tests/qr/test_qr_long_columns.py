"""In pure JAX the error of a sum down a column does not grow with the number of rows."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from support import DTYPES, cases, eps, gaussian, optimised, purely, route_options
from support.programs import accelerated

import jaxheap as jh

PURE_ROUTES = ("weak-scan", "strong-scan", "tree-scan", "weak-analytic", "weak-auto")


def dependent_pairs(rows, dtype):
    """Matrices of two columns, the second a multiple of the first to within one rounding."""
    noise = gaussian((rows,), dtype)
    values = gaussian((4, 1), dtype, seed=1)
    columns = np.concatenate(
        [values + 0 * noise, values + 1e-4 * noise, [noise, np.linspace(2000, 2025, rows)]]
    ).astype(dtype)
    factors = np.resize([1, 0.7, -3.3], len(columns))[:, None]
    return np.stack([columns, factors * columns], axis=-1).astype(dtype)


@pytest.mark.parametrize(
    ("route", "kind", "dtype", "rows"),
    cases(
        [("weak-auto", "positive", np.float32, 200_000)],
        [
            ("weak-scan", "positive", np.float32, 200_000),
            ("strong-scan", "G", np.complex64, 10_000),
            ("weak-analytic", "positive", np.float32, 200_000),
            ("tree-scan", "T", np.float32, 100),
            *itertools.product(PURE_ROUTES, ["G"], DTYPES[::2], [10, 300, 200_000]),
            *itertools.product(["accelerator"], ["G"], DTYPES[::2], [10, 128, 300, 1024, 200_000]),
        ],
    ),
)
def test_dependent_columns_leave_a_few_roundings(route, kind, dtype, rows):
    a = dependent_pairs(rows, dtype)
    run, options = (accelerated, {}) if route == "accelerator" else (purely, route_options(route))
    factors = run(partial(jh.qr, kind=kind, **options), a, jit=optimised)
    a, q, r = (np.asarray(x, np.complex128) for x in (a, *factors))
    lengths = np.linalg.norm(a, axis=1)
    errors = {
        "pivot": np.abs(r[:, 1, 1]) / lengths[:, 1],
        "length": np.abs(np.abs(r[:, 0]) / lengths - 1),
        "residual": np.linalg.norm(q @ r - a, axis=1) / lengths,
        "orthogonality": np.abs(q.conj().mT @ q - np.eye(2)) / 2,
    }
    worst = jax.tree.map(lambda x: float(x.max() / eps(dtype)), errors)
    assert all(x < 4 for x in worst.values()), worst
