"""QR on the strong and tree paths."""

from collections.abc import Sequence

from jax import Array

from .plan import Plan, by_stages


def decompose(a: Array, plan: Plan) -> Sequence[Array]:
    """(Q, R), or (R,) in mode "r"."""
    return by_stages(a, plan.stages, plan.mode)
