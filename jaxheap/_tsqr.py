"""The public QR of a tall matrix whose rows are split over devices."""

from functools import partial
from typing import Any, Literal, NotRequired, TypedDict, Unpack, overload

import jax
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import by_vmap, mesh_axes
from ._ops.methods import resolve_method
from ._ops.qr import tsqr as operation
from ._qr import QRResult


@partial(jax.jit, static_argnums=1)
def _run(a: Array, job: operation.Job) -> list[Array]:
    dtype = checks.result_dtype(a)
    with jax.sharding.use_abstract_mesh(job.mesh.abstract_mesh):
        # Not `over_batch`, which would gather the rows.
        factors = by_vmap(partial(operation.tsqr, job=job), checks.widen(a, dtype))
        return [x.astype(dtype) for x in factors]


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


def _on_mesh(a: Array, job: operation.Job) -> Array:
    """jit takes the devices of an Explicit mesh from its arguments, so put a there if it is not."""
    if isinstance(job.mesh, Mesh) and job.mesh.explicit_axes and jax.typeof(a).sharding.mesh.empty:
        rows = None if job.rows % job.devices else job.axis_name
        return jax.device_put(a, NamedSharding(job.mesh, jax.P(*[None] * (a.ndim - 2), rows)))
    return a


class _Options(TypedDict):
    """The keywords that do not change the type of the result."""

    mesh: Mesh | AbstractMesh
    axis_name: str
    method: NotRequired[str]
    autodiff: NotRequired[str]


@overload
def tsqr(a: ArrayLike, *, mode: Literal["r"], **options: Unpack[_Options]) -> Array: ...
@overload
def tsqr(
    a: ArrayLike, *, mode: Literal["reduced"] = "reduced", **options: Unpack[_Options]
) -> QRResult: ...
@overload
def tsqr(a: ArrayLike, *, mode: str, **options: Unpack[_Options]) -> QRResult | Array: ...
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
        method: "auto", "scan", "analytic", "native" or "householder", as in `qr`.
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
    checks.choice("mode", mode, ("reduced", "r"), {"economic": "Use 'reduced'."})
    checks.choice("autodiff", autodiff, ("reverse", "forward"))
    if jax.sharding.get_abstract_mesh().manual_axes:
        mesh = jax.sharding.get_abstract_mesh()  # It knows which axes a shard_map has taken.
    method = resolve_method(method, householder=True)
    job = operation.Job(mesh, axis_name, a.shape[-2], mode, method)
    factors = _run(_on_mesh(a, job), job)
    return factors[0] if mode == "r" else QRResult(*factors)
