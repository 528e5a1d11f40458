"""The values of heap_transform, with the columns that people bring as generators and signals."""

import itertools
from functools import partial

import numpy as np
import pytest
from support import DTYPES, PATHS, THRESHOLD, cases, covering, double, eps, reference
from support.conditioning import assert_below, column_lengths
from support.engines import by_engine
from support.families import family_batch

import jaxheap as jh

ROUTES = (*(f"{path}-{x}" for x in ("native", "scan") for path in PATHS), "weak-analytic")


@pytest.mark.parametrize(
    ("route", "kind", "into", "dtype", "m"),
    cases(
        [
            *covering(ROUTES[:3], "TMG", ["first", "last"], DTYPES[::3], [13]),
            ("weak-analytic", "M", "first", np.float32, 13),
        ],
        [
            *itertools.product(ROUTES[:3], "TMG", ["first"], DTYPES, [13]),
            *covering(ROUTES, "TMG", ["first", "last"], DTYPES, [2, 13, 70]),
        ],
    ),
)
def test_against_the_definition(route, kind, into, dtype, m):
    """Each column transforms every column of its matrix, and the inverse brings them back."""
    names, a = family_batch(m, 3, dtype)
    path, engine = route.split("-")

    def there_and_back(columns, method):
        options = {"kind": kind, "path": path, "into": into, "method": method}
        transform = partial(jh.heap_transform, columns[:, :, None], **options)
        there = transform(columns[:, None])
        return there, transform(there, inverse=True)

    there, back = by_engine(there_and_back, engine, a.mT)
    matrices = np.array([[reference.heap_matrix(x, kind, path, into) for x in y] for y in a.mT])
    signals, lengths = double(a)[:, None], column_lengths(a)[:, None]
    for error in (there.mT - matrices @ signals, back.mT - signals):
        errors = np.linalg.norm(error / lengths, axis=2).max((1, 2))
        assert_below(names, errors, THRESHOLD * eps(dtype))
