"""The values of qr_update, qr_insert and qr_delete on the matrices that people bring."""

import itertools

import numpy as np
import pytest
from support import (
    DTYPES,
    MODIFICATIONS,
    THRESHOLD,
    Modification,
    assert_triangle,
    cases,
    covering,
    double,
    eps,
    lapack_factors,
    orthogonality_ratios,
)
from support.conditioning import assert_below, column_lengths
from support.engines import by_engine
from support.families import family_batch

SHAPES = ((20, 5), (9, 9), (6, 11), (150, 17))
MODES = ("reduced", "complete")


def before_and_operands(change, a):
    """A family's own rows or columns are inserted, and an update empties its own columns."""
    own = slice(change.k, change.k + change.p)
    if change.name == "insert row":
        return np.delete(a, own, axis=1), [a[:, own]]
    if change.name == "insert col":
        return np.delete(a, own, axis=2), [a[:, :, own]]
    if change.name == "update":
        v = np.eye(a.shape[2], dtype=a.dtype)[:, own]
        return a, [-a[:, :, own], np.broadcast_to(v, (len(a), *v.shape))]
    return a, []


@pytest.mark.parametrize(
    ("name", "engine", "mode", "p", "k", "dtype", "shape"),
    cases(
        covering(MODIFICATIONS, ["native"], MODES, [1, 2], [0, 3], DTYPES[::3], SHAPES[:3]),
        [
            *itertools.product(MODIFICATIONS, ["native"], MODES, [1, 2], [0], DTYPES[::3], SHAPES),
            *covering(MODIFICATIONS, ["native", "scan"], MODES, [1, 2], [0, 3], DTYPES, SHAPES),
        ],
    ),
)
def test_ratios(name, engine, mode, p, k, dtype, shape):
    names, a = family_batch(*shape, dtype, draws=2)
    change = Modification(name, p, k)
    a, operands = before_and_operands(change, a)
    q, r = by_engine(change.factors, engine, *lapack_factors(a, mode), *operands)
    assert_triangle(r)
    assert_below(names, orthogonality_ratios(q), THRESHOLD)

    after = change.matrix(double(a), *map(double, operands))
    # What is taken out of a column leaves its rounding error behind.
    lengths = column_lengths(a if name in ("update", "delete row") else after)
    errors = np.linalg.norm((double(q) @ r - after) / lengths, axis=1).max(1)
    assert_below(names, errors, THRESHOLD * eps(dtype))
