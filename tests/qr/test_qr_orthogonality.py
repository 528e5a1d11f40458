"""Q stays orthogonal on smooth columns, whose sums have equal terms, at every height."""

import itertools
from functools import partial

import numpy as np
import pytest
from support import DTYPES, alone_and_together, cases, dagger, double, eps, optimised
from support.conditioning import assert_below
from support.programs import PURE

import jaxheap as jh

LIMIT = 20
# On both sides of each height at which the kernel changes its sums or its route.
HEIGHTS = (32, 33, 128, 129, 256, 257, 512, 1024, 1025, 1280, 1281, 2048, 2049, 4096, 6144, 6145)


def chebyshev(points, n):
    return np.cos(np.arange(n) * np.arccos(points)[:, None])


def smooth_matrices(m, n, dtype):
    rng, grid = np.random.default_rng([m, n]), np.linspace(-1, 1, m)
    (i, j), t = np.indices((m, n)), (grid[:, None] + 1) / 2
    matrices = {
        "Chebyshev": chebyshev(grid, n),
        "Chebyshev on its own points": chebyshev(np.cos(np.pi * (np.arange(m) + 0.5) / m), n),
        "Chebyshev, each point twice": chebyshev(grid[np.arange(m) // 2 * 2], n),
        "Chebyshev, signs alternating": chebyshev(grid, n) * (-1) ** i,
        "Chebyshev, zero padding": chebyshev(grid, n) * (i < 0.8 * m),
        "Legendre": np.polynomial.legendre.legvander(grid, n - 1),
        "Vandermonde": t**j,
        "Fourier": np.cos(2 * np.pi * ((j + 1) // 2) * t - np.pi / 2 * (j % 2)),
        "bumps": np.exp(-(((t - np.linspace(0, 1, n)) * n) ** 2)),
        "constants": 0.7 + j,
        "factorial design": 0.7 * np.where(j == 0, 1, (-1) ** (i >> np.maximum(j - 1, 0) % 16)),
        "intercept and dummies": (j == 0) | (j == rng.integers(n, size=(m, 1))),
        "sorted dummies": (j == 0) | (j == np.sort(rng.integers(n, size=(m, 1)), axis=0)),
        "sorted": np.sort(rng.random((m, n)), axis=0),
    }
    phases = np.exp(1j * (j + 0.3)) if np.issubdtype(dtype, np.complexfloating) else 1
    return np.array(list(matrices)), np.array([a * phases for a in matrices.values()], dtype)


def orthogonality_errors(q):
    """max |QᴴQ − I| / ε. Products of the leading 25 bits, and their sums, are exact."""
    whole = double(q)
    high = np.round(whole * 2**25) / 2**25
    low = whole - high
    error = dagger(high) @ high - np.eye(q.shape[-1]) + (dagger(high) @ low + dagger(low) @ whole)
    return np.abs(error).max((-2, -1)) / eps(q.dtype)


def by_apply_q(a, method):
    return jh.factorize(a, method=method).apply_q(np.eye(*a.shape[-2:], dtype=a.dtype))


FORMS = {
    "reduced": lambda a, method: jh.qr(a, method=method).Q,
    "complete": lambda a, method: jh.qr(a, "complete", method=method).Q[..., : 2 * a.shape[-1]],
    "pivoted": lambda a, method: jh.qr(a, pivoting=True, method=method).Q,
    "strong": lambda a, method: jh.qr(a, kind="T", path="strong", method=method).Q,
    "tree": lambda a, method: jh.qr(a, kind="G", path="tree", method=method).Q,
    "apply_q": by_apply_q,
}


def test_a_chebyshev_basis_of_2048_rows():
    q, _ = optimised(jh.qr)(chebyshev(np.linspace(-1, 1, 2048), 17))
    assert orthogonality_errors(q) < LIMIT


@pytest.mark.parametrize(
    ("method", "form", "dtype", "m", "n"),
    cases(
        [
            ("native", "reduced", np.float32, 512, 4),
            ("native", "reduced", np.float64, 256, 17),
            ("native", "reduced", np.complex64, 1024, 7),
            ("native", "reduced", np.float32, 3200, 100),
            ("native", "complete", np.float64, 512, 3),
            ("native", "pivoted", np.complex128, 2048, 5),
            ("native", "apply_q", np.float64, 1024, 5),
            ("native", "apply_q", np.float32, 4096, 17),
        ],
        [
            *itertools.product(["native"], ["reduced", "apply_q"], DTYPES, HEIGHTS, [4, 17]),
            *itertools.product(["native"], ["pivoted", "strong", "tree"], DTYPES, [500, 4096], [9]),
            *itertools.product(["native"], ["reduced"], DTYPES, [200_000], [1, 5]),
        ],
    ),
)
def test_smooth_columns(method, form, dtype, m, n):
    names, a = smooth_matrices(m, n, dtype)
    for q in alone_and_together(partial(FORMS[form], method=method), a):
        assert_below(names, orthogonality_errors(q), LIMIT)


@pytest.mark.parametrize(
    ("engine", "form", "dtype", "m", "n"),
    cases(
        [("portable", "reduced", np.float32, 1024, 64)],
        [
            ("accelerator", "reduced", np.float32, 1024, 64),
            ("accelerator", "reduced", np.float32, 128, 64),
            ("accelerator", "complete", np.float32, 2048, 5),
            *((engine, "reduced", np.float64, 2048, 17) for engine in PURE),
            *((engine, "reduced", np.complex64, 60_000, 4) for engine in PURE),
            *((engine, "apply_q", np.float64, 2048, 5) for engine in PURE),
            ("portable", "pivoted", np.float32, 2048, 5),
        ],
    ),
)
def test_smooth_columns_in_pure_jax(engine, form, dtype, m, n):
    names, a = smooth_matrices(m, n, dtype)
    q = PURE[engine](partial(FORMS[form], method="auto"), a, jit=optimised)
    assert_below(names, orthogonality_errors(q), LIMIT)


@pytest.mark.parametrize(
    ("method", "dtype", "m", "n"),
    cases([("native", np.float32, 300, 5), ("native", np.complex128, 200, 14)]),
)
def test_a_smooth_matrix_does_not_change_its_neighbours(method, dtype, m, n):
    """Each matrix of a batch is compensated, or not, by its own generators."""
    _, smooth = smooth_matrices(m, n, dtype)
    rough = np.random.default_rng(0).standard_normal(smooth.shape).astype(dtype)
    a = np.stack([smooth, rough], axis=1).reshape(-1, m, n)
    qr = partial(jh.qr, method=method)
    for mixed, *apart in zip(
        qr(a), *(qr(np.repeat(x, 2, 0)) for x in (smooth, rough)), strict=True
    ):
        np.testing.assert_array_equal(mixed[::2], apart[0][::2])
        np.testing.assert_array_equal(mixed[1::2], apart[1][1::2])
