"""How the engines lay out their arrays, since XLA keeps the order of axes that it is given.

*Lanes* are batch axes that come last. A small matrix has no axis long enough to fill a vector
register or a warp, but its batch has. Complex lanes are two real arrays, for the same reason.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import matmul, times
from .._core.batching import by_vmap

Function = Callable[..., Sequence[Array]]
Numbers = Any  # An array, or a `Split`.


def _length(size: int) -> int:
    """A symbolic size counts as large."""
    return size if isinstance(size, int) else 4096


def batch_size(x: Array) -> int:
    """The number of matrices."""
    return math.prod(map(_length, x.shape[:-2]))


def in_lanes(function: Function, *operands: Array) -> list[Array]:
    """`by_vmap` for a function of arrays (rows, columns, *lanes), with the longest axis last.

    No axes are merged or cut, so a sharded batch stays where it is.
    """
    *batch, _, columns = operands[-1].shape
    if max(map(_length, batch), default=0) < min(_length(columns), 16):
        return by_vmap(function, *operands)
    order = sorted(range(len(batch)), key=lambda axis: _length(batch[axis]))
    axes = [len(batch), len(batch) + 1, *order]
    # The barriers keep the transpositions out of the arithmetic, which XLA then vectorises.
    results = function(*(lax.optimization_barrier(x.transpose(axes)) for x in operands))
    back = [axes.index(axis) for axis in range(len(axes))]
    return [lax.optimization_barrier(x).transpose(back) for x in results]


def along(values: Array, like: Numbers, axis: int = 0) -> Array:
    """A vector along one axis of an array of the rank of `like`."""
    return lax.expand_dims(values, [i for i in range(like.real.ndim) if i != axis])


def index(like: Numbers, axis: int) -> Array:
    """0, 1, … along one axis of `like`, to broadcast along the others."""
    return along(lax.iota(jnp.int32, like.real.shape[axis]), like, axis)


def pad(x: Numbers, *widths: tuple[int, int]) -> Numbers:
    """Zeros around the leading axes."""
    config = [(*width, 0) for width in widths] + [(0, 0, 0)] * (x.real.ndim - len(widths))
    return jax.tree.map(lambda x: lax.pad(x, jnp.zeros((), x.dtype), config), x)


def concatenate(pieces: Sequence[Numbers], axis: int = 0) -> Numbers:
    return jax.tree.map(lambda *xs: lax.concatenate(xs, axis), *pieces)


def zeros(like: Numbers, *shape: int) -> Numbers:
    """Zeros with other lengths for the leading axes of `like`, and sharded as it is."""
    corner = jax.tree.map(jnp.zeros_like, like[(slice(1),) * len(shape)])
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[len(shape) :]), corner)


def diagonal(x: Numbers) -> Numbers:
    """The diagonal of the two leading axes, as a column."""
    stride = x.real.shape[1] + 1
    return jax.tree.map(lambda x: lax.slice_in_dim(lax.collapse(x, 0, 2), 0, None, stride), x)[
        :, None
    ]


def where(mask: Array, x: Numbers, y: Numbers) -> Numbers:
    return jax.tree.map(partial(jnp.where, mask), x, y)


def ones_where(mask: Array, x: Numbers) -> Numbers:
    if isinstance(x, Split):
        return Split(jnp.where(mask, 1, x.real), jnp.where(mask, 0, x.imag))
    return jnp.where(mask, 1, x)


def identity(like: Numbers, rows: int, columns: int, offset: int) -> Numbers:
    """Rows `offset`… of the identity, with the lanes of `like`."""
    x = zeros(like, rows, columns)
    return ones_where(index(x, 0) + offset == index(x, 1), x)


@jax.tree_util.register_dataclass
@dataclass
class Split:
    """A complex array by its parts, with the arithmetic that the engines need."""

    real: Array
    imag: Array

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, key: Any) -> "Split":
        return Split(self.real[key], self.imag[key])

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def __add__(self, other: "Split") -> "Split":
        return Split(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Split") -> "Split":
        return _by_parts(jnp.multiply, self, other)


def _by_parts(product: Callable[[Array, Array], Array], x: Split, y: Split) -> Split:
    real = product(x.real, y.real) - product(x.imag, y.imag)
    return Split(real, product(x.real, y.imag) + product(x.imag, y.real))


def scaled(x: Numbers, factor: Array) -> Numbers:
    """x times a real factor."""
    return jax.tree.map(lambda x: times(x, factor), x)


def product(x: Numbers, y: Numbers) -> Numbers:
    """The matrix product. On CPU four real ones are much faster than XLA's complex one."""
    return _by_parts(matmul, x, y) if isinstance(x, Split) else matmul(x, y)


def split(x: Array) -> Numbers:
    return Split(x.real, x.imag) if jnp.iscomplexobj(x) else x


def join(x: Numbers) -> Array:
    return lax.complex(x.real, x.imag) if isinstance(x, Split) else x
