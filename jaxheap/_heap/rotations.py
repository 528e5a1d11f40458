"""Givens rotations, and the paper's three kinds of them: T, M and G."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arithmetic import abs2, magnitude, normaliser, over, phase, sign, times

KINDS = ("T", "M", "G")

# A letter, or its traced index in KINDS when the kind changes from stage to stage of a scan.
Kind = str | Array


class Rotation(NamedTuple):
    """The matrix [[a, b], [c, d]]."""

    a: Array
    b: Array
    c: Array
    d: Array

    def apply(self, p: Array, q: Array) -> tuple[Array, Array]:
        return self.a * p + self.b * q, self.c * p + self.d * q

    def inverse(self) -> "Rotation":
        return Rotation(*map(jnp.conj, (self.a, self.c, self.b, self.d)))


def kind_phases(p: Array, kind: Kind) -> tuple[Array, Array]:
    """The phases of the two rows that turn M into `kind`, given the pivot p.

    T = diag(s, s·u)·M and G = diag(u, 1)·M, with u = p/|p| and s = sign(Re p).
    """
    u, s, one = phase(p), sign(p), jnp.ones_like(p)
    table = {"T": (s, s * u), "M": (one, one), "G": (u, one)}
    if isinstance(kind, str):
        return table[kind]
    first, second = jnp.array([table[letter] for letter in KINDS])[kind]
    return first, second


def givens(*entries: Array) -> tuple[Array, list[Array]]:
    """The length r of a pair (p, q), and the cosine p/r and sine q/r of its Givens rotation.

    This is the one place that generates a rotation. As in LAPACK's lartg, the pair is scaled first,
    so that no square overflows or underflows. A complex q may come as its two real parts. A zero
    pair gets the identity, which has no derivative to spoil; p then stands for its length.
    """
    size = reduce(jnp.maximum, map(magnitude, entries))
    scale, zero = normaliser(size), size == 0
    scaled = [jnp.where(zero, int(i == 0), times(x, scale)) for i, x in enumerate(entries)]
    r = jnp.sqrt(reduce(jnp.add, map(abs2, scaled)))
    return jnp.where(zero, entries[0].real, r / scale), [over(x, r) for x in scaled]


def is_smooth(p: Array, kind: Kind) -> Array | bool:
    """Whether `kind` is complex T, which is ±S and must not be formed from M.

    S = (1/r) [[p̄, q̄], [−q, p]] is smooth at p = 0. In diag(s, s·u)·M the derivatives of u and ū
    are of size 1/|p|, and cancel only to rounding.
    """
    return jnp.iscomplexobj(p) and kind == ("T" if isinstance(kind, str) else KINDS.index("T"))


def unphased_rotation(p: Array, q: Array, smooth: Array | bool) -> tuple[Array, Rotation]:
    """The heap r of the pair (p, q), and its rotation: S if `smooth`, or else M."""
    r, (x, y) = givens(p, q)
    u_bar = jnp.conj(phase(jnp.where(smooth, 1, p)))
    # At p = 0 the phase is held at 1. Keeping x itself there keeps the derivative unitary.
    cosine = jnp.where(smooth | (p == 0), x, (u_bar * x).real.astype(x.dtype))
    heap = jnp.where(r == 0, p, r.astype(p.dtype))
    return heap, Rotation(jnp.conj(x), jnp.conj(y), -y * u_bar, cosine)


def remaining_phases(p: Array, kind: Kind) -> tuple[Array, Array]:
    """The phases of the two rows that turn `unphased_rotation` into `kind`."""
    first, second = kind_phases(p, kind)
    return first, jnp.where(is_smooth(p, kind), first, second)


def basic_rotation(p: Array, q: Array, kind: Kind) -> tuple[Array, Rotation]:
    """The heap of the pair (p, q), and the rotation that sends the pair to (heap, 0).

    M = (1/r) [[p̄, q̄], [−q·ū, |p|]] with r² = |p|² + |q|²; see `kind_phases` for T and G.
    """
    heap, (a, b, c, d) = unphased_rotation(p, q, is_smooth(p, kind))
    first, second = remaining_phases(p, kind)
    heap = jnp.where(heap == 0, heap, times(first, heap.real))
    return heap, Rotation(first * a, first * b, second * c, second * d)


def basic_angle(p: Array, q: Array) -> tuple[Array, Array]:
    """The heap √(p² + q²) of a real pair, and the angle −atan2(q, p) that reaches it."""
    r, (cosine, sine) = givens(p, q)
    return r, -jnp.arctan2(sine, cosine)
