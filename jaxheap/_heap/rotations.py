"""The basic 2×2 rotations T, M and G."""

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


def _rescale(p: Array, q: Array) -> tuple[Array, Array, Array, Array]:
    """(p, q) scaled to about unit length, the scale, and whether both were zero.

    A zero pair becomes (1, 0), whose rotation is the identity and has no derivative to spoil.
    """
    size = jnp.maximum(magnitude(p), magnitude(q))
    scale, zero = normaliser(size), size == 0
    return jnp.where(zero, 1, times(p, scale)), jnp.where(zero, 0, times(q, scale)), scale, zero


def basic_rotation(p: Array, q: Array, kind: Kind) -> tuple[Array, Rotation]:
    """The heap of the pair (p, q), and the rotation that sends the pair to (heap, 0).

    M = (1/r) [[p̄, q̄], [−q·ū, |p|]] with r² = |p|² + |q|²; see `kind_phases` for T and G.
    """
    x, y, scale, zero = _rescale(p, q)
    r = jnp.sqrt(abs2(x) + abs2(y))
    x, y = over(x, r), over(y, r)
    u_bar = jnp.conj(phase(p))
    # At p = 0 the phase is held at 1. Keeping x itself there keeps the derivative unitary.
    cosine = jnp.where(p == 0, x, (u_bar * x).real.astype(x.dtype))
    first, second = kind_phases(p, kind)
    heap = jnp.where(zero, p, times(first, r / scale))
    return heap, Rotation(
        first * jnp.conj(x), first * jnp.conj(y), -second * y * u_bar, second * cosine
    )


def basic_angle(p: Array, q: Array) -> tuple[Array, Array]:
    """The heap √(p² + q²) of a real pair, and the angle −atan2(q, p) that reaches it."""
    x, y, scale, zero = _rescale(p, q)
    r = jnp.sqrt(x * x + y * y)
    # atan2 would hide an infinity, which r − r turns into NaN.
    return jnp.where(zero, p, r / scale), (r - r) - jnp.arctan2(y, x)


def angle_rotation(angle: Array, dtype: jnp.dtype) -> Rotation:
    """[[cos, −sin], [sin, cos]]."""
    cos, sin = jnp.cos(angle).astype(dtype), jnp.sin(angle).astype(dtype)
    return Rotation(cos, -sin, sin, cos)
