"""Heap transforms, and a fast, smooth, differentiable QR decomposition built on them."""

from . import nn
from ._engines.native import native_info
from ._qr import QLResult, QRResult, ql, qr
from ._solvers import Factorization, factorize, lstsq, solve
from ._transforms import angle_transform, heap_angles, heap_matrix, heap_transform, rotation
from ._tsqr import tsqr

__all__ = [
    "Factorization",
    "QLResult",
    "QRResult",
    "angle_transform",
    "factorize",
    "heap_angles",
    "heap_matrix",
    "heap_transform",
    "lstsq",
    "native_info",
    "nn",
    "ql",
    "qr",
    "rotation",
    "solve",
    "tsqr",
]
