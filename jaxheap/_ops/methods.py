"""The choice of method."""

import jax

from .._core.checks import choice
from .._core.library import native_info
from .._heap.paths import PATHS

METHODS = ("auto", "scan", "analytic", "native")


def resolve_method(method: str, path: str = "weak") -> str:
    """Check that `method` can run `path`, here."""
    choice("path", path, PATHS)
    choice("method", method, METHODS)
    if method == "analytic" and path != "weak":
        raise ValueError(
            f"method='analytic' needs path='weak', got path={path!r}; "
            "use 'auto', 'native' or 'scan'"
        )
    if method == "native" and not native_info().available:
        raise RuntimeError(
            f"method='native' needs the native kernel, which is unavailable because "
            f"{native_info().reason}. The methods 'auto', 'analytic' and 'scan' work without it."
        )
    return method


def expects_kernel(method: str) -> bool:
    """A guess for choices that only affect speed: the platform is not known until lowering."""
    on_cpu = method == "native" or (method == "auto" and jax.default_backend() == "cpu")
    return on_cpu and native_info().available
