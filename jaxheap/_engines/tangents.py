"""The derivative of the reduced QR in closed form, with the phases of diag(R) held fixed.

Differentiate A = QR and write Ω = QᴴdQ, which is skew-Hermitian:

    Qᴴ dA R⁻¹ = Ω + dR R⁻¹.

The last term is upper triangular, with a real diagonal when the phases are fixed. So the left side,
X, gives Ω: its strict lower triangle, mirrored, and its imaginary diagonal. For a wide matrix R⁻¹
means the inverse of the leading square, acting on the leading columns.

The division may skip a negligible column (see skips.py): that column of Q is held still, and R
leaves its triangle instead. QᴴdA = ΩR + dR still holds, so any function of RᴴR keeps its exact
derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.arithmetic import dagger
from . import skips
from .native import Kernel
from .pure import multiply
from .rank import negligible_columns, skipping
from .substitution import divide_right


class Divisor(NamedTuple):
    """R, the columns that a division by it skips, and whether any of its columns is negligible."""

    r: Array
    skip: Array
    deficient: Array

    @staticmethod
    def of(r: Array, rows: int, method: str, overwhelmed: Array | bool = False) -> "Divisor":
        negligible = negligible_columns(r, rows, method)
        return Divisor(r, negligible & (skips.hopeless(r) | overwhelmed), negligible.any())

    def divide(self, x: Array, method: str) -> Array:
        """The leading columns of x, times R⁻¹."""
        x = jnp.where(self.skip[None], 0, x[:, : len(self.r)])
        return divide_right(x, skipping(self.r, self.skip), method, transpose=False)

    def divide_transposed(self, x: Array, method: str) -> Array:
        """The transpose of `divide`."""
        x = divide_right(x, skipping(self.r, self.skip), method, transpose=True)
        return jnp.pad(
            jnp.where(self.skip[None], 0, x), ((0, 0), (0, self.r.shape[1] - len(self.r)))
        )

    def free_entries(self, x: Array) -> Array:
        """x on the entries of R that can move: its triangle, or all if it lacks full rank."""
        return jnp.where(self.deficient, x, jnp.triu(x))


def _lower_half(x: Array) -> Array:
    """The strict lower triangle and half of the diagonal."""
    return jnp.where(jnp.eye(len(x), dtype=bool), x / 2, jnp.tril(x))


def square_tangents(divisor: Divisor, p: Array, tall: bool, method: str) -> tuple[Array, Array]:
    """From P = QᴴdA: Ω, less X if A is tall, and dR = P − ΩR."""
    x = divisor.divide(p, method)
    omega = _lower_half(x) - dagger(_lower_half(x))
    return omega - x if tall else omega, divisor.free_entries(
        p - multiply(omega, divisor.r, method)
    )


def square_cotangent(
    divisor: Divisor, b: Array | None, r_bar: Array | None, tall: bool, method: str
) -> Array:
    """The transpose of `square_tangents`. In JAX's convention for complex cotangents, it is

    R̄ + (N − B) R⁻ᵀ,    with N the lower half of M − Mᴴ and M = B − R̄Rᵀ.

    B = QᵀQ̄ is subtracted only if A is tall. A cotangent of None is zero.
    """
    r = divisor.r
    free = jnp.zeros_like(r) if r_bar is None else divisor.free_entries(r_bar)
    m = jnp.zeros_like(r[:, : len(r)]) if r_bar is None else -multiply(free, r.T, method)
    m = m if b is None else m + b
    n = _lower_half(m - dagger(m))
    return free + divisor.divide_transposed(n - b if tall and b is not None else n, method)


def _pushforward_twin(q: Array, r: Array, da: Array, *, method: str) -> list[Array]:
    divisor, tall = Divisor.of(r, len(q), method), len(q) > len(r)
    turn, dr = square_tangents(divisor, multiply(dagger(q), da, method), tall, method)
    dq = multiply(q, turn, method)
    return [dq + divisor.divide(da, method) if tall else dq, dr]


def _pullback_twin(q: Array, r: Array, *cotangents: Array, method: str, given: str) -> list[Array]:
    bars = dict(zip(given, cotangents, strict=True))
    q_bar, tall = bars.get("q"), len(q) > len(r)
    overwhelmed = False if q_bar is None else skips.overwhelms(q_bar, r) & skips.is_noise(q, r)
    divisor = Divisor.of(r, len(q), method, overwhelmed)
    b = None if q_bar is None else multiply(q.T, q_bar, method)
    square = square_cotangent(divisor, b, bars.get("r"), tall, method)
    a_bar = multiply(jnp.conj(q), square, method)
    return [
        a_bar + divisor.divide_transposed(q_bar, method) if tall and q_bar is not None else a_bar
    ]


_pushforward = Kernel("pushforward", _pushforward_twin, lambda q, r, da: [q, r])
_pullback = Kernel(
    "pullback",
    _pullback_twin,
    lambda q, r, *bars, given: [(q[0], r[1])],
    reuses=lambda q, r, *bars, given: 2 if "q" in given and q[1] == r[1] else None,
)


def pushforward(q: Array, r: Array, da: Array, method: str) -> tuple[Array, Array]:
    """dQ = QΩ + (I − QQᴴ) dA R⁻¹ and dR = QᴴdA − ΩR."""
    dq, dr = _pushforward(q, r, da, method=method)
    return dq, dr


def pullback_by(q: Array, r: Array, q_bar: Array | None, r_bar: Array | None, method: str) -> Array:
    """The transpose of `pushforward`, given at least one cotangent."""
    bars = {name: bar for name, bar in (("q", q_bar), ("r", r_bar)) if bar is not None}
    return _pullback(q, r, *bars.values(), method=method, given="".join(bars))[0]
