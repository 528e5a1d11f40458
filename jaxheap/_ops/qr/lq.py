"""LQ and RQ of a matrix: the factors of its transpose, transposed. They commute with conjugation,
so none is needed. The kernel transposes while it packs."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ... import _portable
from ..._core.batching import batched
from ..._core.kernel import Engine, Engines, Kernel
from ..._core.mechanism import Arrays, Operation
from . import factor
from .plan import Plan, factor_shapes


def _transposed(a: Array, reversed: bool) -> Array:
    return jnp.flip(a.mT, (-2, -1)) if reversed else a.mT


def _on_rows(qr: Engine) -> Engine:
    def engine(a: Array, *, reversed: bool, **options: str) -> Sequence[Array]:
        factors = qr(_transposed(a, reversed), kinds="M" * min(a.shape[-2:]), **options)
        return [_transposed(x, reversed) for x in factors]

    return engine


_engines = _portable.decompose
_lq = Kernel(
    "lq",
    _on_rows(factor.fallback),
    lambda a, *, mode, reversed: [x[::-1] for x in factor_shapes(a[::-1], mode=mode)],
    portable=Engines(*(x and _on_rows(x) for x in (_engines.cpu, _engines.accelerator))),
)


@dataclass(frozen=True)
class _LQ(Operation):
    mode: str
    reversed: bool

    def value(self, *operands: Array) -> Arrays:
        return _lq(operands[0], method="auto", mode=self.mode, reversed=self.reversed)

    def expansion(self, *operands: Array) -> Arrays:
        a = _transposed(operands[0], self.reversed)
        factors = factor.qr(a, Plan.positive(a, self.mode, "auto"))
        return [_transposed(x, self.reversed) for x in factors]


@batched(2)
def lq_or_rq(a: Array, mode: str, reversed: bool) -> tuple[Array, ...]:
    """(Q, L), or (L,) in mode "r". With its rows and columns `reversed`, L is the R of RQ."""
    operation = _LQ(mode, reversed)
    return operation(a) if a.size else tuple(operation.expansion(a))
