"""Heap transforms, and a fast, smooth, differentiable QR decomposition built on them."""

from . import _released, nn, scipy  # noqa: F401
from ._core.library import NativeInfo, native_info
from ._qr import LQResult, PivotedQRResult, QLResult, QRResult, RQResult, lq, ql, qr, rq
from ._solvers import Factorization, factorize, lstsq, solve
from ._transforms import angle_transform, heap_angles, heap_matrix, heap_transform, rotation
from ._triangular import solve_triangular
from ._tsqr import tsqr
from ._updates import qr_delete, qr_insert, qr_update, r_downdate, r_update

__version__ = "0.2.0"

__all__ = [
    "Factorization",
    "LQResult",
    "NativeInfo",
    "PivotedQRResult",
    "QLResult",
    "QRResult",
    "RQResult",
    "angle_transform",
    "factorize",
    "heap_angles",
    "heap_matrix",
    "heap_transform",
    "lq",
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
    "rq",
    "scipy",
    "solve",
    "solve_triangular",
    "tsqr",
]

# So that pickles name these by their public paths, and the private modules are free to move.
for _name in set(__all__) - {"nn", "scipy"}:
    globals()[_name].__module__ = __name__
