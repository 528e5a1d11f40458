"""A QR with an implicit Q, and what its methods share with the functions that solve in one go."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._core import checks
from ._core.batching import over_batch
from ._core.matrices import take
from ._ops.qr.apply_q import apply_q, implicit_r
from ._ops.qr.implicit_q import Factors, ImplicitQ
from ._ops.rank import Rounding
from ._ops.solve import pseudoinverse
from ._ops.solve.reduction import Permutation
from ._ops.solve.state import Pivots, SolverState, factor, factor_with_pivoting


def as_right_hand_side(b: ArrayLike, a: Array, *allowed_rows: int) -> Array:
    """b as in `jnp.linalg.solve`: one vector, or a batch of matrices."""
    b = checks.as_array("b", b, ("m",))
    checks.require_concrete("b", b, 2)
    if b.shape[-2:][0] not in allowed_rows:
        rows = " or ".join(map(str, sorted(set(allowed_rows))))
        raise ValueError(
            f"b must have shape (m,) or (..., m, columns) with m = {rows}, for a of shape "
            f"{a.shape}; got {b.shape}. For a batch of vectors, pass b[..., None]."
        )
    checks.batch_shape(a=a.shape[:-2], b=b.shape[:-2])
    return b


def as_real(name: str, value: ArrayLike | None) -> Array | None:
    """A real number for each matrix of a batch, if one is given."""
    if value is None:
        return None
    array = checks.as_array(name, value)
    if jnp.iscomplexobj(array) or array.dtype == bool:
        raise TypeError(
            f"{name} must be a real number or an array of them; got dtype {array.dtype}"
        )
    return array


def as_damping(damping: ArrayLike | None, a: Array, b: Array) -> Array | None:
    damping = as_real("damping", damping)
    if damping is not None:
        checks.batch_shape(a=a.shape[:-2], b=b.shape[:-2], damping=damping.shape)
    return damping


def rank_limit(
    a: Array, dtype: np.dtype, rtol: Array | None, pivoting: bool
) -> tuple[Array | Rounding | None, int]:
    """An argument of `map_trees`, for a result of `dtype`: None without pivoting, and else `rtol`
    or the rounding of the dtype that a came in, since a wider one does not add digits."""
    working = checks.working_dtype(dtype)
    if pivoting and rtol is None:
        return Rounding.of(a.shape, a.dtype if jnp.issubdtype(a.dtype, jnp.inexact) else working), 0
    return scalars(rtol, working)


def map_trees(function: Callable[..., Any], *arguments: tuple[Any, int]) -> Any:
    """`over_batch` for pytrees, each given with the number of batch axes of its leaves."""
    trees = [argument for argument, _ in arguments]
    leaves, tree = jax.tree.flatten(trees)
    ranks = [x.ndim - axes for argument, axes in arguments for x in jax.tree.leaves(argument)]
    return over_batch(lambda *xs: function(*jax.tree.unflatten(tree, xs)), leaves, ranks)


def scalars(x: Array | None, dtype: np.dtype) -> tuple[Array | None, int]:
    """An argument of `map_trees` that has only batch axes, in the precision of `dtype`."""
    return (None, 0) if x is None else (x.astype(jnp.finfo(dtype).dtype), x.ndim)


def map_columns(
    function: Callable[..., Array], b: Array, dtype: np.dtype, *arguments: tuple[Any, int]
) -> Array:
    """`function(*arguments, b)` over the batch, for a result of `dtype`; b may be a vector."""
    columns = checks.widen(b[:, None] if b.ndim == 1 else b, dtype)
    result = map_trees(function, *arguments, (columns, columns.ndim - 2)).astype(dtype)
    return result[..., 0] if b.ndim == 1 else result


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factorization:
    """The positive QR of a batch of m×n matrices, with Q kept as heap transforms.

    Make one with `factorize`. It is a pytree of O(mn) entries, so it passes through `jit`, `vmap`
    and `scan`; its leaves are private. In the methods, b is one vector or has shape
    (..., rows, columns), with batch axes that broadcast with the matrix's. They raise ValueError
    for other shapes, are differentiable in the matrix and in b, in both modes, and transpose in b.

    With pivoting, Q and R are the factors of `a[..., permutation]`.

    Example:
        >>> f = jh.factorize(jnp.array([[3.0], [4.0]]))
        >>> print(f.apply_q(f.r).round(3))
        [[3.]
         [4.]]
    """

    _a: Array
    _system: SolverState
    _dtype: np.dtype = field(metadata={"static": True})
    _method: str = field(metadata={"static": True})

    @property
    def r(self) -> Array:
        """R, of shape (..., min(m, n), n): to rounding, that of `qr(a, "r")`."""
        return self._r()

    @property
    def rank(self) -> Array:
        """How many leading columns of `permutation` count, of shape (...). Needs pivoting."""
        return self._pivots("rank").rank

    @property
    def permutation(self) -> Array:
        """The order of the columns, of shape (..., n). Needs pivoting."""
        return self._pivots("permutation").columns

    def apply_q(self, b: ArrayLike) -> Array:
        """Qb, with m rows. Q is complete if b has m rows, and reduced if b has min(m, n)."""
        return self._apply(_as_array("b", b), False)

    def apply_qh(self, b: ArrayLike) -> Array:
        """Qᴴb for the complete Q, with m rows. The first min(m, n) belong to the reduced Q."""
        return self._apply(_as_array("b", b), True)

    def solve(self, b: ArrayLike, *, damping: ArrayLike | None = None) -> Array:
        """The x with n rows that `lstsq(a, b, damping=damping)` describes.

        A new `damping` costs O(min(m, n)³), and does not factorise a again. A matrix without full
        rank gives NaN: use `factorize(a, pivoting=True)`, or a damping above zero.

        Example:
            >>> f = jh.factorize(jnp.array([[3.0], [4.0]]))
            >>> print(f.solve(jnp.array([6.0, 8.0]), damping=jnp.array([0.0, 5.0])).round(3))
            [[2.]
             [1.]]
        """
        return self._solve(
            _as_array("b", b), None if damping is None else _as_array("damping", damping)
        )

    def __getstate__(self) -> dict[str, Any]:
        """Format 3, which names no class of ours."""
        return vars(self) | {"format": 3, "_system": _to_tuples(self._system)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format", 2 if "_system" in state else 1)
        if version == 1:  # Its factors were others, so they are computed again.
            system = factorize(state["_a"], None, False, state["_method"])._system
        elif version in (2, 3):  # Format 2 has named tuples where format 3 has plain ones.
            system = _from_tuples(state["_method"], *state["_system"])
        else:
            raise ValueError(
                f"this Factorization was pickled in format {version}, by a later jaxheap; "
                "this one reads formats 1 to 3"
            )
        vars(self).update(
            {name: state[name] for name in ("_a", "_dtype", "_method")}, _system=system
        )

    def _pivots(self, name: str) -> Pivots:
        if self._system.pivots is None:
            raise ValueError(f"{name} needs factorize(a, pivoting=True); got pivoting=False")
        return self._system.pivots

    def _result_dtype(self, b: Array) -> np.dtype:
        return checks.result_dtype(jnp.zeros((), self._dtype), b)

    def _own(self) -> tuple[Any, int]:
        return (self._a, self._system.own, self._system.pivots), self._a.ndim - 2

    @jax.jit
    def _r(self) -> Array:
        def one(own: tuple[Array, Factors, Pivots | None]) -> Array:
            a, factors, pivots = own
            return implicit_r(_in_order(a, pivots), factors, self._method)

        return map_trees(one, self._own()).astype(self._dtype)

    @partial(jax.jit, static_argnums=2)
    def _apply(self, b: Array, adjoint: bool) -> Array:
        m, n = self._a.shape[-2:]
        b = as_right_hand_side(b, self._a, m, m if adjoint else min(m, n))

        def one(own: tuple[Array, Factors, Pivots | None], b: Array) -> Array:
            a, factors, pivots = pseudoinverse.in_dtype(own, b.dtype)
            rows = None if pivots is None or a.size == 0 else Permutation(pivots.rows)
            if rows and adjoint:
                b = rows.apply(b, self._method, True)
            b = apply_q(_in_order(a, pivots), factors, b, self._method, adjoint)
            return rows.apply(b, self._method, False) if rows and not adjoint else b

        return map_columns(one, b, self._result_dtype(b), self._own())

    @jax.jit
    def _solve(self, b: Array, damping: Array | None) -> Array:
        b = as_right_hand_side(b, self._a, self._a.shape[-2])
        damping = as_damping(damping, self._a, b)

        def one(stored: tuple[Array, SolverState], damping: Array | None, b: Array) -> Array:
            return pseudoinverse.solve(*stored, damping, b, self._method)

        stored = (self._a, self._system), self._a.ndim - 2
        return map_columns(one, b, self._result_dtype(b), stored, scalars(damping, self._a.dtype))


def _to_tuples(node: Any) -> Any:
    return tuple(map(_to_tuples, node)) if isinstance(node, tuple) else node


def _from_tuples(
    method: str, own: Any, other: Any, singular: Array, scales: Any, pivots: Any
) -> SolverState:
    def factors(r: Any, stored: Any) -> Factors:
        q = ImplicitQ(*stored)
        # Version 0.1 left the table out if it had no kernel. Tree maps may leave any leaves.
        is_array = isinstance(q.generators, Array | np.ndarray)
        return Factors(r, q.with_void_table(method) if is_array else q)

    own, other = (x and factors(*x) for x in (own, other))
    return SolverState(own, other, singular, scales, pivots and Pivots(*pivots))


def _as_array(name: str, value: ArrayLike) -> Array:
    """Enough to pass `value` to jit, inside which the checks run only once for each shape."""
    return value if isinstance(value, Array) else checks.as_array(name, value)


def _in_order(a: Array, pivots: Pivots | None) -> Array:
    """The matrix that was factorised."""
    return a if pivots is None or a.size == 0 else take(take(a, pivots.rows), pivots.columns, 1)


@partial(jax.jit, static_argnums=(2, 3))
def factorize(a: Array, rtol: Array | None, pivoting: bool, method: str) -> Factorization:
    """For arguments that have been checked."""

    def one(a: Array, limit: Array | Rounding | None) -> SolverState:
        if limit is not None:
            return factor_with_pivoting(a, limit, method).prepare(method)
        return factor(a, method, own_too=True).prepare(method)

    dtype = checks.result_dtype(a)
    a, limit = checks.widen(a, dtype), rank_limit(a, dtype, rtol, pivoting)
    system = map_trees(one, (a, a.ndim - 2), limit)
    return Factorization(a, system, dtype, method)


def _read_options(data: bytes) -> tuple[np.dtype, str]:
    dtype, method = json.loads(data)
    return jnp.dtype(dtype), method


jax.export.register_pytree_node_serialization(
    Factorization,
    serialized_name="jaxheap.Factorization",
    serialize_auxdata=lambda options: json.dumps([options[0].name, options[1]]).encode(),
    deserialize_auxdata=_read_options,
    from_children=lambda options, children: Factorization(*children, *options),
)
