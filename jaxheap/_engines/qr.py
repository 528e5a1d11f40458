"""The QR of one matrix, run by the method that the caller names."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._base.matrices import pad_rows
from .native import Kernel
from .stages import Stages


@dataclass(frozen=True)
class Plan:
    """A checked request for a QR. `kinds` is as in `Stages`; `method` is one that `path` allows."""

    mode: str
    kinds: str
    path: str
    method: str

    @property
    def stages(self) -> Stages:
        return Stages(self.kinds, self.path, analytic=self.method != "scan")

    @property
    def rule_method(self) -> str:
        """The method for the derivative. Under "scan" the rank test allows for sums down a whole
        column, which the tree path does not have."""
        return "analytic" if self.path == "tree" else self.method


def _qr_shapes(a: tuple[int, int], *, kinds: str, mode: str) -> list[tuple[int, int]]:
    m, n = a
    k = m if mode == "complete" else min(m, n)
    return [(k, n)] if mode == "r" else [(m, k), (k, n)]


def _pure_qr(a: Array, stages: Stages, mode: str) -> list[Array]:
    r, generators = stages.factor(a)
    if mode == "r":
        return [r]
    if mode == "complete":
        r = pad_rows(r, len(a))
    # Added to zeros like a's, the identity is typed like a inside shard_map.
    identity = jnp.zeros_like(a, shape=(len(a), len(r))) + jnp.eye(len(a), len(r), dtype=a.dtype)
    return [stages.apply_q(generators, identity), r]


qr_kernel = Kernel("qr", lambda a, *, kinds, mode: _pure_qr(a, Stages(kinds), mode), _qr_shapes)


def decompose(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r"."""
    if plan.method == "scan":
        return tuple(_pure_qr(a, plan.stages, plan.mode))
    return tuple(qr_kernel(a, method=plan.method, kinds=plan.kinds, mode=plan.mode))
