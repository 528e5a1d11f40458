"""QR on the strong and tree paths."""

from collections.abc import Sequence

from jax import Array

from .native import Kernel
from .plan import Plan, by_stages, factor_shapes
from .stages import Stages


def stages_on(path: str, kinds: str, method: str) -> Stages:
    """The stages in pure JAX. Only the weak path has a closed form."""
    return Stages(kinds, path, analytic=path == "weak" and method != "scan")


def _twin(a: Array, *, method: str, kinds: str, path: str, mode: str) -> list[Array]:
    return by_stages(a, stages_on(path, kinds, method), mode)


_qr = Kernel("path_qr", _twin, lambda a, *, path, **options: factor_shapes(a, **options))


def decompose(a: Array, plan: Plan) -> Sequence[Array]:
    """(Q, R), or (R,) in mode "r"."""
    return _qr(a, method=plan.method, kinds=plan.kinds, path=plan.path, mode=plan.mode)
