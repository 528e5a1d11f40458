"""All that leans on JAX's unstable interfaces: primitives, abstract values and lowering contexts.

When a new JAX breaks jaxheap, look here first. The rules that other files pass in see none of JAX's
own markers: None stands for a zero tangent, and for an operand that is being transposed.
"""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Shape = tuple[int, ...]


def xla_accepts(handler: Any) -> bool | None:
    """Whether XLA takes this FFI handler, or None if this jaxlib cannot be asked.

    No header states the oldest version that it takes. And `jax.ffi.register_ffi_target` only queues
    a handler until the backend starts, when a refusal makes all of JAX fail. So try it at once,
    under a name that no program calls.
    """
    try:
        register_now = importlib.import_module("jaxlib._jax").register_custom_call_target
        register_now("jaxheap_probe", jax.ffi.pycapsule(handler), "Host", api_version=1)
    except (ImportError, AttributeError, TypeError):
        return None
    except (RuntimeError, ValueError):
        return False
    return True


class MappedAxis(NamedTuple):
    """The axis of a `vmap`, and the Explicit mesh axes that it is split over."""

    size: Any
    mesh_axes: tuple[str, ...] | None

    def to_front(self, x: Array, dim: int | None, size: int | None = None) -> Array:
        """x with the axis, which it has at `dim`, first. If `dim` is None, x is repeated: `size`
        times if that is given."""
        size = self.size if size is None else size
        return batching.bdim_at_front(x, dim, size, mesh_axis=self.mesh_axes)


@dataclass(frozen=True)
class Lowering:
    """One call of a primitive that is being compiled, and the two ways to compile it."""

    _context: Any
    _operands: Sequence[Any]

    @property
    def shapes(self) -> list[Shape]:
        return [x.shape for x in self._context.avals_in]

    @property
    def exporting(self) -> bool:
        return self._context.module_context.lowering_parameters.for_export

    @property
    def on_one_device(self) -> bool:
        """An exported program does not count: it may have a symbolic batch, or be sharded later."""
        devices = getattr(self._context.module_context.axis_context, "num_devices", None)
        return devices == 1 and not self.exporting

    def in_jax(self, function: Callable[..., Sequence[Array]], **parameters: Any) -> Any:
        lower = mlir.lower_fun(function, multiple_results=True)
        return lower(self._context, *self._operands, **parameters)

    def custom_call(self, target: str, aliases: Mapping[int, int], **attributes: Any) -> Any:
        """A handler on matrices, whose common batch axes may be split over devices.

        `jax.ffi.ffi_call` cannot carry such a sharding rule, so it would gather a sharded batch.
        """
        inputs, outputs, extra = self.shapes, [x.shape for x in self._context.avals_out], {}
        if batch := inputs[0][:-2]:
            count = {"num_batch_dims": str(len(batch))}
            extra["mhlo.frontend_attributes"] = mlir.ir_attribute(count)
            if all(isinstance(n, int) for shape in inputs for n in shape):
                rule = _sharding_rule(inputs, outputs)
                extra["sdy.sharding_rule"] = mlir.ir.Attribute.parse(rule)
        lower = jax.ffi.ffi_lowering(target, extra_attributes=extra, operand_output_aliases=aliases)
        return lower(self._context, *self._operands, **attributes)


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


def register_handler(target: str, function: Any) -> None:
    """Register a C function with XLA, as a CPU handler whose batch axes may be split."""
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(function), platform="cpu")
    jax.ffi.register_ffi_target_as_batch_partitionable(target)


