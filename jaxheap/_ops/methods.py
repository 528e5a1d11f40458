"""The choice of method."""

from collections.abc import Mapping
from typing import Any

import jax

from .._core.checks import choice
from .._core.library import native_info
from .._heap.paths import PATHS

METHODS = ("auto", "scan", "analytic", "native")
HOUSEHOLDER = "householder"
_HOUSEHOLDER_OPTIONS = {"kind": "positive", "pivoting": False}


def resolve_method(
    method: str, path: str = "weak", *, householder: bool = False, **options: Any
) -> str:
    """Check that `method` can run `path`, here.

    A caller that can run "householder" says so, and passes those `options` that it restricts.
    """
    choice("path", path, PATHS)
    if isinstance(method, str) and method == HOUSEHOLDER:
        _check_householder(householder, options)
    else:
        choice("method", method, (*METHODS, HOUSEHOLDER) if householder else METHODS)
    if method in ("analytic", HOUSEHOLDER) and path != "weak":
        raise ValueError(
            f"method={method!r} needs path='weak', got path={path!r}; "
            "use 'auto', 'native' or 'scan'"
        )
    if method == "native" and not native_info().available:
        raise RuntimeError(
            f"method='native' needs the native kernel, which is unavailable because "
            f"{native_info().reason}. The methods 'auto', 'analytic' and 'scan' work without it."
        )
    return method


def _check_householder(allowed: bool, options: Mapping[str, Any]) -> None:
    others = ", ".join(map(repr, METHODS))
    if not allowed:
        raise ValueError(
            f"method must be one of {others}; got 'householder', which only qr, ql, tsqr, solve, "
            "lstsq and the layers take"
        )
    for name, value in options.items():
        if value != _HOUSEHOLDER_OPTIONS[name]:
            raise ValueError(
                f"method='householder' needs {name}={_HOUSEHOLDER_OPTIONS[name]!r}, got "
                f"{name}={value!r}; use one of {others}"
            )


def supporting_method(method: str) -> str:
    """The method for what goes with a factorisation: its derivative, solves and rank tests."""
    return "auto" if method == HOUSEHOLDER else method


def expects_kernel(method: str) -> bool:
    """A guess for choices that only affect speed: the platform is not known until lowering."""
    on_cpu = method == "native" or (method == "auto" and jax.default_backend() == "cpu")
    return on_cpu and native_info().available
