"""The positive QR with an implicit Q, as from LAPACK's geqrf: the generators of its stages."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ... import _portable
from ..._core.arithmetic import equilibration, over, times
from ..._core.kernel import Engines, Kernel
from ..._core.matrices import identity_like
from ..._heap.stages import Stages, from_columns, to_columns
from ..methods import HOUSEHOLDER
from . import householder


def _factor_fallback(a: Array, *, method: str) -> list[Array]:
    r, generators = Stages.for_method(method, "M" * min(a.shape)).factor(a)
    return [r, to_columns(generators, len(a))]


def _apply_fallback(generators: Array, b: Array, *, method: str, adjoint: bool) -> list[Array]:
    stages, scale = Stages.for_method(method, "M" * generators.shape[1]), equilibration(b)
    apply = stages.apply_qh if adjoint else stages.apply_q
    return [over(apply(from_columns(generators), times(b, scale)), scale)]


_qr_implicit = Kernel(
    "qr_implicit",
    _factor_fallback,
    lambda a: [(min(a), a[1]), (a[0], min(a))],
    portable=Engines(accelerator=_portable.factor_implicit),
)
_apply_q = Kernel(
    "apply_q",
    _apply_fallback,
    lambda generators, b, *, adjoint: [b],
    by_column=True,
    portable=Engines(accelerator=_portable.apply_q),
)


# The kernel can prepare the rotations once, and keep them in a row: see csrc/apply_q/. Pure JAX
# leaves that row void, since there a stage is made for about the price of applying it once.
def _table_shape(generators: tuple[int, ...]) -> list[tuple[int, int]]:
    m, k = generators
    return [(1, k * (2 * m - k + 2) + m + 1)]


_apply_q_prepare = Kernel(
    "apply_q_prepare",
    lambda generators, *, method: [
        jnp.zeros_like(generators, shape=_table_shape(generators.shape)[0])
    ],
    _table_shape,
)
_apply_q_prepared = Kernel(
    "apply_q_prepared",
    lambda generators, table, b, **options: _apply_fallback(generators, b, **options),
    lambda generators, table, b, *, adjoint: [b],
    by_column=True,
    portable=Engines(
        accelerator=lambda generators, table, b, *, adjoint: _portable.apply_q(
            generators, b, adjoint=adjoint
        )
    ),
)


def factor(a: Array, method: str) -> tuple[Array, Array]:
    """The positive QR as R and the generators, stage k's in column k from row k down.

    Under "householder", which only the solvers ask for, it is `householder.factor`'s QR.
    """
    if a.size == 0:
        return jnp.zeros_like(a, shape=(0, a.shape[1])), jnp.zeros_like(a, shape=(len(a), 0))
    r, generators = (
        householder.factor(a) if method == HOUSEHOLDER else _qr_implicit(a, method=method)
    )
    return r, generators


def apply(generators: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """Qb or Qᴴb, for the complete Q that `factor` describes."""
    if method == HOUSEHOLDER:
        return householder.apply(generators, b, adjoint=adjoint)
    return _apply_q(generators, b, method=method, adjoint=adjoint)[0]


def form(generators: Array, columns: int, method: str) -> Array:
    """The leading columns of that Q."""
    identity = identity_like(generators, len(generators), columns)
    return apply(generators, identity, method, adjoint=False)


class ImplicitQ(NamedTuple):
    """A complete Q. `table` holds its rotations if the kernel has prepared them, or is void."""

    generators: Array
    table: Array | None = None

    def prepare(self, method: str) -> "ImplicitQ":
        """The same, ready to be applied many times. Its tree does not depend on the machine."""
        if not self._takes_table(method):
            return self
        return ImplicitQ(self.generators, *_apply_q_prepare(self.generators, method=method))

    def with_void_table(self, method: str) -> "ImplicitQ":
        """The same in the tree that `prepare` gives, for one that was stored without a table."""
        if self.table is not None or not self._takes_table(method):
            return self
        shape = self.generators.shape[:-2] + _table_shape(self.generators.shape[-2:])[0]
        return ImplicitQ(self.generators, jnp.zeros(shape, self.generators.dtype))

    def _takes_table(self, method: str) -> bool:
        return method in ("auto", "native") and 0 not in self.generators.shape[-2:]

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        if self.table is None:
            return apply(self.generators, b, method, adjoint=adjoint)
        return _apply_q_prepared(self.generators, self.table, b, method=method, adjoint=adjoint)[0]


class Factors(NamedTuple):
    r: Array
    q: ImplicitQ

    @classmethod
    def of(cls, r: Array, generators: Array) -> "Factors":
        return cls(r, ImplicitQ(generators))

    def prepare(self, method: str) -> "Factors":
        return Factors(self.r, self.q.prepare(method))
