"""The derivative of the reduced QR in closed form, with the phases of diag(R) held fixed.

Differentiate A = QR and write Ω = QᴴdQ, which is skew-Hermitian:

    Qᴴ dA R⁻¹ = Ω + dR R⁻¹.

The last term is upper triangular, with a real diagonal when the phases are fixed. So the left side,
X, gives Ω: its strict lower triangle, mirrored, and its imaginary diagonal. For a wide matrix R⁻¹
means the inverse of the leading square, acting on the leading columns.

Where a column of R is negligible, the solve skips it: that column of Q is held still, and R leaves
its triangle instead. QᴴdA = ΩR + dR still holds, so any function of RᴴR keeps its exact derivative.
"""

import jax.numpy as jnp
from jax import Array

from .._base.arithmetic import dagger, matmul
from .native import Kernel
from .rank import negligible_columns, skipping
from .substitution import divide_right


def _free_entries(x: Array, skip: Array) -> Array:
    """x on the entries of R that can move: its triangle, or all of them if a column is skipped."""
    return jnp.where(skip.any(), x, jnp.triu(x))


def _lower_half(x: Array) -> Array:
    """The strict lower triangle and half of the diagonal."""
    return jnp.where(jnp.eye(len(x), dtype=bool), x / 2, jnp.tril(x))


def turn_and_triangle(x: Array, projected: Array, r: Array, skip: Array) -> tuple[Array, Array]:
    """Ω and dR = QᴴdA − ΩR, from X and QᴴdA."""
    omega = _lower_half(x) - dagger(_lower_half(x))
    return omega, _free_entries(projected - matmul(omega, r), skip)


def pushforward(q: Array, r: Array, da: Array, method: str) -> tuple[Array, Array]:
    """dQ = QΩ + (I − QQᴴ) dA R⁻¹ and dR = QᴴdA − ΩR."""
    rows, k = q.shape
    skip = negligible_columns(r, rows, method)
    c = divide_right(
        jnp.where(skip[None], 0, da[:, :k]), skipping(r, skip), method, transpose=False
    )
    x = matmul(dagger(q), c)
    omega, dr = turn_and_triangle(x, matmul(dagger(q), da), r, skip)
    return matmul(q, omega) if rows == k else c + matmul(q, omega - x), dr


def pullback(q: Array, r: Array, q_bar: Array | None, r_bar: Array | None, method: str) -> Array:
    """The transpose of `pushforward`. In JAX's convention for complex cotangents:

    B = QᵀQ̄,   M = B − R̄Rᵀ,   N = the lower half of M − Mᴴ,
    Ā = conj(Q) (R̄ + N R⁻ᵀ) + (Q̄ − conj(Q) B) R⁻ᵀ.

    The last term vanishes unless A is tall. A cotangent of None is zero. The kernel's version is
    csrc/small/pullback.h.
    """
    rows, k = q.shape
    skip = negligible_columns(r, rows, method)
    free = jnp.zeros_like(r) if r_bar is None else _free_entries(r_bar, skip)

    def divide(x: Array) -> Array:
        x = jnp.where(skip[None], 0, divide_right(x, skipping(r, skip), method, transpose=True))
        return jnp.pad(x, ((0, 0), (0, r.shape[1] - k)))

    m = jnp.zeros_like(r[:, :k]) if r_bar is None else -matmul(free, r.T)
    if q_bar is not None:
        b = matmul(q.T, q_bar)
        m += b
    n = _lower_half(m - dagger(m))
    if q_bar is None or rows == k:
        return matmul(jnp.conj(q), free + divide(n))
    return matmul(jnp.conj(q), free + divide(n - b)) + divide(q_bar)


def _pure_pullback(q: Array, r: Array, *cotangents: Array, method: str, given: str) -> list[Array]:
    bars = dict(zip(given, cotangents, strict=True))
    return [pullback(q, r, bars.get("q"), bars.get("r"), method)]


_pullback = Kernel("pullback", _pure_pullback, lambda q, r, *bars, given: [(q[0], r[1])])


def pullback_by(q: Array, r: Array, q_bar: Array | None, r_bar: Array | None, method: str) -> Array:
    """`pullback`, given at least one cotangent."""
    bars = {name: bar for name, bar in (("q", q_bar), ("r", r_bar)) if bar is not None}
    return _pullback(q, r, *bars.values(), method=method, given="".join(bars))[0]