def define_primitive(
    name: str,
    parameters: Sequence[str],
    *,
    result_types: Callable[..., Sequence[Any]],
    jvp: Callable[..., Any],
    batch: Callable[..., Sequence[Array]],
    lower: Callable[..., Any],
    lower_on_cpu: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    inline: Callable[..., Sequence[Array]] | None = None,
) -> Callable[..., Sequence[Array]]:
    """A primitive with several results, as the function that binds it.

    Each rule also gets the hashable `parameters`, as keywords:

        result_types(*types)                      the types of the results
        jvp(operands, tangents)                   the results, and their tangents
        batch(MappedAxis, operands, dims)         the results, with the mapped axis first
        lower(Lowering), lower_on_cpu(Lowering)   what one of that object's methods returns
        transpose(operands, cotangents)           a cotangent, or None, for each operand
        inline(*operands)                         the results, by other primitives

    A primitive with a jaxpr among its parameters needs `inline`. Under JAX's upgrade flags that
    jaxpr may hold primitives that must be expanded before anything is run or lowered.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    def bind(*operands: Array, **options: Any) -> Sequence[Array]:
        return primitive.bind(*operands, **options)

    compiled = jax.jit(bind, static_argnames=parameters)

    def run_eagerly(*operands: Array, **options: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return compiled(*operands, **options)

    def differentiate(operands: Any, tangents: Any, **options: Any) -> Any:
        results, found = jvp(operands, _without_zeros(tangents), **options)
        pairs = zip(results, floating_only(results, found), strict=True)
        return list(results), [ad.Zero(tangent_type(x)) if dx is None else dx for x, dx in pairs]

    def vectorise(axis: Any, operands: Any, dims: Any, **options: Any) -> Any:
        if all(dim is None for dim in dims):
            results = bind(*operands, **options)
            return results, [None] * len(results)
        results = batch(MappedAxis(axis.size, axis.explicit_mesh_axis), operands, dims, **options)
        return results, [0] * len(results)

    def lowering(rule: Callable[..., Any]) -> Any:
        return lambda context, *operands, **options: rule(Lowering(context, operands), **options)

    primitive.def_impl(run_eagerly)
    primitive.def_abstract_eval(result_types)
    ad.primitive_jvps[primitive] = differentiate
    batching.fancy_primitive_batchers[primitive] = vectorise
    mlir.register_lowering(primitive, lowering(lower))
    if lower_on_cpu is not None:
        mlir.register_lowering(primitive, lowering(lower_on_cpu), platform="cpu")
    if inline is not None:
        primitive.to_lojax = inline  # type: ignore[method-assign]
    if transpose is not None:
        ad.primitive_transposes[primitive] = lambda cotangents, *operands, **options: transpose(
            [None if ad.is_undefined_primal(x) else x for x in operands],
            _without_zeros(cotangents),
            **options,
        )
    return bind


def _without_zeros(values: Sequence[Any]) -> list[Array | None]:
    return [None if isinstance(x, ad.Zero) else x for x in values]


def floating_only(values: Sequence[Array], tangents: Sequence[Any]) -> list[Array | None]:
    """The tangents, with None for those of integers."""
    pairs = zip(values, tangents, strict=True)
    return [dx if jnp.issubdtype(x.dtype, jnp.inexact) else None for x, dx in pairs]


def tangent_type(x: Array) -> Any:
    return jax.typeof(x).to_tangent_aval()


def zero_cotangent(tangent_type: Any) -> Any:
    """A zero that the function from `jax.vjp` takes, and passes on without computing with it."""
    return ad.Zero(tangent_type.to_ct_aval())


def matrix_types(operands: Sequence[Any], results: Sequence[tuple[Shape, Any]]) -> list[Any]:
    """The types of matrices of these shapes and dtypes, with the operands' batch axes. They are
    split over devices like the operand that is split the most."""
    model = max(operands, key=lambda x: sum(axis is not None for axis in x.sharding.spec[:-2]))
    sharding = model.sharding.update(spec=jax.P(*model.sharding.spec[:-2], None, None))
    return [
        model.update(
            shape=model.shape[:-2] + shape, dtype=dtype, sharding=sharding, weak_type=False
        )
        for shape, dtype in results
    ]


def varying_axes(x: Array) -> frozenset[str]:
    """The axes of the enclosing `shard_map` over which x is typed as varying."""
    return jax.typeof(x).manual_axis_type.varying


def run_jaxpr(jaxpr: Any, *operands: Array) -> Sequence[Array]:
    return jaxpr_as_fun(jaxpr)(*operands)


def jaxpr_result_types(jaxpr: Any) -> Sequence[Any]:
    return jaxpr.out_avals
