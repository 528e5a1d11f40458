"""The values of lstsq and solve, without pivoting, on the matrices that people bring."""

import itertools

import numpy as np
import pytest
from support import DTYPES, THRESHOLD, cases, covering, dagger, double, eps, gaussian
from support.conditioning import assert_below, column_lengths, scaled_condition
from support.engines import ENGINES, by_engine
from support.families import family_batch

import jaxheap as jh

SOLVERS = {
    "lstsq": jh.lstsq,
    "solve": jh.solve,
    "factorize": lambda a, b, **options: jh.factorize(a, **options).solve(b),
}
SHAPES = ((20, 5), (12, 12), (6, 11), (150, 17), (2500, 6))


def norms(x):
    return np.linalg.norm(x, axis=(-2, -1))


@pytest.mark.parametrize(
    ("solver", "engine", "dtype", "shape"),
    cases(
        [
            ("lstsq", "native", np.float32, (20, 5)),
            ("lstsq", "native", np.float64, (2500, 6)),
            ("lstsq", "native", np.complex64, (6, 11)),
            ("factorize", "native", np.complex128, (150, 17)),
            ("solve", "native", np.float32, (12, 12)),
            ("solve", "native", np.complex128, (5, 5)),
        ],
        [
            *itertools.product(["lstsq", "factorize"], ["native"], DTYPES, SHAPES),
            *itertools.product(["solve"], ["native"], DTYPES, [(5, 5), (12, 12), (40, 40)]),
            *covering(["lstsq", "factorize"], ENGINES[1:], DTYPES, SHAPES[:4]),
            *covering(["solve"], ENGINES[1:], DTYPES[::3], [(12, 12)]),
        ],
    ),
)
def test_numpy_at_full_rank_and_nan_below(solver, engine, dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    (m, n), b = shape, gaussian((len(a), shape[0], 2), dtype)
    x = by_engine(SOLVERS[solver], engine, a, b)

    # The units of the unknowns do not matter, or in a wide system those of the equations.
    a, b = double(a), double(b)
    rows = column_lengths(dagger(a)).mT if m <= n else 1
    a, b = a / rows, b / rows
    units = column_lengths(a) if m >= n else 1
    a, x = a / units, x * np.swapaxes(units, -2, -1) if m >= n else x
    condition = scaled_condition(a if m >= n else dagger(a))

    singular = condition > 4 / eps(dtype)
    assert singular.sum() >= 2
    assert np.isnan(x[singular]).all(), names[singular & ~np.isnan(x).all((1, 2))]

    clear = condition < 0.001 / eps(dtype)
    assert clear.sum() > len(a) / 4
    names, a, b, x, condition = (item[clear] for item in (names, a, b, x, condition))
    expected = np.array([np.linalg.lstsq(*pair, rcond=0)[0] for pair in zip(a, b, strict=True)])
    # Wedin's bound, in which the residual meets the square of the condition number.
    bound = condition * (norms(expected) + condition * norms(b - a @ expected))
    assert_below(names, norms(x - expected), THRESHOLD * eps(dtype) * bound)
