"""The "angles" parametrisation: a product of heap transforms, stored as angles and phases.

Stage k acts on components k… of a vector. The stages reduce the weight's tall form Q to the
identity, as in a QR, so their product is Qᴴ.

A scan needs one shape. So each stage rolls its heap to the bottom, where the angles and phases of
later stages are padded with zeros.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.batching import over_batch
from . import _reversible, _stage
from ._reflection import determinant
from ._stage import Stage, join, split


@dataclass(frozen=True)
class Product:
    """The first `stages` stages of a `rows` × `columns` matrix, with rows ≥ columns."""

    rows: int
    columns: int
    stages: int
    is_complex: bool

    @property
    def _closed(self) -> bool:
        """Whether the stages leave a last diagonal entry, which takes a phase or a reflection."""
        return self.stages + 1 == self.rows == self.columns

    @property
    def _steps(self) -> int:
        """A last phase counts as a stage of one component."""
        return self.stages + (self._closed and self.is_complex)

    def _count(self, width: int) -> int:
        return self._steps * width - self._steps * (self._steps - 1) // 2

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The names and shapes of the leaves."""
        shapes: dict[str, tuple[int, ...]] = {"angles": (self._count(self.rows - 1),)}
        if self.is_complex:
            shapes["phases"] = (self._count(self.rows),)
        elif self._closed:
            shapes["reflection"] = ()
        return shapes

    def _unpack(self, packed: Array, width: int) -> Array:
        """The table whose row k holds the next width − k values, and then zeros."""
        k, j = jnp.arange(self._steps)[:, None], jnp.arange(width)[None]
        index = jnp.where(j < width - k, k * width - k * (k - 1) // 2 + j, len(packed))
        return jnp.pad(packed, (0, 1))[index]

    def _pack(self, table: Array) -> Array:
        steps, width = table.shape
        return table[np.nonzero(np.add.outer(np.arange(steps), np.arange(width)) < width)]

    def _leaves(self, angles: Array, phases: Array | None, reflection: Array) -> dict[str, Array]:
        leaves = {"angles": self._pack(angles)}
        if phases is not None:
            leaves["phases"] = self._pack(phases)
        elif self._closed:
            leaves["reflection"] = reflection.astype(angles.dtype)
        return leaves

    def sample(self, key: Array, dtype: np.dtype) -> dict[str, Array]:
        """The leaves of a random weight whose first `stages` columns are Haar-distributed.

        The generators in the QR of a Gaussian matrix are independent Gaussian vectors.
        """
        key, coin = jax.random.split(key)
        generators = jax.random.normal(key, (self._steps, self.rows), dtype)
        angles, phases = jax.vmap(_stage.heaping)(generators, self.rows - jnp.arange(self._steps))
        return self._leaves(angles, phases, jax.random.bernoulli(coin, np.float32(0.5)))

    def recover(self, q: Array) -> dict[str, Array]:
        """The leaves of a matrix with orthonormal columns, given all the stages."""

        def stage(work: Array, k: Array) -> tuple[Array, Any]:
            parameters = _stage.heaping(join(work[:, :, k]), self.rows - k)
            return _stage.FORWARD.apply(Stage.of(*parameters), work), parameters

        work, (angles, phases) = lax.scan(stage, split(q), jnp.arange(self._steps))
        return self._leaves(angles, phases, work[0, 0, -1] < 0)

    def _tabulate(self, angles: Array, phases: Array | None = None) -> Stage:
        phases = None if phases is None else self._unpack(phases, self.rows)
        return Stage.of(self._unpack(angles, self.rows - 1), phases)

    def apply(self, leaves: dict[str, Array], x: Array, *, adjoint: bool) -> Array:
        """Qx or Qᴴx over the last axis of x, which has the precision of the leaves."""
        step = _stage.FORWARD if adjoint else _stage.INVERSE
        chain = _reversible.Chain(self._tabulate, step, reverse=not adjoint)

        def run(z: Array, *parameters: Array) -> Array:
            if adjoint:
                z = jnp.roll(chain(z, *parameters)[0], self._steps, axis=0)
                return _reflect(leaves, z[: self.columns])
            padding = [(0, self.rows - self.columns)] + [(0, 0)] * (z.ndim - 1)
            z = jnp.roll(jnp.pad(_reflect(leaves, z), padding), -self._steps, axis=0)
            return chain(z, *parameters)[0]

        arrays = [split(jnp.moveaxis(x, -1, 0))]
        arrays += [leaves[name] for name in ("angles", "phases") if name in leaves]
        # Nothing is mapped: this gives the arrays one type inside shard_map.
        return jnp.moveaxis(join(over_batch(run, arrays, [a.ndim for a in arrays])), 0, -1)


def _reflect(leaves: dict[str, Array], z: Array) -> Array:
    """The stages have determinant 1, so the last component takes the weight's."""
    if "reflection" not in leaves:
        return z
    return jnp.concatenate([z[:-1], determinant(leaves["reflection"]) * z[-1:]])
