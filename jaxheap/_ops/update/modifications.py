"""The modifications that a factorised matrix can undergo, each in terms of hessenberg.py.

A square Q is complete and stays so. Any other is reduced, and so is the result.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import dagger, matmul
from .hessenberg import restore


@dataclass(frozen=True)
class Modification:
    """A modification of rank p. Its methods end with the same operands, among which a position k
    is a scalar in range."""

    p: int
    can_cancel: ClassVar[bool] = False  # whether a column may be left as rounding noise

    def matrix(self, a: Array, *operands: Array) -> Array:
        """The matrix after the change."""
        raise NotImplementedError

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        """Its factors, from those before the change."""
        raise NotImplementedError


def _index(x: Array, axis: int) -> Array:
    return jnp.expand_dims(jnp.arange(x.shape[axis], dtype=jnp.int32), 1 - axis)


def _inserted(x: Array, block: Array, k: Array, axis: int) -> Array:
    """x with a block before index k. Unlike slices, this allows a k that is traced."""
    p = block.shape[axis]
    before, after = (
        jnp.pad(x, [widths if i == axis else (0, 0) for i in range(2)])
        for widths in ((0, p), (p, 0))
    )
    spread = jnp.where(_index(before, axis) < k, before, after)
    return lax.dynamic_update_slice_in_dim(spread, block, k, axis)


def _deleted(x: Array, k: Array, p: int, axis: int) -> Array:
    before = lax.slice_in_dim(x, 0, x.shape[axis] - p, axis=axis)
    return jnp.where(_index(before, axis) < k, before, lax.slice_in_dim(x, p, None, axis=axis))


def _axes(like: Array, k: Array, p: int, size: int) -> Array:
    """Rows k … k + p − 1 of the identity."""
    zeros = jnp.zeros_like(like, shape=(p, size))
    return jnp.where(_index(zeros, 1) - _index(zeros, 0) == k, 1, zeros)


class Update(Modification):
    """Operands: u and v."""

    can_cancel = True

    def matrix(self, a: Array, *operands: Array) -> Array:
        return a + matmul(operands[0], dagger(operands[1]))

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        u, v = operands
        return restore(q, r, u.T, dagger(v), method=method, change="add", p=self.p, keep=len(r))


class OfTriangle(Modification):
    """A modification whose new R depends on the old R alone. With T the modified triangle and
    T = SR', the new Q is the old one times S."""

    def on_triangle(self, *operands: Array) -> tuple[Array, ...]:
        """The operands that make T from R."""
        return operands

    def times(self, q: Array, s: Array, *operands: Array) -> Array:
        """The new Q. Columns of the old one for which S has no row come last."""
        return jnp.hstack([matmul(q[:, : len(s)], s), q[:, len(s) :]])


class InsertRows(OfTriangle):
    """Operands: the rows and k. On top of R they make a band, and the identity puts them back."""

    def matrix(self, a: Array, *operands: Array) -> Array:
        return _inserted(a, operands[0], operands[1], 0)

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        (rows, k), p = operands, self.p
        keep = len(r) + p if len(r) == len(q) else len(r)
        q = _inserted(jnp.pad(q, ((0, 0), (p, 0))), _axes(q, jnp.int32(0), p, p + len(r)), k, 0)
        return restore(q, jnp.vstack([rows, r]), method=method, change="band", p=p, keep=keep)

    def on_triangle(self, *operands: Array) -> tuple[Array, ...]:
        return operands[0], jnp.zeros_like(operands[1])

    def times(self, q: Array, s: Array, *operands: Array) -> Array:
        old = super().times(q, s[self.p :])
        new = jnp.pad(s[: self.p], ((0, 0), (0, old.shape[1] - s.shape[1])))
        return _inserted(old, new, operands[1], 0)


class InsertColumns(Modification):
    """Operands: the columns and k. They are added to columns of zeros."""

    def matrix(self, a: Array, *operands: Array) -> Array:
        return _inserted(a, operands[0], operands[1], 1)

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        (columns, k), p = operands, self.p
        r = _inserted(jnp.triu(r), jnp.zeros_like(r, shape=(len(r), p)), k, 1)
        vh, keep = _axes(r, k, p, r.shape[1]), min(len(r) + p, len(q))
        return restore(q, r, columns.T, vh, method=method, change="add", p=p, keep=keep)


class DeleteRows(Modification):
    """Operand: k."""

    can_cancel = True

    def matrix(self, a: Array, *operands: Array) -> Array:
        return _deleted(a, operands[0], self.p, 0)

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        (k,), p = operands, self.p
        ut, keep = _axes(q, k, p, len(q)), min(len(r), len(q) - p)
        q, r = restore(q, r, ut, method=method, change="remove", p=p, keep=keep)
        return _deleted(q, k, p, 0), r


class DeleteColumns(OfTriangle):
    """Operand: k. The columns after it move left, which makes a band."""

    def matrix(self, a: Array, *operands: Array) -> Array:
        return _deleted(a, operands[0], self.p, 1)

    def factors(self, method: str, q: Array, r: Array, *operands: Array) -> tuple[Array, Array]:
        keep = len(r) if len(r) == len(q) else len(r) - self.p
        r = _deleted(jnp.triu(r), operands[0], self.p, 1)
        return restore(q, r, method=method, change="band", p=self.p, keep=keep)
