"""Holding still the basis Q₂ of a complete Q's extra columns, where the matrix leaves it open.

The basis moves by dQ₂ = Q₂Ω + (a part in the span of Q₁), with Ω skew-Hermitian. A loss of the span
of Q₂ does not see Ω. But where a rotation comes from a pair of tiny entries Ω is huge, and so is
its rounding error. So Ω is kept only while it is moderate, and its cotangent only if that is more
than noise. These tests read m×m matrices through a few probe vectors, in O(m²) work.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arithmetic import (
    abs2,
    column_lengths,
    dagger,
    magnitude,
    matmul,
    matmul_by_parts,
    times,
)
from ..._core.matrices import diagonal_of, probes
from ..noise import dropped, root_eps, rounding_bound
from ..triangular import solve_left
from . import implicit_q

_PROBES = 4


def mixed(q1: Array, transposed: bool = False) -> Array:
    """Q₁ times a fixed matrix that is well conditioned, and otherwise looks random.

    On the weak path Q₂ depends only on the span of Q₁. The stages of the mixed columns meet a tiny
    pair only if Q₂ itself is ill determined, and not by an accident such as a zero in a corner.
    """
    k = q1.shape[1]
    mixer = (jnp.eye(k, dtype=jnp.float32) + probes(k, k) / (4 * k**0.5)).astype(q1.real.dtype)
    mixer = mixer.T if transposed else mixer
    if k > 8:  # XLA fuses a few terms with their neighbours, but not a product.
        return matmul_by_parts(q1, mixer.astype(q1.dtype))
    return reduce(jnp.add, [times(q1[:, i : i + 1], mixer[i : i + 1]) for i in range(k)])


def is_determined(mixed_q1: Array, method: str) -> Array:
    """Whether the leading rows of Q₁ fix the weak path's Q₂, to half the working precision.

    The first extra column is orthogonal to the first k + 1 rows, which must have full rank. Its
    phase is that which makes its last entry there positive, and a real sign only jumps.
    """
    (m, k), top = mixed_q1.shape, stop_gradient(mixed_q1[: mixed_q1.shape[1] + 1])
    r, generators = implicit_q.factor(top, method)
    pair, pivot = abs2(generators[-2:, -1]), diagonal_of(r).real.min()
    corner = pivot * jnp.sqrt(pair[0] / jnp.where(pair[0] == 0, 1, pair.sum()))
    least = root_eps(r) if jnp.iscomplexobj(r) else rounding_bound(r) * k**0.5
    clear = (pivot * m**0.5 > root_eps(r)) & (corner * m**0.5 > least)
    # The diagonal can hide a lack of rank, which the inverse shows.
    r = jnp.where(clear, r, jnp.eye(k, dtype=r.dtype))
    vectors = jnp.zeros_like(r, shape=(k, _PROBES)) + probes(k, _PROBES).astype(r.dtype)
    inverse = solve_left(r, vectors, method, adjoint=False)
    return clear & (root_eps(r) * magnitude(inverse).max() < _PROBES * m**0.5)


def probed(x: Array) -> Array:
    """x times a few fixed vectors, whose entries have variance 1."""
    vectors = probes(x.shape[1], _PROBES).astype(x.real.dtype)
    x = stop_gradient(x)
    if x.shape[1] > 16:
        return matmul(x, vectors.astype(x.dtype))
    return times(x[:, :, None], vectors[None]).sum(axis=1)


def length(x: Array) -> Array:
    """The Frobenius norm."""
    return column_lengths(stop_gradient(x).ravel())


def _product(x: Array, y: Array) -> Array:
    return (x[:, :, None] * y[:, None]).sum(axis=0)


def cheap_to_mend(m: int, k: int) -> int:
    """The leading columns of Q₂ that `checked_tangent` can mend in O(mk²) work, or all of a few."""
    return min(m - k, max(40, 4 * k))


def checked_tangent(q2: Array, dq2: Array, cause: Array, mended: int) -> Array:
    """dQ₂, or zero unless it is moderate beside its cause and keeps Q unitary, to half the working
    precision.

    It comes from rotations that were generated again. Where those are ill determined, their Q₂ is a
    little off, and so Ω is not quite skew. That is mended in the first `mended` columns. As in
    csrc/qr_derivative/noise.h.
    """
    if mended:
        omega = matmul_by_parts(dagger(q2[:, :mended]), dq2[:, :mended])
        dq2 = dq2.at[:, :mended].add(-matmul_by_parts(q2[:, :mended], omega + dagger(omega)) / 2)
    moved, limit = probed(dq2), length(cause) * _PROBES**0.5
    omega = _product(jnp.conj(probed(q2)), moved)
    moderate = root_eps(q2) * length(moved) <= limit
    return jnp.where(
        moderate & (magnitude(omega + dagger(omega)).max() <= root_eps(q2) * limit), dq2, 0
    )


class Cotangent(NamedTuple):
    """The size of Ω's cotangent, which is the skew part of a product, and that of its noise."""

    size: Array
    noise: Array

    @classmethod
    def of_columns(cls, q2: Array, q2_bar: Array) -> "Cotangent":
        """That of Q₂Ω. As in csrc/qr_derivative/noise.h."""
        bars = probed(q2_bar)
        return cls._of(bars, probed(q2), length(bars) / _PROBES**0.5)

    @classmethod
    def of_signals(cls, y: Array, y_bar: Array, k: int) -> "Cotangent":
        """That of Ω·y[k:], for a few signals y."""
        return cls._of(probed(y[k:].T), probed(y_bar[k:].T), length(y) * length(y_bar))

    @classmethod
    def _of(cls, x: Array, y: Array, factor_sizes: Array) -> "Cotangent":
        product = _product(x, y)
        return cls(magnitude(product - dagger(product)).max() / 2, rounding_bound(x) * factor_sizes)

    @property
    def is_noise(self) -> Array:
        return (self.size <= self.noise) & jnp.isfinite(self.noise)

    def checked(self, shares: Any, sizes: Array) -> Any:
        """The `shares` that it adds to other cotangents, or zeros in their place. `sizes` has
        their entries, free of units."""
        moderate = (root_eps(sizes) * magnitude(sizes) <= jnp.maximum(self.size, self.noise)).all()
        return jax.tree.map(lambda x: dropped(jnp.where(moderate, x, 0), self.is_noise), shares)
