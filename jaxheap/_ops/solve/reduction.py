"""The pseudo-inverse of a matrix that has been reduced to a triangle.

Every system comes down to a tall or square T, the matrix or its adjoint, in the form

    T = L · [C; 0] · Rᴴ,

where C is upper triangular, and L and R are products of maps that are quick to apply. Damping by λ
puts [T; λI] in the same form.
"""

import itertools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arithmetic import (
    exponent,
    magnitude,
    power_of_two,
    times,
)
from ..._core.matrices import diagonal_of, pad_rows, take
from .. import rank
from ..qr import implicit_q
from ..qr.implicit_q import ImplicitQ
from ..triangular import solve_triangular


class Map(Protocol):
    """A square matrix, as a pytree."""

    def apply(self, b: Array, method: str, adjoint: bool) -> Array: ...


class Product(NamedTuple):
    """The identity if it has no factors."""

    factors: tuple[Map, ...] = ()

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        for factor in self.factors if adjoint else reversed(self.factors):
            b = factor.apply(b, method, adjoint)
        return b


class Permutation(NamedTuple):
    """The columns of the identity in this order."""

    order: Array

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        if adjoint:
            return take(b, self.order)
        target = jnp.zeros_like(b).at[self.order]
        return target.set(
            b, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )


class Diagonal(NamedTuple):
    """A real diagonal, as a column. It is not unitary, so it serves only for a square T."""

    entries: Array

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        return times(b, self.entries.real)


class Damped(NamedTuple):
    """The L of [T; λI] = [L·[C; 0]; R·λI] · Rᴴ.

    Each of `steps` clears some columns of [C; λI]. It needs only their rows of C and of λI, and the
    earlier rows of λI, which have filled in.
    """

    left: Map
    right: Map
    steps: tuple[ImplicitQ, ...]

    def apply(self, b: Array, method: str, adjoint: bool) -> Array:
        edges = [0, *itertools.accumulate(q.generators.shape[1] for q in self.steps)]
        steps = list(zip(self.steps, itertools.pairwise(edges), strict=True))
        top, bottom = b[: -edges[-1]], b[-edges[-1] :]
        if adjoint:
            top, bottom = self.left.apply(top, method, True), self.right.apply(bottom, method, True)
        for q, (begin, end) in steps if adjoint else reversed(steps):
            rows = q.apply(jnp.concatenate([top[begin:end], bottom[:end]]), method, adjoint)
            top = lax.dynamic_update_slice_in_dim(top, rows[: end - begin], begin, 0)
            bottom = lax.dynamic_update_slice_in_dim(bottom, rows[end - begin :], 0, 0)
        if not adjoint:
            top = self.left.apply(top, method, False)
            bottom = self.right.apply(bottom, method, False)
        return jnp.concatenate([top, bottom])


class Reduction(NamedTuple):
    """L, C and R, and whether to give NaN.

    Where `truncated` is true below, a zero on C's diagonal has a zero row and a zero column.
    """

    left: Map
    triangle: Array
    right: Map
    singular: Array

    def damped(self, damping: Array, rows: int, method: str, truncated: bool) -> "Reduction":
        """The reduction of [T; λI], for a T with this many rows."""
        c, k = self.triangle, len(self.triangle)
        # More steps would save little, and lengthen the program.
        width = -(-k // min(4, -(-k // 48)))
        diagonal = times(jnp.eye(k, dtype=c.dtype), damping)
        filled, heaps, steps = diagonal[:0], [], []
        for begin in range(0, k, width):
            block = slice(begin, begin + width), slice(begin, None)
            stack = jnp.concatenate([c[block], filled, diagonal[block]])
            r, generators = implicit_q.factor(stack[:, :width], method)
            steps.append(ImplicitQ(generators))
            if begin + width < k:
                rest = steps[-1].apply(stack[:, width:], method, True)
                r, filled = jnp.hstack([r, rest[:width]]), rest[width:]
            heaps.append(jnp.pad(r, ((0, 0), (begin, 0))))
        c = jnp.concatenate(heaps)
        singular = self.singular if truncated else rank.is_singular(c, rows + k, method)[0, 0]
        return Reduction(Damped(self.left, self.right, tuple(steps)), c, self.right, singular)

    def invert(self, b: Array, rows: int, method: str, truncated: bool, adjoint: bool) -> Array:
        """T⁺b or T⁺ᴴb, for a T with this many rows."""
        c, k = self.triangle, len(self.triangle)
        first, second = (self.right, self.left) if adjoint else (self.left, self.right)
        whole = first.apply(b, method, True)
        y = whole[:k]
        if truncated:
            dropped = self._dropped()
            c = jnp.where(dropped & jnp.eye(k, dtype=bool), 1, c)
            # A NaN in a row that does not count should still show.
            y = jnp.where(dropped, 0, y) + (whole - whole).sum(axis=0, keepdims=True)
        y = solve_triangular(c, y, method, adjoint=adjoint)
        x = second.apply(pad_rows(y, rows if adjoint else k), method, False)
        return jnp.where(self.singular, jnp.nan, x)

    def reject(self, b: Array, method: str, truncated: bool, adjoint: bool) -> Array:
        """The part of b outside the range of T, or of Tᴴ. Unlike b − TT⁺b, it loses no digits."""
        k, side = len(self.triangle), self.right if adjoint else self.left
        outside = jnp.arange(len(b))[:, None] >= k
        if truncated:
            outside |= pad_rows(self._dropped(), len(b))
        return side.apply(jnp.where(outside, side.apply(b, method, True), 0), method, False)

    def unit(self) -> Array:
        """The power of two halfway between the extremes of C's diagonal, zeros aside."""
        sizes = magnitude(diagonal_of(self.triangle))
        largest = sizes.max()
        least = jnp.where(sizes == 0, largest, sizes).min()
        return power_of_two((exponent(least) + exponent(largest)) >> 1, sizes.dtype)

    def _dropped(self) -> Array:
        return diagonal_of(self.triangle)[:, None] == 0
