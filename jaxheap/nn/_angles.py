"""The "angles" parametrisation: a product of heap transforms, stored as angles and phases.

Stage k acts on components k… of a vector. The stages reduce the weight's tall form Q to the
identity, as in a QR, so their product is Qᴴ. They use the tree path, which takes log n sequential
steps, not n.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.batching import over_batch
from .._heap.angles import Stage, join, packed_size, split
from .._heap.paths import gather
from .._heap.rotations import basic_angle
from .._ops.transform import Transform
from ._reflection import determinant

_PATH = "tree"


@dataclass(frozen=True)
class Product:
    """The first `stages` stages of a `rows` × `columns` matrix, with rows ≥ columns."""

    rows: int
    columns: int
    stages: int
    is_complex: bool
    static_determinant: int | None

    @property
    def _closed(self) -> bool:
        """Whether the stages leave a last diagonal entry, which takes a phase or a reflection."""
        return self.stages + 1 == self.rows == self.columns

    @property
    def _steps(self) -> int:
        """A last phase counts as a stage of one component."""
        return self.stages + (self._closed and self.is_complex)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The names and shapes of the leaves."""
        shapes: dict[str, tuple[int, ...]] = {"angles": (packed_size(self._steps, self.rows - 1),)}
        if self.is_complex:
            shapes["phases"] = (packed_size(self._steps, self.rows),)
        elif self._closed:
            shapes["reflection"] = ()
        return shapes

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
        angles, phases = jax.vmap(_heaping)(generators, self.rows - jnp.arange(self._steps))
        return self._leaves(angles, phases, jax.random.bernoulli(coin, np.float32(0.5)))

    def recover(self, q: Array) -> dict[str, Array]:
        """The leaves of a matrix with orthonormal columns, given all the stages."""

        def stage(work: Array, k: Array) -> tuple[Array, Any]:
            parameters = _heaping(join(work[:, :, k]), self.rows - k)
            return Stage.of(*parameters).apply(_PATH, work) if len(q) > 1 else work, parameters

        work, (angles, phases) = lax.scan(stage, split(q), jnp.arange(self._steps))
        return self._leaves(angles, phases, work[0, 0, -1] < 0)

    def apply(self, leaves: dict[str, Array], x: Array, *, adjoint: bool) -> Array:
        """Qx or Qᴴx over the last axis of x, which has the precision of the leaves."""
        source, parameters = "angles", leaves["angles"]
        if self.is_complex:
            phases = leaves["phases"][: packed_size(self.stages, self.rows)]
            source, parameters = "phased", jnp.concatenate([parameters, phases])
        stages = Transform(source, _PATH, "auto", not adjoint, self.stages)

        def one(z: Array, parameters: Array, *last: Array) -> Array:
            if adjoint:
                return _close(stages.of(parameters, z[:, None])[: self.columns, 0], *last)
            z = jnp.pad(_close(z, *map(jnp.conj, last)), (0, self.rows - self.columns))
            return stages.of(parameters, z[:, None])[:, 0]

        has_last = self._closed or self.static_determinant is not None
        last = [jnp.asarray(self._last_factor(leaves), x.dtype)] if has_last else []
        return over_batch(one, [x, parameters, *last], [1, 1, *[0] * len(last)])

    def _last_factor(self, leaves: dict[str, Array]) -> Array | int:
        """What the stages leave to the last component: a phase, or the determinant's sign."""
        if not self.is_complex:
            return determinant(leaves, self.static_determinant)
        return lax.complex(jnp.cos(leaves["phases"][-1]), -jnp.sin(leaves["phases"][-1]))


def _close(z: Array, factor: Array | None = None) -> Array:
    """z with its last component multiplied by the factor, if there is one."""
    return z if factor is None else z * jnp.pad(factor[None], (len(z) - 1, 0), constant_values=1)


def _heaping(generator: Array, length: Array) -> tuple[Array, Array | None]:
    """The angles and phases that heap +‖x‖ for x = generator[:length], padded with zeros."""
    active, phases = jnp.arange(len(generator)) < length, None
    if jnp.iscomplexobj(generator):
        generator, phases = jnp.abs(generator), jnp.where(active, jnp.angle(generator), 0)
    if len(generator) == 1:
        return generator[1:], phases

    def step(p: Array, q: Array, active: Array) -> tuple[Array, Array]:
        heap, angle = basic_angle(p, q)
        return jnp.where(active, heap, p), jnp.where(active, angle, 0)

    return gather(_PATH, step, generator, active[1:])[1], phases
