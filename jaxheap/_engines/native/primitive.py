"""The primitive that runs a handler on CPU and its pure JAX twin everywhere else.

`jax.ffi.ffi_call` would gather a sharded batch on every device, for it cannot carry a sharding
rule. A primitive can, and it makes its choice for the platform being lowered for.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .library import native_info

Shape = tuple[int, ...]

_HANDLER_METHODS = ("native", "auto")


@dataclass(eq=False, repr=False)
class Kernel:
    """An operation from matrices to matrices, all of one dtype.

    Attributes:
        name: The handler is jaxheap_<name>.
        twin: The operation in pure JAX, on unbatched operands and the keyword attributes.
        shapes: The results' shapes, from the operands' shapes and the attributes.
        pays: Whether the handler beats the twin, from the batch size and the operands' shapes.
        by_column: Whether each column of the last operand is treated on its own.
        with_rule: The operation wrapped in its derivative rule, taking `method` and the attributes.
            JAX strips such wrappers from a scan's forward pass, so a second derivative meets the
            bare kernel. Without this, it is differentiated as its twin.
    """

    name: str
    twin: Callable[..., Sequence[Array]]
    shapes: Callable[..., Sequence[Shape]]
    pays: Callable[..., bool] = lambda *_: True
    by_column: bool = False
    with_rule: Callable[..., Sequence[Array]] | None = None

    def __repr__(self) -> str:
        return self.name

    def __call__(self, *operands: Array, method: str, **attributes: Any) -> Sequence[Array]:
        """Run by `method`: "native" or "auto" for the handler, any other for the twin."""
        # JAX's own rule for many right-hand sides would gather them, so those always need `_batch`.
        if method not in _HANDLER_METHODS and not self.by_column:
            return self.twin(*operands, **attributes)
        return _kernel_p.bind(
            *operands, kernel=self, method=method, attributes=tuple(attributes.items())
        )


def _abstract_eval(*operands: Any, kernel: Kernel, method: str, attributes: Any) -> list[Any]:
    # The results are split over devices like the operand that is split the most.
    model = max(operands, key=lambda x: sum(axis is not None for axis in x.sharding.spec[:-2]))
    sharding = model.sharding.update(spec=jax.P(*model.sharding.spec[:-2], None, None))
    return [
        model.update(shape=model.shape[:-2] + shape, sharding=sharding, weak_type=False)
        for shape in kernel.shapes(*(x.shape[-2:] for x in operands), **dict(attributes))
    ]


def _most_shards(axis: Any) -> int:
    """A multiple of the number of shards into which a mapped axis may be split."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return jax.device_count()
    names = *(axis.explicit_mesh_axis or ()), *mesh.auto_axes
    return math.prod(mesh.shape[name] for name in names)


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any
) -> tuple[Sequence[Array], list[int | None]]:
    """One batched call."""
    mapped = [dim is not None for dim in dims]
    if not any(mapped):
        results = _kernel_p.bind(*operands, **params)
        return results, [None] * len(results)

    def to_front(x: Array, dim: int | None, size: int) -> Array:
        return batching.bdim_at_front(x, dim, size, mesh_axis=axis.explicit_mesh_axis)

    if params["kernel"].by_column and not any(mapped[:-1]) and axis.size > 0:
        # Many right-hand sides share one matrix. Make them its columns, and copy the matrix only
        # as often as it takes to leave a batch axis that can be split over the devices.
        groups = math.gcd(axis.size, _most_shards(axis))
        b = to_front(operands[-1], dims[-1], axis.size)
        columns = jnp.moveaxis(b.reshape(groups, axis.size // groups, *b.shape[1:]), 1, -2)
        shared = [to_front(x, None, groups) for x in operands[:-1]]
        wide = columns.reshape(*columns.shape[:-2], math.prod(columns.shape[-2:]))
        (result,) = _kernel_p.bind(*shared, wide, **params)
        result = jnp.moveaxis(result.reshape(*result.shape[:-1], *columns.shape[-2:]), -2, 1)
        return [result.reshape(axis.size, *result.shape[2:])], [0]

    batched = [to_front(x, dim, axis.size) for x, dim in zip(operands, dims, strict=True)]
    results = _kernel_p.bind(*batched, **params)
    return results, [0] * len(results)


def _mapped(function: Callable[..., Any], operand: Any, **keywords: Any) -> Callable[..., Any]:
    """`function` with its keywords, over the batch axes of an operand."""
    function = functools.partial(function, **keywords)
    for _ in operand.shape[:-2]:
        function = jax.vmap(function)
    return function


def _jvp(primals: Any, tangents: Any, *, kernel: Kernel, method: str, attributes: Any) -> Any:
    function = (
        functools.partial(kernel.with_rule, method=method) if kernel.with_rule else kernel.twin
    )
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(_mapped(function, primals[0], **dict(attributes)), tuple(primals), tangents)


def _lower_twin(ctx: Any, *operands: Any, kernel: Kernel, attributes: Any) -> Any:
    twin = _mapped(kernel.twin, ctx.avals_in[0], **dict(attributes))
    return mlir.lower_fun(twin, multiple_results=True)(ctx, *operands)


def _lower_elsewhere(ctx: Any, *operands: Any, method: str, **params: Any) -> Any:
    if method == "native":
        raise ValueError("method='native' runs on CPU only; use 'auto', 'analytic' or 'scan'")
    return _lower_twin(ctx, *operands, **params)


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "jaxheap is running in pure JAX, which is much slower on CPU. Its native kernel is "
        f"unavailable because {native_info().reason}.",
        RuntimeWarning,
        stacklevel=2,
    )


def _sharding_rule(operands: Sequence[Shape], results: Sequence[Shape]) -> str:
    """Shardy's text for: the batch axes are common to all arrays, and no other axis may split."""
    sizes = list(operands[0][:-2])
    batch = range(len(sizes))

    def name(factor: int) -> str:  # Shardy counts i, j, …, z, z_1, z_2, …
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def describe(shape: Shape) -> str:
        sizes.extend(shape[-2:])
        return f"[{', '.join(map(name, [*batch, len(sizes) - 2, len(sizes) - 1]))}]"

    inputs, outputs = (", ".join(map(describe, shapes)) for shapes in (operands, results))
    factors = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    return f"#sdy.op_sharding_rule<({inputs})->({outputs}) {{{factors}}}, custom>"


def _lower_cpu(ctx: Any, *operands: Any, kernel: Kernel, method: str, attributes: Any) -> Any:
    shapes = [x.shape for x in ctx.avals_in]
    batch = shapes[0][:-2]
    wanted = method in _HANDLER_METHODS
    if wanted and not native_info().available:
        _warn_once()
    elif wanted and kernel.pays(math.prod(batch), *(shape[-2:] for shape in shapes)):
        rule = _sharding_rule(shapes, [x.shape for x in ctx.avals_out])
        extra = {
            "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(len(batch))}),
            "sdy.sharding_rule": mlir.ir.Attribute.parse(rule),
        }
        lowering = jax.ffi.ffi_lowering(
            f"jaxheap_{kernel.name}", extra_attributes=extra if batch else None
        )
        return lowering(ctx, *operands, **dict(attributes))
    return _lower_twin(ctx, *operands, kernel=kernel, attributes=attributes)


@functools.partial(jax.jit, static_argnames=("kernel", "method", "attributes"))
def _compiled(*operands: Array, **params: Any) -> Sequence[Array]:
    return _kernel_p.bind(*operands, **params)


def _run_eagerly(*operands: Array, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, **params)


_kernel_p = Primitive("jaxheap_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_run_eagerly)
_kernel_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_kernel_p] = _jvp
batching.fancy_primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, _lower_elsewhere)
mlir.register_lowering(_kernel_p, _lower_cpu, platform="cpu")
