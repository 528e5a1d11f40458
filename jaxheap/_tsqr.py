"""QR of a tall matrix whose rows are split over devices.

Each device factors its block, A_i = Q_i R_i. All of them then factor the stacked triangles,
[R_1; …; R_p] = [S_1; …; S_p] R, and the block of Q is Q_i S_i.

The derivative is that of the whole matrix, not the chain rule through these steps: a block may lack
full rank, and so have no differentiable QR, when the matrix has it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.typing import ArrayLike

from ._base import checks
from ._base.arithmetic import dagger, matmul
from ._base.batching import mesh_axes
from ._base.matrices import pad_rows
from ._engines import skips
from ._engines.methods import resolve_method
from ._engines.plan import Plan
from ._engines.qr import decompose
from ._engines.tangents import Divisor, square_cotangent, square_tangents
from ._qr import QRResult
from ._rules.mechanism import Arrays, Operation, Sparse

Outputs = tuple[Array, ...]


@dataclass(frozen=True)
class _Job:
    """A checked request. `rows` counts those of the whole matrix, without padding."""

    mesh: Mesh | AbstractMesh
    axis_name: str
    rows: int
    mode: str
    method: str

    @property
    def devices(self) -> int:
        return self.mesh.shape[self.axis_name]

    def split(self, x: Array) -> Array:
        """x with its first axis sharded."""
        return self._place(x, jax.P(self.axis_name))

    def whole(self, x: Array) -> Array:
        """x on every device."""
        return self._place(x, jax.P())

    def total(self, blocks: Array) -> Array:
        """The sum of the blocks, on every device."""
        return self.whole(self.split(blocks).sum(axis=0))

    def on_blocks(self, divide: Callable[..., Array], divisor: Divisor, blocks: Array) -> Array:
        """XLA splits a division along batch axes only, so each block gets its own divisor."""

        def copies(x: Array) -> Array:
            return self.split(jnp.broadcast_to(self.whole(x), (self.devices, *x.shape)))

        divisors = jax.tree.map(copies, divisor)
        return jax.vmap(partial(divide, method=self.method))(divisors, self.split(blocks))

    def _place(self, x: Array, spec: jax.P) -> Array:
        explicit = self.axis_name in self.mesh.explicit_axes
        place = jax.reshard if explicit else lax.with_sharding_constraint
        return place(x, NamedSharding(self.mesh, spec))


def _factor(blocks: Array, job: _Job) -> Outputs:
    """The blocks of Q, unless the mode is "r", and R."""

    def qr(a: Array) -> Outputs:
        return decompose(a, Plan.positive(a, job.mode, job.method))

    *q, triangles = map(job.split, jax.vmap(qr)(blocks))
    stack = job.whole(triangles).reshape(-1, blocks.shape[-1])
    # Any rows of the stack beyond the matrix's own number come from padding.
    *s, r = map(job.whole, qr(stack[: job.rows]))
    if job.mode == "r":
        return (r,)
    shares = pad_rows(s[0], len(stack)).reshape(job.devices, -1, len(r))
    return job.split(matmul(q[0], job.split(job.whole(shares)))), r


@dataclass(frozen=True)
class _Triangle(Operation):
    job: _Job

    def value(self, *operands: Array) -> Arrays:
        return _factor(operands[0], self.job)

    def expansion(self, *operands: Array) -> Arrays:
        return _Factors(replace(self.job, mode="reduced"))(*operands)[1:]


@dataclass(frozen=True)
class _Factors(Operation):
    job: _Job

    def value(self, *operands: Array) -> Arrays:
        return _factor(operands[0], self.job)

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        return outputs

    def pushforward(self, residuals: Any, tangents: Any) -> Sparse:
        """The closed form, by blocks of rows. Its only sum over them is P = QᴴdA."""
        (q, r), (da,), job = residuals, tangents, self.job
        divisor = Divisor.of(r, job.rows, job.method)
        turn, dr = square_tangents(divisor, job.total(matmul(dagger(q), da)), True, job.method)
        outside = job.on_blocks(Divisor.divide, divisor, da)
        return job.split(outside + matmul(q, job.whole(turn))), dr

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        """Its only sum over the blocks is B = QᵀQ̄, which also stands in for the size of Q̄."""
        (q, r), (q_bar, r_bar), job = residuals, cotangents, self.job
        b = None if q_bar is None else job.total(matmul(q.mT, q_bar))
        divisor = Divisor.of(r, job.rows, job.method, b is not None and skips.overwhelms(b, r))
        a_bar = matmul(
            jnp.conj(q), job.whole(square_cotangent(divisor, b, r_bar, True, job.method))
        )
        if q_bar is not None:
            a_bar += job.on_blocks(Divisor.divide_transposed, divisor, q_bar)
        return (job.split(a_bar),)


@partial(jax.jit, static_argnums=1)
def _run(a: Array, job: _Job) -> Outputs:
    # Zero rows at the bottom make the blocks equal. No rotation moves them.
    padding = -job.rows % job.devices

    def one(a: Array) -> Outputs:
        a, n = job.split(pad_rows(a, job.rows + padding)), a.shape[1]
        if a.size == 0:
            q, r = [a[:, :0]], job.whole(a)[:0]
        else:
            *q, r = (_Triangle if job.mode == "r" else _Factors)(job)(
                job.split(a.reshape(job.devices, -1, n))
            )
        if job.mode == "r":
            return (r,)
        rows = job.split(q[0].reshape(len(a), len(r)))
        return job.whole(rows)[: job.rows] if padding else rows, r

    dtype = checks.result_dtype(a)
    batched: Callable[[Array], Outputs] = one
    for _ in a.shape[:-2]:  # not `over_batch`, which would gather the rows
        batched = jax.vmap(batched)
    with jax.sharding.use_abstract_mesh(job.mesh.abstract_mesh):
        return tuple(x.astype(dtype) for x in batched(checks.widen(a, dtype)))


def _check_layout(a: Array, mesh: Any, axis_name: Any) -> None:
    if not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or AbstractMesh; got {mesh!r:.60}")
    if mesh.empty:
        raise ValueError(f"mesh must have at least one axis; got {mesh}")
    checks.choice("axis_name", axis_name, mesh.axis_names)
    if axis_name in jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError(
            f"axis_name must not be an axis of an enclosing shard_map; got {axis_name!r}. "
            "Call tsqr outside it, on the whole matrix."
        )
    own, spec = jax.typeof(a).sharding.mesh, jax.typeof(a).sharding.spec
    alike = own.shape == mesh.shape and own.axis_types == mesh.axis_types
    if not (alike or own.empty or own.manual_axes):
        raise ValueError(f"mesh must be the mesh that a is on, {own}; got {mesh.abstract_mesh}")
    *batch, rows, columns = map(mesh_axes, spec)
    if rows not in ((), (axis_name,)) or columns or any(axis_name in axes for axes in batch):
        raise ValueError(
            f"a may have its rows sharded over axis_name={axis_name!r}, and its batch axes over "
            f"other mesh axes; got {spec}. Use jax.reshard first."
        )


def _on_mesh(a: Array, job: _Job) -> Array:
    """jit takes the devices of an Explicit mesh from its arguments, so put a there if it is not."""
    if isinstance(job.mesh, Mesh) and job.mesh.explicit_axes and jax.typeof(a).sharding.mesh.empty:
        rows = None if job.rows % job.devices else job.axis_name
        return jax.device_put(a, NamedSharding(job.mesh, jax.P(*[None] * (a.ndim - 2), rows)))
    return a


@overload
def tsqr(
    a: ArrayLike,
    *,
    mesh: Mesh | AbstractMesh,
    axis_name: str,
    mode: Literal["r"],
    method: str = ...,
    autodiff: str = ...,
) -> Array: ...
@overload
def tsqr(
    a: ArrayLike,
    *,
    mesh: Mesh | AbstractMesh,
    axis_name: str,
    mode: Literal["reduced"] = "reduced",
    method: str = ...,
    autodiff: str = ...,
) -> QRResult: ...
@overload
def tsqr(
    a: ArrayLike,
    *,
    mesh: Mesh | AbstractMesh,
    axis_name: str,
    mode: str,
    method: str = ...,
    autodiff: str = ...,
) -> QRResult | Array: ...
def tsqr(
    a: ArrayLike,
    *,
    mesh: Mesh | AbstractMesh,
    axis_name: str,
    mode: str = "reduced",
    method: str = "auto",
    autodiff: str = "reverse",
) -> QRResult | Array:
    """Decompose a tall matrix a = QR whose rows are sharded over one mesh axis.

    Each device factors its own rows, and only the n×n triangles travel. For a matrix of full rank
    the factors and their derivatives are those of `qr(a)`, whatever the rank or height of a block.

    Args:
        a: Shape (..., m, n), with the dtypes of `qr`. Its rows are sharded over `axis_name`, or
            not yet sharded. Its batch axes may be sharded over other mesh axes.
        mesh: The device mesh, with Auto or Explicit axes.
        axis_name: The mesh axis that splits the rows, of any size.
        mode: With k = min(m, n), "reduced" gives Q (..., m, k) and R (..., k, n); "r" gives R alone
            and does not form Q.
        method: "auto", "scan", "analytic" or "native", as in `qr`.
        autodiff: "reverse" or "forward". It changes nothing: both modes always work.

    Returns:
        The named tuple `(Q, R)`, or R in mode "r". R is on every device, with a real diagonal ≥ 0.
        The rows of Q are sharded over `axis_name` if its size divides m. JAX has no uneven shards,
        so otherwise Q is gathered; append rows of zeros to `a` to avoid that.

    Raises:
        TypeError: If `a` is not an array of a supported dtype, or `mesh` is not a mesh.
        ValueError: If `a` has fewer than two axes or is explicitly sharded in another way, if it is
            on another mesh, if an option is not one of the above, or inside a `shard_map` over
            `axis_name`.
        RuntimeError: If `method="native"` and the kernel is unavailable.

    Example:
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> a = jnp.array([[1.0, 3.0], [1.0, 3.0], [1.0, 0.0], [1.0, 0.0]])
        >>> q, r = jh.tsqr(a, mesh=mesh, axis_name="rows")
        >>> print(np.asarray(r).round(3))
        [[2. 3.]
         [0. 3.]]
    """
    a = checks.as_array("a", a, ("m", "n"))
    _check_layout(a, mesh, axis_name)
    checks.choice("mode", mode, ("reduced", "r"))
    checks.choice("autodiff", autodiff, ("reverse", "forward"))
    if jax.sharding.get_abstract_mesh().manual_axes:
        mesh = jax.sharding.get_abstract_mesh()  # It knows which axes a shard_map has taken.
    job = _Job(mesh, axis_name, a.shape[-2], mode, resolve_method(method))
    factors = _run(_on_mesh(a, job), job)
    return factors[0] if mode == "r" else QRResult(*factors)
