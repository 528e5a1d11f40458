"""The QR of one matrix. Its derivative is the closed form, plus the gauge where that moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ... import _portable
from ..._core.kernel import Kernel
from ..._core.mechanism import Arrays, Operation, Sparse
from ..._heap.stages import Stages
from . import derivative
from .gauge import Gauge
from .plan import Plan, by_stages, factor_shapes


def _fallback(a: Array, *, method: str, kinds: str, mode: str, path: str = "weak") -> list[Array]:
    return by_stages(a, Stages.for_method(method, kinds, path), mode)


_qr = Kernel("qr", _fallback, factor_shapes, portable=_portable.decompose)
_path_qr = Kernel("path_qr", _fallback, lambda a, *, path, **options: factor_shapes(a, **options))


def decompose(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r", as values that need no derivative."""
    kernel = _qr if plan.path == "weak" else partial(_path_qr, path=plan.path)
    return tuple(kernel(a, method=plan.method, kinds=plan.kinds, mode=plan.mode))


def qr(a: Array, plan: Plan) -> tuple[Array, ...]:
    """(Q, R), or (R,) in mode "r", with the derivative."""
    if a.size == 0:
        size = len(a) if plan.mode == "complete" else 0
        r = jnp.zeros_like(a, shape=(size, a.shape[1]))
        return (r,) if plan.mode == "r" else (jnp.eye(len(a), size, dtype=a.dtype), r)
    return (_ROnly if plan.mode == "r" else _QR)(plan)(a)


@dataclass(frozen=True)
class _ROnly(Operation):
    """R alone. Its derivative needs Q as well."""

    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def expansion(self, *operands: Array) -> Arrays:
        return _QR(replace(self.plan, mode="reduced"))(*operands)[1:]


@dataclass(frozen=True)
class _QR(Operation):
    plan: Plan

    def value(self, *operands: Array) -> Arrays:
        return decompose(operands[0], self.plan)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        (q, r), k = residuals, len(self.plan.kinds)
        dq, dr = derivative.pushforward(q[:, :k], r[:k], tangents[0], self.plan.method)
        return Gauge(q, r, self.plan).pushforward(dq, dr)

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        (q, r), (q_bar, r_bar), k = residuals, cotangents, len(self.plan.kinds)
        r_bar = None if r_bar is None else r_bar[:k]
        q_bar = Gauge(q, r, self.plan).pullback(q_bar, r_bar)
        a_bar = derivative.pullback(q[:, :k], r[:k], q_bar, r_bar, self.plan.method)
        return a_bar, *[None] * (len(wanted) - 1)


def with_known_factors(a: Array, q: Array, r: Array, plan: Plan) -> tuple[Array, ...]:
    """Factors of a that were found without a derivative, given that of `qr`.

    Below full rank, factorising again could give another Q.
    """
    return _KnownFactors(plan)(a, q, r)


class _KnownFactors(_QR):
    def value(self, *operands: Array) -> Arrays:
        return operands[1:]
