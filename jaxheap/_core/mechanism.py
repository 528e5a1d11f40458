"""The one way to give an operation a value, a pushforward, a pullback and a transpose.

An `Operation` is bound as a primitive that carries its rules. A `jax.custom_jvp` would not do: JAX
strips it from the forward pass of a scan, and cannot transpose it without looking inside.

An operation with its own pullback is a `jax.custom_vjp` inside that primitive. To differentiate it,
the primitive calls `jax.vjp` on the `custom_vjp`, and binds the tangent as a second, linear
operation. In forward mode that evaluates as the pushforward. In reverse mode JAX transposes it,
which runs the backward rule of the `custom_vjp`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from . import unstable
from .batching import as_columns
from .unstable import MappedAxis

Arrays = Sequence[Array]
# None stands for zero, and for the tangent of an integer.
Sparse = Sequence[Array | None]


class Operation:
    """A hashable function from arrays to arrays, on one item of a batch. Subclasses are frozen
    dataclasses of static options. Besides `value`, each defines its derivative in one of two ways:

    - `expansion`: JAX differentiates other code that gives the same outputs.
    - `pushforward`, and `pullback` unless JAX can transpose the pushforward well.

    JAX never differentiates `value`. It does differentiate the rules, for higher orders.
    """

    @property
    def linear(self) -> tuple[int, ...]:
        """The operands in which the value is jointly linear. These need `transpose`."""
        return ()

    @property
    def columns(self) -> tuple[int, ...]:
        """Matrix operands whose columns are treated one by one, each giving a column of every
        output. A `vmap` over these alone adds columns, and so shares the other operands."""
        return ()

    def value(self, *operands: Array) -> Arrays:
        raise NotImplementedError

    def expansion(self, *operands: Array) -> Arrays:
        raise NotImplementedError

    def residuals(self, operands: Arrays, outputs: Arrays) -> Any:
        """The pytree that the pushforward and the pullback need. Reverse mode stores it."""
        return operands, outputs

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        """A tangent for each floating output, and None for any other."""
        raise NotImplementedError

    def pullback(self, residuals: Any, cotangents: Sparse, wanted: Sequence[bool]) -> Sparse:
        """The transpose of `pushforward`: a cotangent for each operand that is `wanted`."""
        raise NotImplementedError

    def transpose(self, operands: Sparse, cotangents: Sparse) -> Sparse:
        """The cotangents of the `linear` operands, which are None in `operands`."""
        raise NotImplementedError

    def __call__(self, *operands: Array) -> tuple[Array, ...]:
        with jax.disable_jit(False):
            jaxpr = _program.trace(self, *operands).jaxpr
        return tuple(_bind(*operands, operation=self, jaxpr=jaxpr))

    def _defines(self, rule: str) -> bool:
        return getattr(type(self), rule) is not getattr(Operation, rule)

    def _differentiate(self, operands: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
        moving = [i for i, tangent in enumerate(tangents) if tangent is not None]
        if set(moving) <= set(self.linear):
            zeros = [jnp.zeros_like(x) if i in self.linear else x for i, x in enumerate(operands)]
            return self(*operands), self(*_merge(zeros, tangents))
        primals = [operands[i] for i in moving]
        directions = [tangent for tangent in tangents if tangent is not None]

        def of_moving(function: Callable[..., Arrays]) -> Callable[..., tuple[Array, ...]]:
            return lambda *xs: tuple(function(*_merge(operands, _scatter(xs, moving, operands))))

        if self._defines("expansion"):
            return jax.jvp(of_moving(self.expansion), primals, directions)
        if not self._defines("pullback"):
            outputs = self(*operands)
            return outputs, self.pushforward(self.residuals(operands, outputs), tangents)

        outputs, backward = jax.vjp(of_moving(partial(_reversible, self)), *primals)
        saved, tree = jax.tree.flatten((self.residuals(operands, outputs), backward))
        types = tuple(unstable.tangent_type(x) for x in outputs)
        tangent = _Tangent(self, tree, tuple(moving), len(operands), types)
        return outputs, _scatter(tangent(*saved, *directions), tangent.floating, outputs)


def _scatter(values: Sparse, positions: Sequence[int], like: Sequence[Any]) -> list[Any]:
    """A list as long as `like`, with the values at their positions and None elsewhere."""
    found = dict(zip(positions, values, strict=True))
    return [found.get(i) for i in range(len(like))]


def _merge(defaults: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    return [default if x is None else x for default, x in zip(defaults, values, strict=True)]


def _value(operation: Operation, *operands: Array) -> tuple[Array, ...]:
    return tuple(operation.value(*operands))


@jax.tree_util.register_static
class _Wanted(tuple):
    """Which operands are differentiated."""


def _forward_pass(operation: Operation, *primals: Any) -> tuple[tuple[Array, ...], Any]:
    operands = [x.value for x in primals]
    outputs = operation(*operands)
    return outputs, (operation.residuals(operands, outputs), _Wanted(x.perturbed for x in primals))


def _backward_pass(operation: Operation, saved: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
    residuals, wanted = saved
    given = [None if isinstance(x, SymbolicZero) else x for x in cotangents]
    if all(x is None for x in given):
        return (None,) * len(wanted)
    return tuple(operation.pullback(residuals, given, wanted))


def _reversible(operation: Operation, *operands: Array) -> tuple[Array, ...]:
    # Not by `nondiff_argnums`, which `jax_custom_vjp3` of JAX 0.10 mixes up with symbolic zeros.
    function = jax.custom_vjp(lambda *xs: _value(operation, *xs))
    function.defvjp(
        partial(_forward_pass, operation), partial(_backward_pass, operation), symbolic_zeros=True
    )
    return function(*operands)


@partial(jax.jit, static_argnums=0)
def _program(operation: Operation, *operands: Array) -> Arrays:
    return (_reversible if operation._defines("pullback") else _value)(operation, *operands)


@dataclass(frozen=True, eq=False, repr=False)
class _Tangent(Operation):
    """The tangents of the floating outputs of `of`.

    Its operands are the leaves of the residuals and of the function that `jax.vjp` returned, and
    then the tangents of those operands of `of` that are `moving`.
    """

    of: Operation
    tree: Any
    moving: tuple[int, ...]
    arity: int
    types: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"tangent of {self.of}"

    @property
    def linear(self) -> tuple[int, ...]:
        return tuple(range(self.tree.num_leaves, self.tree.num_leaves + len(self.moving)))

    @property
    def floating(self) -> list[int]:
        return [i for i, x in enumerate(self.types) if x.dtype != jax.dtypes.float0]

    def value(self, *operands: Array) -> Arrays:
        residuals, _ = self.tree.unflatten(operands[: self.tree.num_leaves])
        tangents = _scatter(operands[self.tree.num_leaves :], self.moving, range(self.arity))
        return [x for x in self.of.pushforward(residuals, tangents) if x is not None]

    def expansion(self, *operands: Array) -> Arrays:
        return self.value(*operands)

    def transpose(self, operands: Sparse, cotangents: Sparse) -> Sparse:
        _, backward = self.tree.unflatten(operands[: self.tree.num_leaves])
        zeros = [unstable.zero_cotangent(x) for x in self.types]
        return backward(tuple(_merge(zeros, _scatter(cotangents, self.floating, zeros))))


@dataclass(frozen=True)
class _Mapped(Operation):
    """An operation under `vmap`, over the first axis of the operands whose entry in `axes` is 0."""

    of: Operation
    axes: tuple[int | None, ...]

    @property
    def linear(self) -> tuple[int, ...]:
        return self.of.linear

    def value(self, *operands: Array) -> Arrays:
        function = self.of.value if isinstance(self.of, _Mapped) else partial(_program, self.of)
        return jax.vmap(function, self.axes)(*operands)

    def _differentiate(self, operands: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
        def one(operands: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
            outputs, result = self.of._differentiate(operands, tangents)
            return outputs, unstable.floating_only(outputs, result)

        return jax.vmap(one, (self.axes, self.axes))(tuple(operands), tuple(tangents))

    def transpose(self, operands: Sparse, cotangents: Sparse) -> Sparse:
        bars = jax.vmap(self.of.transpose, (self.axes, 0))(tuple(operands), cotangents)
        return [
            bar.sum(axis=0) if bar is not None and self.axes[i] is None else bar
            for i, bar in zip(self.linear, bars, strict=True)
        ]


def _jvp(operands: Arrays, tangents: Sparse, *, operation: Operation, jaxpr: Any) -> Any:
    return operation._differentiate(operands, tangents)


def _transpose(operands: Sparse, cotangents: Sparse, *, operation: Operation, jaxpr: Any) -> Sparse:
    if any(x is None and i not in operation.linear for i, x in enumerate(operands)):
        raise TypeError(f"cannot transpose {operation} in an argument in which it is not linear")
    if all(x is None for x in cotangents):
        return [None] * len(operands)
    known = [None if i in operation.linear else x for i, x in enumerate(operands)]
    bars = _scatter(operation.transpose(known, cotangents), operation.linear, operands)
    return [bar if x is None else None for bar, x in zip(bars, operands, strict=True)]


def _batch(
    axis: MappedAxis,
    operands: Arrays,
    dims: Sequence[int | None],
    *,
    operation: Operation,
    jaxpr: Any,
) -> Arrays:
    mapped, base = {i for i, dim in enumerate(dims) if dim is not None}, operation
    while isinstance(base, _Mapped):
        base = base.of
    restore: Callable[[Array], Array] = lambda x: x  # noqa: E731
    if mapped <= set(base.columns) and axis.size != 0:
        mapped = set(base.columns)
        widened, restore = as_columns(axis, [(operands[i], dims[i]) for i in base.columns])
        operands = _merge(operands, _scatter(widened, base.columns, operands))
    else:
        pairs = zip(operands, dims, strict=True)
        operands = [x if dim is None else axis.to_front(x, dim) for x, dim in pairs]
    axes = tuple(0 if i in mapped else None for i in range(len(operands)))
    return [restore(x) for x in _Mapped(operation, axes)(*operands)]


_bind = unstable.define_primitive(
    "jaxheap_operation",
    ("operation", "jaxpr"),
    result_types=lambda *_, operation, jaxpr: unstable.jaxpr_result_types(jaxpr),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    inline=lambda *operands, operation, jaxpr: unstable.run_jaxpr(jaxpr, *operands),
    lower=lambda call, operation, jaxpr: call.in_jax(partial(unstable.run_jaxpr, jaxpr)),
)
