"""The matrices that people bring. Gaussian ones hide every fault that needs structure."""

import numpy as np


def _bumps(t, n):
    return np.exp(-(((t[:, None] - np.linspace(0, 1, n)) * n) ** 2))


def _lagged(signal, n):
    """Row t holds the n latest samples of a signal that starts from silence."""
    return np.stack([np.roll(np.pad(signal, (0, n)), lag)[: len(signal)] for lag in range(n)], 1)


def families(m, n, dtype, seed=0):
    """One m×n matrix of each family, by name. Many lack full rank, or are ill conditioned."""
    rng = np.random.default_rng([m, n, seed])
    is_complex = np.issubdtype(dtype, np.complexfloating)

    def draw(sample, *shape):
        return sample(size=shape) + 1j * sample(size=shape) if is_complex else sample(size=shape)

    def normal(*shape):
        return draw(rng.standard_normal, *shape)

    def integers(low, high):
        return draw(lambda size: rng.integers(low, high + 1, size), m, n)

    def dummies(count):
        return np.eye(count)[rng.integers(count, size=m)] if count else np.zeros((m, 0))

    def with_intercept(columns):
        return np.column_stack([np.ones(m), columns])[:, :n]

    (i, j), t = np.indices((m, n)), np.sort(rng.random(m))
    grid, half = np.linspace(0, 1, m), max(min(m, n) // 2, 1)
    waves = np.cos(2 * np.pi * ((j + 1) // 2) * t[:, None] - np.pi / 2 * (j % 2))
    matrices = {
        "Gaussian": normal(m, n),
        "rows in pairs": normal(m, n)[i[:, 0] // 2],
        "first row thrice": normal(m, n)[np.maximum(i[:, 0], min(2, m - 1))],
        "resampled rows": normal(m, n)[np.sort(rng.integers(m, size=m))],
        "0/1": integers(0, 1),
        "intercept and dummies": with_intercept(dummies(n)[:, 1:]),
        "intercept and all dummies": with_intercept(dummies(n - 1)),
        "dummy trap, then data": with_intercept(np.hstack([dummies(2), normal(m, n)])),
        "small integers": integers(-2, 2),
        "sparse": normal(m, n) * (rng.random((m, n)) < 0.3),
        "banded": normal(m, n) * (np.abs(i - j) <= 1),
        "bidiagonal": (i == j) - 2.0 * (i + 1 == j),
        "upper triangular": np.triu(normal(m, n)),
        "lower triangular": np.tril(normal(m, n)),
        "permutation": rng.permutation(np.eye(m, n)),
        "Vandermonde": grid[:, None] ** j,
        "Chebyshev": np.cos(j * np.arccos(2 * t[:, None] - 1)),
        "Fourier": np.exp(2j * np.pi * j * t[:, None]) if is_complex else waves,
        "bumps": _bumps(grid, n),
        "bumps, last first": _bumps(grid, n)[::-1],
        "lagged signal": _lagged(normal(m) * (i[:, 0] >= min(2, m // 4)), n),
        "tiny leading rows": normal(m, n) * np.where(i < min(n + 1, m // 2), 1e-12, 1),
        "zero leading rows": normal(m, n) * (i >= min(n + 1, m // 3)),
        "zero padding": normal(m, n) * (i < m - m // 4) * (j < n - n // 4),
        "zero first column": normal(m, n) * (j > 0),
        "rising units": normal(m, n) * np.geomspace(1e-4, 1e4, n),
        "mixed units": normal(m, n) * rng.permutation(np.geomspace(1e-4, 1e4, n)),
        "low rank": normal(m, half) @ normal(half, n),
        "repeated column": normal(m, n)[:, np.maximum(j[0], min(1, n - 1))],
    }
    return {name: np.asarray(a, dtype) for name, a in matrices.items()}


def family_batch(m, n, dtype, draws=1):
    """The names, and the matrices of several draws as one batch."""
    pairs = [pair for seed in range(draws) for pair in families(m, n, dtype, seed).items()]
    return np.array([name for name, _ in pairs]), np.array([a for _, a in pairs])
