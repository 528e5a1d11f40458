"""LAPACK's test ratios, and its threshold for them."""

import numpy as np

from .matrices import dagger
from .precision import double, eps

SIZES = (0, 1, 2, 3, 5, 10, 50)
THRESHOLD = 30


def residual_ratios(a, q, r):
    """‖A − QR‖₁ / (m‖A‖₁ε) for the worst column on its own, which bounds the matrix's ratio."""
    info, m = np.finfo(a.dtype), max(a.shape[-2], 1)
    # Subnormal numbers are flushed to zero, so errors below that size do not count.
    size = np.maximum(np.abs(double(a)).max(-2, initial=0, keepdims=True), info.tiny / info.eps)
    a, r = double(a) / size, double(r) / size
    lengths = np.maximum(np.abs(a).sum(-2), 1)
    return (np.abs(a - double(q) @ r).sum(-2) / lengths).max(-1, initial=0) / (m * info.eps)


def orthogonality_ratios(q):
    """‖QᴴQ − I‖₁ / (mε)."""
    error = dagger(double(q)) @ double(q) - np.eye(q.shape[-1])
    return np.abs(error).sum(-2).max(-1, initial=0) / (max(q.shape[-2], 1) * eps(q.dtype))


def assert_trusted(names, a, q, r):
    for ratios in (residual_ratios(a, q, r), orthogonality_ratios(q)):
        bad = ~(ratios < THRESHOLD)
        assert not bad.any(), dict(zip(names[bad], ratios[bad], strict=True))
