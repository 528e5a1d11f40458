"""The JAX fallback of the triangular solve, against SciPy."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg
from support import DTYPES, assert_close, cases, dagger, eps, gaussian, purely, well_posed

from jaxheap._ops.triangular import solve_triangular


@pytest.mark.parametrize(
    ("adjoint", "batch", "n", "dtype"),
    cases(
        [(False, 20, 5, np.float32), (True, 2, 5, np.complex128), (True, 2, 70, np.complex64)],
        itertools.product([False, True], [1, 20], [1, 70], DTYPES[1:3]),
    ),
)
def test_the_solve_reads_only_the_triangle(adjoint, batch, n, dtype):
    r, b = np.triu(well_posed(batch, (n, n), dtype)), gaussian((batch, n, 3), dtype, seed=1)
    spoilt = np.where(np.tri(n, k=-1, dtype=bool), np.nan, r)
    actual = purely(jax.vmap(partial(solve_triangular, method="auto", adjoint=adjoint)), spoilt, b)
    expected = [
        scipy.linalg.solve(x, y) for x, y in zip(dagger(r) if adjoint else r, b, strict=True)
    ]
    assert_close(actual, np.array(expected), 30 * eps(dtype))
