"""How far the matrices of a batch determine their factors and solutions."""

import numpy as np

from .lapack import positive_qr
from .precision import double, eps


def column_lengths(a):
    """Shape (..., 1, n), with 1 for a column of zeros."""
    lengths = np.linalg.norm(double(a), axis=-2, keepdims=True)
    return np.where(lengths > 0, lengths, 1)


def scaled_condition(a):
    """The condition number with columns of unit length, on which the errors of a QR depend."""
    values = np.linalg.svd(double(a) / column_lengths(a), compute_uv=False)
    return np.maximum(values[..., 0], 1) / np.maximum(values[..., -1], 1e-100)


def assert_below(names, errors, limits):
    bad = ~(errors < limits)
    assert not bad.any(), dict(zip(names[bad], (errors / limits)[bad], strict=True))


def assert_positive_factors(names, a, q, r):
    """Q and R are NumPy's to 30ε times the condition number, where that leaves two digits."""
    k = min(a.shape[-2:])
    limits = 30 * eps(q.dtype) * scaled_condition(a[..., :k])
    clear = limits < 0.01
    assert clear.sum() > len(a) / 4
    expected_q, expected_r = positive_qr(a)
    for error in (q[..., :k] - expected_q, (r[..., :k, :] - expected_r) / column_lengths(a)):
        assert_below(names[clear], np.abs(error).max((-2, -1))[clear], limits[clear])
