"""Heap transforms, and a fast, smooth, differentiable QR decomposition built on them."""

from . import nn
from ._engines.native import native_info
from ._qr import QLResult, QRResult, ql, qr
from ._solvers import Factorization, factorize, lstsq, solve
from ._transforms import angle_transform, heap_angles, heap_matrix, heap_transform, rotation
from ._triangles import r_downdate, r_update
from ._tsqr import tsqr
from ._updates import qr_delete, qr_insert, qr_update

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
    "qr_delete",
    "qr_insert",
    "qr_update",
    "r_downdate",
    "r_update",
    "rotation",
    "solve",
    "tsqr",
]
