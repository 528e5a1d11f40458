"""Comparisons of arrays."""

import jax
import jax.extend.core
import numpy as np


def assert_close(actual, expected, tolerance):
    """Arrays, or pytrees of them, agree within `tolerance` times the largest expected entry."""
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(x) == np.shape(y)
        atol = tolerance * np.abs(y).max(initial=0)
        np.testing.assert_allclose(x, y, rtol=0, atol=atol, equal_nan=False)


def assert_triangle(r):
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    assert (np.tril(r, -1) == 0).all() and (diagonal.imag == 0).all() and (diagonal.real >= 0).all()
