"""The choice of method."""

from .._base.checks import choice
from .._heap.paths import PATHS
from .native import native_info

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


def suits_lanes(batch: int, *shapes: tuple[int, int]) -> bool:
    """Whether a handler that has only the layout of one matrix per SIMD lane is worth calling."""
    entries = max(rows * columns for rows, columns in shapes)
    return entries <= min(256 * batch**2, 16384)
