"""A scan of invertible steps whose backward pass undoes them instead of storing their inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._rules.mechanism import Arrays, Operation, Sparse


class Step(NamedTuple):
    """An invertible map of the state, given a row of coefficients.

    `retrace` gets the output and its cotangent, stacked along axis 1. It returns the input and
    its cotangent likewise, and the row's cotangent. Further trailing axes of a state are a batch.
    """

    apply: Callable[[Any, Array], Array]
    retrace: Callable[[Any, Array], tuple[Array, Any]]


@dataclass(frozen=True, repr=False)
class Chain(Operation):
    """(state, *parameters) to the state after one step for each row of the pytree
    `tabulate(*parameters)`, last to first if `reverse`."""

    tabulate: Callable[..., Any]
    step: Step
    reverse: bool

    def __repr__(self) -> str:
        return "chain"

    @property
    def columns(self) -> tuple[int, ...]:
        return (0,)

    def value(self, *operands: Array) -> Arrays:
        table, apply = self.tabulate(*operands[1:]), self.step.apply
        return lax.scan(
            lambda x, row: (apply(row, x), None), operands[0], table, reverse=self.reverse
        )[:1]

    def pushforward(self, residuals: Any, tangents: Sparse) -> Sparse:
        pairs = zip(residuals[0], tangents, strict=True)
        directions = [jnp.zeros_like(x) if t is None else t for x, t in pairs]
        return jax.jvp(self.value, list(residuals[0]), directions)[1]

    def pullback(self, residuals: Any, cotangents: Any, wanted: Sequence[bool]) -> Sparse:
        (_, *parameters), (y,) = residuals
        table, table_vjp = jax.vjp(self.tabulate, *parameters)
        pair, table_bar = lax.scan(
            lambda pair, row: self.step.retrace(row, pair),
            jnp.stack([y, *cotangents], 1),
            table,
            reverse=not self.reverse,
        )
        return pair[:, 1], *table_vjp(table_bar)
