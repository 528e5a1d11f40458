"""The public QR decomposition, and its mirror images QL, LQ and RQ."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import batched
from ._heap.rotations import KINDS
from ._ops.advice import advised
from ._ops.methods import resolve_method
from ._ops.qr import factor
from ._ops.qr.lq import lq_or_rq
from ._ops.qr.pivoted_qr import pivoted_qr
from ._ops.qr.plan import Plan


class QRResult(NamedTuple):
    """The factors of A = QR, as `qr` and `tsqr` return them.

    Example:
        >>> jh.qr(jnp.ones((3, 2))).R.shape
        (2, 2)
    """

    Q: Array
    R: Array


class QLResult(NamedTuple):
    """The factors of A = QL, as `ql` returns them.

    Example:
        >>> jh.ql(jnp.ones((3, 2))).L.shape
        (2, 2)
    """

    Q: Array
    L: Array


class LQResult(NamedTuple):
    """The factors of A = LQ, as `lq` returns them.

    Example:
        >>> jh.lq(jnp.ones((2, 3))).L.shape
        (2, 2)
    """

    L: Array
    Q: Array


class RQResult(NamedTuple):
    """The factors of A = RQ, as `rq` returns them.

    Example:
        >>> jh.rq(jnp.ones((2, 3))).Q.shape
        (2, 3)
    """

    R: Array
    Q: Array


class PivotedQRResult(NamedTuple):
    """The factors of A[..., P] = QR, as `qr(a, pivoting=True)` returns them.

    Example:
        >>> print(jh.qr(jnp.array([[1.0, 2.0]]), pivoting=True).P)
        [1 0]
    """

    Q: Array
    R: Array
    P: Array


for _result in (QRResult, QLResult, LQResult, RQResult, PivotedQRResult):
    jax.export.register_namedtuple_serialization(
        _result, serialized_name=f"jaxheap.{_result.__name__}"
    )

_SCIPY = "jaxheap.scipy.linalg.qr takes SciPy's modes."
MODE_ADVICE = {
    "economic": f"Use 'reduced'; {_SCIPY}",
    "full": f"Use 'complete'; {_SCIPY}",
    "raw": "Use jaxheap.factorize, which keeps Q implicit and applies it.",
}


def _diagonal_kinds(kind: str | Sequence[str], m: int, n: int) -> str:
    """One letter for each diagonal entry of R, as `Stages` wants them."""
    if not isinstance(kind, Sequence) or (
        kind != "positive" and not all(isinstance(x, str) and x in KINDS for x in kind)
    ):
        raise ValueError(
            "kind must be 'positive', 'T', 'M', 'G', or one of those letters for each stage; "
            f"got {kind!r}"
        )
    if kind == "positive":
        return "M" * min(m, n)
    stages = max(min(m - 1, n), 0)
    letters = kind * stages if isinstance(kind, str) and len(kind) == 1 else "".join(kind)
    if len(letters) != stages:
        raise ValueError(
            f"kind must have one letter for each of the {stages} stages of a {m}×{n} matrix; "
            f"got {len(letters)} in {kind!r}"
        )
    return letters.ljust(min(m, n), "G")


@batched(2)
def _factors(a: Array, plan: Plan, mirror: bool, pivoting: bool) -> tuple[Array, ...]:
    if pivoting:
        return pivoted_qr(a, plan)
    if plan == Plan.positive(a, plan.mode, plan.method):
        a = advised(a, plan.method)
    if mirror:
        return tuple(map(jnp.flip, factor.qr(jnp.flip(a), plan)))
    return factor.qr(a, plan)


@batched(2)
def q_and_determinant(a: Array, method: str) -> tuple[Array, Array]:
    """For the layers: the Q of real square matrices that have been checked, and its determinant."""
    return factor.q_and_determinant(advised(a, method), method)


def _decompose(
    a: Any,
    triangle: str,
    mode: str,
    kind: str | Sequence[str],
    path: str,
    method: str,
    autodiff: str,
    pivoting: bool,
) -> Any:
    a = checks.as_matrix("a", a)
    checks.choice("mode", mode, ("reduced", "complete", triangle), MODE_ADVICE)
    checks.choice("autodiff", autodiff, ("reverse", "forward"))
    checks.choice("pivoting", pivoting, (False, True))
    kinds = _diagonal_kinds(kind, *a.shape[-2:])
    method = resolve_method(method, path, householder=True, kind=kind, pivoting=pivoting)
    plan = Plan("r" if mode == triangle else mode, kinds, path, method)
    factors = _factors(a, plan, triangle == "l", bool(pivoting))
    if pivoting:
        return factors if mode == "r" else PivotedQRResult(*factors)
    if mode == triangle:
        return factors[0]
    return QRResult(*factors) if triangle == "r" else QLResult(*factors)


@lru_cache(maxsize=256, typed=True)
def _decomposer(array_type: type, *options: Any) -> Callable[[Any], Any]:
    """`_decompose` with these options, compiled together with its checks if the arguments allow.

    The checks then run once for each shape. On a small matrix they take longer than the work.
    """

    def decompose(a: Any) -> Any:
        return _decompose(a, *options)

    if issubclass(array_type, Array | jax.core.Tracer) and {*map(type, options)} <= {str, bool}:
        return jax.jit(decompose, inline=True)
    return decompose


def _run(a: Any, options: tuple[Any, ...]) -> Any:
    array_type: type = type(a)
    try:
        decompose = _decomposer(array_type, *options)
    except TypeError:  # An option, such as a list of kinds, cannot be hashed.
        decompose = None
    return decompose(a) if decompose else _decompose(a, *options)


class _Options(TypedDict, total=False):
    """The keywords that do not change the type of the result."""

    kind: str | Sequence[str]
    path: str
    method: str
    autodiff: str


@overload
def qr(
    a: ArrayLike, mode: Literal["r"], *, pivoting: Literal[False] = ..., **options: Unpack[_Options]
) -> Array: ...
@overload
def qr(
    a: ArrayLike,
    mode: Literal["reduced", "complete"] = "reduced",
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Options],
) -> QRResult: ...
@overload
def qr(
    a: ArrayLike, mode: str, *, pivoting: Literal[False] = ..., **options: Unpack[_Options]
) -> QRResult | Array: ...
@overload
def qr(
    a: ArrayLike, mode: Literal["r"], *, pivoting: Literal[True], **options: Unpack[_Options]
) -> tuple[Array, Array]: ...
@overload
def qr(
    a: ArrayLike,
    mode: Literal["reduced", "complete"] = "reduced",
    *,
    pivoting: Literal[True],
    **options: Unpack[_Options],
) -> PivotedQRResult: ...
@overload
def qr(
    a: ArrayLike, mode: str = ..., *, pivoting: bool, **options: Unpack[_Options]
) -> QRResult | Array | PivotedQRResult | tuple[Array, Array]: ...
def qr(
    a: ArrayLike,
    mode: str = "reduced",
    *,
    pivoting: bool = False,
    kind: str | Sequence[str] = "positive",
    path: str = "weak",
    method: str = "auto",
    autodiff: str = "reverse",
) -> QRResult | Array | PivotedQRResult | tuple[Array, Array]:
    """Decompose a = QR by heap transforms, with Q unitary and R upper triangular.

    Args:
        a: Shape (..., m, n), real or complex. Integers and booleans promote to floats. Half
            precision is computed in float32 and returned in its own dtype.
        mode: With k = min(m, n), "reduced" gives Q (..., m, k) and R (..., k, n); "complete" gives
            Q (..., m, m) and R (..., m, n); "r" gives R (..., k, n) alone and does not form Q.
        pivoting: Whether each stage takes the column of largest remaining norm, the first of
            equals. Then a[..., P] = QR, and |diag(R)| falls and reveals the rank. Derivatives hold
            P fixed.
        kind: "positive" makes diag(R) real and ≥ 0, so the reduced factors are unique and smooth at
            every matrix of full rank. "T", "M" or "G" uses that basic rotation throughout. A string
            or sequence of min(m − 1, n) such letters gives each stage its own.
        path: The order of the rotations in a stage: "weak", "strong" or "tree".
        method: "scan" is the definition, a scan over rotations. "analytic" is the closed form in
            pure JAX, for the weak path only. "native" is the compiled CPU kernel. "auto" takes the
            fastest of the heap transforms' engines for the platform being compiled for.
            "householder" is the platform's own QR, as in `jnp.linalg.qr`, with the signs and the
            derivatives of this one. It suits large matrices on a GPU, needs the default `kind`,
            `path` and `pivoting`, and gives a complete Q other extra columns.
        autodiff: "reverse" or "forward". It changes nothing: both modes always work.

    Returns:
        The named tuple `(Q, R)`, or R in mode "r". Entries below the diagonal of R are exactly 0.
        With pivoting, `(Q, R, P)` or `(R, P)`, where P has shape (..., n) and dtype int32.

    Raises:
        TypeError: If `a` is not an array of a supported dtype.
        ValueError: If `a` has fewer than two axes, or an option is not one of the above.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> q, r = jh.qr(jnp.array([[3.0, 2.0], [4.0, 11.0]]))
        >>> print(r.round(3))
        [[ 5. 10.]
         [ 0.  5.]]
        >>> print(jh.qr(jnp.array([[3.0, 2.0], [4.0, 11.0]]), pivoting=True).P)
        [1 0]
    """
    return _run(a, ("r", mode, kind, path, method, autodiff, pivoting))


@overload
def ql(a: ArrayLike, mode: Literal["l"], **options: Unpack[_Options]) -> Array: ...
@overload
def ql(
    a: ArrayLike, mode: Literal["reduced", "complete"] = "reduced", **options: Unpack[_Options]
) -> QLResult: ...
@overload
def ql(a: ArrayLike, mode: str, **options: Unpack[_Options]) -> QLResult | Array: ...
def ql(
    a: ArrayLike,
    mode: str = "reduced",
    *,
    kind: str | Sequence[str] = "positive",
    path: str = "weak",
    method: str = "auto",
    autodiff: str = "reverse",
) -> QLResult | Array:
    """Decompose a = QL, the mirror image of `qr`: stage 0 heaps the last column in the last row.

    The arguments, shapes and errors are those of `qr`, with mode "l" in place of "r", and
    without `pivoting`.

    Returns:
        The named tuple `(Q, L)`, or L in mode "l". L is exactly 0 above the diagonal that ends in
        its bottom right corner.

    Example:
        >>> print(jh.ql(jnp.array([[11.0, 4.0], [2.0, 3.0]]), "l").round(3))
        [[ 5.  0.]
         [10.  5.]]
    """
    return _run(a, ("l", mode, kind, path, method, autodiff, False))


@jax.jit(static_argnums=(1, 2), inline=True)
def _of_rows(a: Array, mode: str, triangle: str) -> Any:
    a, plain_mode = checks.as_matrix("a", a), "r" if mode == triangle else mode
    factors = lq_or_rq(a, plain_mode, triangle == "r")
    if mode == triangle:
        return factors[0]
    return (LQResult if triangle == "l" else RQResult)(*factors[::-1])


def _run_on_rows(a: Any, mode: str, triangle: str) -> Any:
    checks.choice("mode", mode, ("reduced", "complete", triangle), MODE_ADVICE)
    return _of_rows(a if isinstance(a, Array) else checks.as_matrix("a", a), mode, triangle)


@overload
def lq(a: ArrayLike, mode: Literal["l"]) -> Array: ...
@overload
def lq(a: ArrayLike, mode: Literal["reduced", "complete"] = "reduced") -> LQResult: ...
@overload
def lq(a: ArrayLike, mode: str) -> LQResult | Array: ...
def lq(a: ArrayLike, mode: str = "reduced") -> LQResult | Array:
    """Decompose a = LQ, the adjoint of `qr(aᴴ)`: Q has orthonormal rows, and L is lower triangular.

    Args:
        a: Shape (..., m, n), with the dtypes of `qr`.
        mode: With k = min(m, n), "reduced" gives L (..., m, k) and Q (..., k, n); "complete" gives
            L (..., m, n) and Q (..., n, n); "l" gives L (..., m, k) alone and does not form Q.

    Returns:
        The named tuple `(L, Q)`, or L in mode "l". The diagonal of L is real and ≥ 0.

    Raises:
        TypeError: If `a` is not an array of a supported dtype.
        ValueError: If `a` has fewer than two axes, or `mode` is not one of the above.

    Example:
        >>> print(jh.lq(jnp.array([[3.0, 4.0], [2.0, 11.0]]), "l").round(3))
        [[ 5.  0.]
         [10.  5.]]
    """
    return _run_on_rows(a, mode, "l")


@overload
def rq(a: ArrayLike, mode: Literal["r"]) -> Array: ...
@overload
def rq(a: ArrayLike, mode: Literal["reduced", "complete"] = "reduced") -> RQResult: ...
@overload
def rq(a: ArrayLike, mode: str) -> RQResult | Array: ...
def rq(a: ArrayLike, mode: str = "reduced") -> RQResult | Array:
    """Decompose a = RQ, the adjoint of `ql(aᴴ)`.

    The arguments, shapes and errors are those of `lq`, with mode "r" in place of "l".

    Returns:
        The named tuple `(R, Q)`, or R in mode "r". R is exactly 0 below the diagonal that ends in
        its bottom right corner, and that diagonal is real and ≥ 0.

    Example:
        >>> print(jh.rq(jnp.array([[11.0, 2.0], [4.0, 3.0]]), "r").round(3))
        [[ 5. 10.]
         [ 0.  5.]]
    """
    return _run_on_rows(a, mode, "r")
