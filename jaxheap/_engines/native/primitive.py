"""The primitive that runs a handler on CPU and its pure JAX twin everywhere else.

`jax.ffi.ffi_call` would gather a sharded batch on every device, for it cannot carry a sharding
rule. A primitive can, and it makes its choice for the platform being lowered for.
"""

import functools
import math
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._base.primitives import as_columns, compiled_eagerly, to_front
from .chunks import in_chunks
from .library import native_info, register

Shape = tuple[int, ...]

_HANDLER_METHODS = ("native", "auto")


@dataclass(eq=False, repr=False)
class Kernel:
    """An operation from matrices to matrices, all of one dtype.

    Attributes:
        name: The handler is jaxheap_<name>.
        twin: The operation in pure JAX, on unbatched operands, `method` and the keyword attributes.
            A kernel is differentiated as its twin.
        shapes: The results' shapes, from the operands' shapes and the attributes.
        pays: Whether the handler beats the twin, from the batch size and the operands' shapes.
        by_column: Whether each column of the last operand is treated on its own.
        reuses: The operand whose memory the handler can write its first result in, or None, from
            the operands' shapes and the attributes. XLA copies it if it is needed later.
        engine: What "auto" runs in place of the twin, if anything. It gets the operands with their
            batch axes, and the attributes. It must neither merge nor cut axes that may be sharded.
    """

    name: str
    twin: Callable[..., Sequence[Array]]
    shapes: Callable[..., Sequence[Shape]]
    pays: Callable[..., bool] = lambda *_: True
    by_column: bool = False
    reuses: Callable[..., int | None] = lambda *_, **__: None
    engine: Callable[..., Sequence[Array]] | None = None

    def __post_init__(self) -> None:
        # Now, for a program from jax.export or the compilation cache runs without being traced.
        register(self.target)

    @property
    def target(self) -> str:
        return f"jaxheap_{self.name}"

    def __repr__(self) -> str:
        return self.name

    def __call__(self, *operands: Array, method: str, **attributes: Any) -> Sequence[Array]:
        """Run by `method`: "native" or "auto" for the handler, any other for the twin."""
        # Under vmap a twin would gather many right-hand sides, so those always need `_batch`.
        if method not in _HANDLER_METHODS and not self.by_column:
            return self.twin(*operands, method=method, **attributes)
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


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any
) -> tuple[Sequence[Array], list[int | None]]:
    """One batched call."""
    mapped = [dim is not None for dim in dims]
    if not any(mapped):
        results = _kernel_p.bind(*operands, **params)
        return results, [None] * len(results)

    if params["kernel"].by_column and not any(mapped[:-1]) and axis.size != 0:
        # Many right-hand sides share one matrix, which is copied only once for each device.
        (wide,), restore = as_columns(axis, [(operands[-1], dims[-1])])
        shared = [to_front(axis, x, None, wide.shape[0]) for x in operands[:-1]]
        return [restore(*_kernel_p.bind(*shared, wide, **params))], [0]

    batched = [to_front(axis, x, dim) for x, dim in zip(operands, dims, strict=True)]
    results = _kernel_p.bind(*batched, **params)
    return results, [0] * len(results)


def _twin(*operands: Array, kernel: Kernel, method: str, attributes: Any) -> list[Array]:
    """The twin over the batch axes."""
    function = functools.partial(kernel.twin, method=method, **dict(attributes))
    for _ in operands[0].shape[:-2]:
        function = jax.vmap(function)
    return list(function(*operands))


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def twin(changed: dict[int, Array]) -> list[Array]:
        return _twin(*(changed.get(i, x) for i, x in enumerate(primals)), **params)

    point, direction = ({i: xs[i] for i in moving} for xs in (primals, tangents))
    return jax.jvp(twin, (point,), (direction,))


def _pure(*operands: Array, kernel: Kernel, method: str, attributes: Any) -> list[Array]:
    if method == "auto" and kernel.engine is not None:
        return list(kernel.engine(*operands, **dict(attributes)))
    return _twin(*operands, kernel=kernel, method=method, attributes=attributes)


def _pure_in_chunks(*operands: Array, **params: Any) -> list[Array]:
    # Under jit it is traced once, though `in_chunks` first asks for its shapes.
    return in_chunks(jax.jit(functools.partial(_pure, **params)), *operands)


_lower_pure = mlir.lower_fun(_pure, multiple_results=True)
_lower_in_chunks = mlir.lower_fun(_pure_in_chunks, multiple_results=True)


def _lower_elsewhere(ctx: Any, *operands: Any, method: str, **params: Any) -> Any:
    if method == "native":
        raise ValueError("method='native' runs on CPU only; use 'auto', 'analytic' or 'scan'")
    return _lower_pure(ctx, *operands, method=method, **params)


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


def _may_export(target: str) -> bool:
    """Whether the running `jax.export.export` allows this call in its `disabled_checks`.

    Otherwise it would refuse the program. It does not tell lowering rules, so look at its argument.
    """
    check = jax.export.DisabledSafetyCheck.custom_call(target)
    frames = traceback.walk_stack(None)
    return any(check in (frame.f_locals.get("disabled_checks") or ()) for frame, _ in frames)


def _runs_natively(ctx: Any, kernel: Kernel, method: str) -> bool:
    if method not in _HANDLER_METHODS:
        return False
    if not native_info().available:
        _warn_once()
        return False
    exporting = ctx.module_context.lowering_parameters.for_export
    if exporting and method == "auto" and not _may_export(kernel.target):
        return False
    # A symbolic size counts as large.
    shapes = [[n if isinstance(n, int) else 4096 for n in x.shape] for x in ctx.avals_in]
    return kernel.pays(math.prod(shapes[0][:-2]), *(tuple(shape[-2:]) for shape in shapes))


def _on_one_device(ctx: Any) -> bool:
    """An exported program does not count: it may have a symbolic batch, or be sharded later."""
    context = ctx.module_context
    devices = getattr(context.axis_context, "num_devices", None)
    return devices == 1 and not context.lowering_parameters.for_export


def _lower_cpu(ctx: Any, *operands: Any, kernel: Kernel, method: str, attributes: Any) -> Any:
    if not _runs_natively(ctx, kernel, method):
        lower = _lower_in_chunks if method == "auto" and _on_one_device(ctx) else _lower_pure
        return lower(ctx, *operands, kernel=kernel, method=method, attributes=attributes)
    inputs, outputs = ([x.shape for x in avals] for avals in (ctx.avals_in, ctx.avals_out))
    extra = {}
    if batch := inputs[0][:-2]:
        extra["mhlo.frontend_attributes"] = mlir.ir_attribute({"num_batch_dims": str(len(batch))})
        if all(isinstance(n, int) for shape in inputs for n in shape):
            extra["sdy.sharding_rule"] = mlir.ir.Attribute.parse(_sharding_rule(inputs, outputs))
    reused = kernel.reuses(*(shape[-2:] for shape in inputs), **dict(attributes))
    aliases = {} if reused is None else {reused: 0}
    lowering = jax.ffi.ffi_lowering(
        kernel.target, extra_attributes=extra, operand_output_aliases=aliases
    )
    return lowering(ctx, *operands, **dict(attributes))


_kernel_p = Primitive("jaxheap_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(
    compiled_eagerly(
        lambda *xs, **params: _kernel_p.bind(*xs, **params), "kernel", "method", "attributes"
    )
)
_kernel_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_kernel_p] = _jvp
batching.fancy_primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, _lower_elsewhere)
mlir.register_lowering(_kernel_p, _lower_cpu, platform="cpu")
