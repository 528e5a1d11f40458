"""A solver for Lineax, and so for Optimistix and Diffrax. It needs the extra `jaxheap[lineax]`."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ._factorization import Factorization, map_columns
from ._ops.methods import resolve_method
from ._ops.solve import pseudoinverse
from ._solvers import as_rtol, factorize

try:
    import lineax  # type: ignore[import-untyped, unused-ignore]
except ModuleNotFoundError as error:
    if error.name != "lineax":
        raise
    raise ModuleNotFoundError(
        "jaxheap.lineax needs Lineax: install the extra, jaxheap[lineax]", name="lineax"
    ) from None

__all__ = ["QR"]

# A pytree's structure, and the shape and dtype of each leaf.
_Layout = tuple[Any, tuple[tuple[tuple[int, ...], Any], ...]]


def _layout(tree: Any) -> _Layout:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    """The factors of a matrix, of which the operator may be the transpose or the conjugate."""

    factors: Factorization
    inputs: _Layout = field(metadata={"static": True})
    outputs: _Layout = field(metadata={"static": True})
    transposed: bool = field(default=False, metadata={"static": True})
    conjugated: bool = field(default=False, metadata={"static": True})


class QR(lineax.AbstractLinearSolver):
    """A solver for `lineax.linear_solve`, for square, tall and wide operators, as `lstsq` is.

    Without pivoting the operator must have full rank, and Lineax reports one that lacks it as
    singular. With pivoting the solution is the pseudo-inverse's, as from `lineax.SVD`.

    Attributes:
        pivoting: As in `lstsq`.
        rtol: As in `lstsq`; one number.
        method: As in `factorize`.

    Raises:
        ValueError: If an option is not one that `factorize` takes.

    Example:
        >>> import lineax
        >>> from jaxheap.lineax import QR
        >>> operator = lineax.MatrixLinearOperator(jnp.ones((3, 2)))
        >>> b = jnp.array([1.0, 3.0, 5.0])
        >>> print(lineax.linear_solve(operator, b, QR(pivoting=True)).value.round(3))
        [1.5 1.5]
    """

    pivoting: bool = False
    rtol: float | None = None
    method: str = "auto"

    def __check_init__(self) -> None:
        as_rtol(self.rtol, self.pivoting, ())
        resolve_method(self.method)

    def init(self, operator: Any, options: dict[str, Any]) -> _State:
        matrix = operator.as_matrix()
        factors = factorize(matrix, pivoting=self.pivoting, rtol=self.rtol, method=self.method)
        return _State(factors, _layout(operator.in_structure()), _layout(operator.out_structure()))

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        structure, leaves = _layout(vector)
        expected = state.outputs[0], [shape for shape, _ in state.outputs[1]]
        if (structure, [shape for shape, _ in leaves]) != expected:
            raise ValueError(
                f"vector must match the operator's out_structure, {expected[0]} with shapes "
                f"{expected[1]}; got {structure} with shapes {[shape for shape, _ in leaves]}"
            )
        return _solve(state, vector), lineax.RESULTS.successful, {}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        flipped = not state.transposed
        return replace(state, inputs=state.outputs, outputs=state.inputs, transposed=flipped), {}

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return replace(state, conjugated=not state.conjugated), {}

    def assume_full_rank(self) -> bool:
        return not self.pivoting


@jax.jit
def _solve(state: _State, vector: Any) -> Any:
    f, pieces = state.factors, jax.tree.leaves(vector)
    with jax.numpy_dtype_promotion("standard"):
        b = jnp.concatenate([x.ravel() for x in pieces])
    # The transpose is the conjugate of the adjoint, and conj(M)·b = conj(M·conj(b)).
    mirror = jnp.conj if state.transposed != state.conjugated else jnp.asarray
    solve = partial(pseudoinverse.solve, method=f._method, adjoint=state.transposed)
    x = mirror(
        map_columns(solve, mirror(b), f._result_dtype(b), (f._a, 0), (f._system, 0), (None, 0))
    )

    structure, leaves = state.inputs
    edges = itertools.pairwise([0, *itertools.accumulate(math.prod(shape) for shape, _ in leaves)])
    return structure.unflatten(
        (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real)[begin:end]
        .reshape(shape)
        .astype(dtype)
        for (begin, end), (shape, dtype) in zip(edges, leaves, strict=True)
    )
