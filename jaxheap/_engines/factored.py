"""The positive QR with Q kept as the generators of its stages."""

from jax import Array

from .._base.arithmetic import balancer, over, times
from .native import Kernel
from .stages import Stages, from_columns, to_columns


def _pure_factor(a: Array, *, method: str) -> list[Array]:
    r, generators = Stages("M" * min(a.shape), analytic=method != "scan").factor(a)
    return [r, to_columns(generators, len(a))]


def _pure_apply(generators: Array, b: Array, *, method: str, adjoint: bool) -> list[Array]:
    stages, scale = Stages("M" * generators.shape[1], analytic=method != "scan"), balancer(b)
    apply = stages.apply_qh if adjoint else stages.apply_q
    return [over(apply(from_columns(generators), times(b, scale)), scale)]


_factor = Kernel("factor", _pure_factor, lambda a: [(min(a), a[1]), (a[0], min(a))])
_apply = Kernel("apply", _pure_apply, lambda generators, b, *, adjoint: [b], by_column=True)


def factor(a: Array, method: str) -> tuple[Array, Array]:
    """The positive QR as R and the generators, stage k's in column k from row k down."""
    r, generators = _factor(a, method=method)
    return r, generators


def apply(generators: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """Qb or Qᴴb, for the complete Q that `factor` describes."""
    return _apply(generators, b, method=method, adjoint=adjoint)[0]
