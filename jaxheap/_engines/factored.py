"""The positive QR with Q kept as the generators of its stages."""

from jax import Array

from .._base.arithmetic import balancer, over, times
from .native import Kernel
from .stages import Stages, from_columns, to_columns


def _pure_factor(a: Array, analytic: bool = True) -> list[Array]:
    r, generators = Stages("M" * min(a.shape), analytic=analytic).factor(a)
    return [r, to_columns(generators, len(a))]


def _pure_apply(
    generators: Array, b: Array, *, adjoint: bool, analytic: bool = True
) -> list[Array]:
    stages, scale = Stages("M" * generators.shape[1], analytic=analytic), balancer(b)
    apply = stages.apply_qh if adjoint else stages.apply_q
    return [over(apply(from_columns(generators), times(b, scale)), scale)]


_factor = Kernel("factor", _pure_factor, lambda a: [(min(a), a[1]), (a[0], min(a))])
_apply = Kernel("apply", _pure_apply, lambda generators, b, *, adjoint: [b], by_column=True)


def factor(a: Array, method: str) -> tuple[Array, Array]:
    """The positive QR as R and the generators, stage k's in column k from row k down."""
    r, generators = _pure_factor(a, False) if method == "scan" else _factor(a, method=method)
    return r, generators


def apply(generators: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """Qb or Qᴴb, for the complete Q that `factor` describes."""
    if method == "scan":
        return _pure_apply(generators, b, adjoint=adjoint, analytic=False)[0]
    return _apply(generators, b, method=method, adjoint=adjoint)[0]
