"""QR of a tall matrix whose rows are split over devices.

Each device factors its block, A_i = Q_i R_i. All of them then factor the stacked triangles,
[R_1; …; R_p] = [S_1; …; S_p] R, and the block of Q is Q_i S_i.

The derivative is that of the whole matrix, not the chain rule through these steps: a block may lack
full rank, and so have no differentiable QR, when the matrix has it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from ..._core.arithmetic import dagger, matmul
from ..._core.matrices import pad_rows
from ..._core.mechanism import Arrays, Operation, Sparse
from ..advice import advised
from ..methods import HOUSEHOLDER, supporting_method
from .derivative import MaskedTriangle, square_cotangent, square_tangents
from .factor import decompose
from .pivot_mask import source_sizes
from .plan import Plan

Outputs = tuple[Array, ...]


@dataclass(frozen=True)
class Job:
    """A checked request. `rows` counts those of the whole matrix, without padding."""

    mesh: Mesh | AbstractMesh
    axis_name: str
    rows: int
    mode: str
    method: str

    @property
    def devices(self) -> int:
        return self.mesh.shape[self.axis_name]

    @property
    def solver(self) -> str:
        """The method of the derivative's triangular solves."""
        return supporting_method(self.method)

    def split(self, x: Array) -> Array:
        """x with its first axis sharded."""
        return self._place(x, jax.P(self.axis_name))

    def whole(self, x: Array) -> Array:
        """x on every device."""
        return self._place(x, jax.P())

    def total(self, blocks: Array) -> Array:
        """The sum of the blocks, on every device."""
        return self.whole(self.split(blocks).sum(axis=0))

    def on_blocks(
        self, solve: Callable[..., Array], triangle: MaskedTriangle, blocks: Array
    ) -> Array:
        """XLA splits a solve along batch axes only, so each block gets its own triangle."""

        def copies(x: Array) -> Array:
            return self.split(jnp.broadcast_to(self.whole(x), (self.devices, *x.shape)))

        triangles = jax.tree.map(copies, triangle)
        return jax.vmap(partial(solve, method=self.solver))(triangles, self.split(blocks))

    def _place(self, x: Array, spec: jax.P) -> Array:
        explicit = self.axis_name in self.mesh.explicit_axes
        place = jax.reshard if explicit else lax.with_sharding_constraint
        return place(x, NamedSharding(self.mesh, spec))


def _factor(blocks: Array, job: Job) -> Outputs:
    """The blocks of Q, unless the mode is "r", and R."""

    def qr(a: Array) -> Outputs:
        return decompose(advised(a, job.method), Plan.positive(a, job.mode, job.method))

    each = jax.vmap(qr)
    if job.method == HOUSEHOLDER and not job.mesh.explicit_axes:
        # On CPU it loops over the blocks, and could only guess how they are split.
        split, mesh = jax.P(job.axis_name), job.mesh.abstract_mesh
        each = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, axis_names={*split})
    *q, triangles = map(job.split, each(blocks))
    stack = job.whole(triangles).reshape(-1, blocks.shape[-1])
    # Any rows of the stack beyond the matrix's own number come from padding.
    *s, r = map(job.whole, qr(stack[: job.rows]))
    if job.mode == "r":
        return (r,)
    shares = pad_rows(s[0], len(stack)).reshape(job.devices, -1, len(r))
    return job.split(matmul(q[0], job.split(job.whole(shares)))), r


@dataclass(frozen=True)
class _ROnly(Operation):
    job: Job

    def value(self, *operands: Array) -> Arrays:
        return _factor(operands[0], self.job)

    def expansion(self, *operands: Array) -> Arrays:
        return _QR(replace(self.job, mode="reduced"))(*operands)[1:]


@dataclass(frozen=True)
class _QR(Operation):
    job: Job

    def value(self, *operands: Array) -> Arrays:
        return _factor(operands[0], self.job)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def _summed(self, q: Array, r: Array, products: Array | None) -> tuple[Array, Any]:
        """The `source_sizes`, and the sum of the blocks' products, in one exchange."""
        if products is None:  # No exchange is worth it: take the rows to be of one size.
            return jnp.ones_like(r[:, 0].real), None
        sizes = jax.vmap(source_sizes, (0, None))(q, r)
        both = self.job.total(jnp.concatenate([sizes[..., None].astype(q.dtype), products], axis=2))
        return stop_gradient(both[:, 0].real), both[:, 1:]

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        """The closed form, by blocks of rows. Its only product over them is P = QᴴdA."""
        (q, r), (da,), job = residuals, tangents, self.job
        sources, p = self._summed(q, r, matmul(dagger(q), da))
        triangle = MaskedTriangle.of(r, job.rows, job.solver, sources, forward=True)
        omega, dr = square_tangents(triangle, p, True, job.solver)
        outside = job.on_blocks(MaskedTriangle.solve, triangle, da)
        return job.split(outside + matmul(q, job.whole(omega))), dr

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        """Its only product over the blocks is B = QᵀQ̄, which also stands in for the size of Q̄."""
        (q, r), (q_bar, r_bar), job = residuals, cotangents, self.job
        sources, b = self._summed(q, r, None if q_bar is None else matmul(q.mT, q_bar))
        triangle = MaskedTriangle.of(r, job.rows, job.solver, sources, b)
        a_bar = matmul(
            jnp.conj(q), job.whole(square_cotangent(triangle, b, r_bar, True, job.solver))
        )
        if q_bar is not None:
            a_bar += job.on_blocks(MaskedTriangle.solve_transposed, triangle, q_bar)
        return (job.split(a_bar),)


def tsqr(a: Array, job: Job) -> Outputs:
    """(Q, R), or (R,) in mode "r", of one matrix."""
    # Zero rows at the bottom make the blocks equal. No rotation or reflection moves them.
    padding = -job.rows % job.devices
    a, n = job.split(pad_rows(a, job.rows + padding)), a.shape[1]
    if a.size == 0:
        q, r = [a[:, :0]], job.whole(a)[:0]
    else:
        operation = _ROnly if job.mode == "r" else _QR
        *q, r = operation(job)(job.split(a.reshape(job.devices, -1, n)))
    if job.mode == "r":
        return (r,)
    rows = job.split(q[0].reshape(len(a), len(r)))
    return job.whole(rows)[: job.rows] if padding else rows, r
