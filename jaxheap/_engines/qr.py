"""The QR of one matrix, run by the method that the caller names."""

from functools import partial

from jax import Array

from . import paths, pure
from .native import Kernel
from .plan import Plan, by_stages, factor_shapes


def _twin(a: Array, *, method: str, kinds: str, path: str, mode: str) -> list[Array]:
    return by_stages(a, Plan(mode, kinds, path, method).stages, mode)


_qr = Kernel("qr", partial(_twin, path="weak"), factor_shapes, engine=pure.decompose)


def decompose(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r"."""
    if plan.path != "weak":
        return tuple(paths.decompose(a, plan))
    return tuple(_qr(a, method=plan.method, kinds=plan.kinds, mode=plan.mode))
