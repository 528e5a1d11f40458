"""The positive QR with Q kept as the generators of its stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arithmetic import balancer, over, times
from .._base.matrices import identity_like
from .native import Kernel, native_info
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


# The kernel keeps the stages that it generates in a table: see csrc/heap/table.h. Pure JAX leaves
# the table void, since there a stage is made for about the price of applying it to one column.
def _table_shape(generators: tuple[int, ...]) -> list[tuple[int, int]]:
    m, k = generators
    return [(1, k * (2 * m - k + 2) + m + 1)]


_tabulate = Kernel(
    "tabulate",
    lambda generators, *, method: [
        jnp.zeros_like(generators, shape=_table_shape(generators.shape)[0])
    ],
    _table_shape,
)
_apply_table = Kernel(
    "apply_table",
    lambda generators, table, b, **options: _pure_apply(generators, b, **options),
    lambda generators, table, b, *, adjoint: [b],
    by_column=True,
)


def expects_kernel(method: str) -> bool:
    """A guess for choices that only affect speed: the platform is not known until lowering."""
    on_cpu = method == "native" or (method == "auto" and jax.default_backend() == "cpu")
    return on_cpu and native_info().available


def factor(a: Array, method: str) -> tuple[Array, Array]:
    """The positive QR as R and the generators, stage k's in column k from row k down."""
    if a.size == 0:
        return jnp.zeros_like(a, shape=(0, a.shape[1])), jnp.zeros_like(a, shape=(len(a), 0))
    r, generators = _factor(a, method=method)
    return r, generators


def apply(generators: Array, b: Array, method: str, *, adjoint: bool) -> Array:
    """Qb or Qᴴb, for the complete Q that `factor` describes."""
    return _apply(generators, b, method=method, adjoint=adjoint)[0]


def form(generators: Array, columns: int, method: str) -> Array:
    """The leading columns of that Q."""
    identity = identity_like(generators, len(generators), columns)
    return apply(generators, identity, method, adjoint=False)


class StoredQ(NamedTuple):
    """A complete Q."""

    generators: Array
    table: Array | None = None

    def tabulated(self, method: str) -> "StoredQ":
        """The same, ready to be applied many times."""
        if not (expects_kernel(method) and self.generators.size):
            return self
        return StoredQ(self.generators, *_tabulate(self.generators, method=method))

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        if self.table is None:
            return apply(self.generators, b, method, adjoint=adjoint)
        return _apply_table(self.generators, self.table, b, method=method, adjoint=adjoint)[0]


class Factors(NamedTuple):
    r: Array
    q: StoredQ

    @classmethod
    def of(cls, r: Array, generators: Array) -> "Factors":
        return cls(r, StoredQ(generators))

    def tabulated(self, method: str) -> "Factors":
        return Factors(self.r, self.q.tabulated(method))
