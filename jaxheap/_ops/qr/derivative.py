"""The derivative of the reduced QR in closed form, with the phases of diag(R) held fixed.

Differentiate A = QR and write Ω = QᴴdQ, which is skew-Hermitian:

    Qᴴ dA R⁻¹ = Ω + dR R⁻¹.

The last term is upper triangular, with a real diagonal when the phases are fixed. So the left side,
X, gives Ω: its strict lower triangle, mirrored, and its imaginary diagonal. For a wide matrix R⁻¹
means the inverse of the leading square, acting on the leading columns.

The division may skip a negligible column (see pivot_mask.py): that column of Q is held still, and R
leaves its triangle instead. QᴴdA = ΩR + dR still holds, so any function of RᴴR keeps its exact
derivative. In reverse, such a function needs no division at all: see `square_cotangent`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arithmetic import dagger, magnitude
from ..._core.kernel import Kernel
from ..._portable import gemm
from ..noise import dropped, rounding_bound
from ..rank import masked, negligible_columns
from ..triangular import solve_right
from .pivot_mask import pivot_mask, source_sizes


class MaskedTriangle(NamedTuple):
    """R, the columns that a division by it skips, and whether any of its columns is negligible."""

    r: Array
    skip: Array
    deficient: Array

    @staticmethod
    def of(
        r: Array,
        rows: int,
        method: str,
        sources: Array,
        q_bar: Array | None = None,
        forward: bool = False,
    ) -> "MaskedTriangle":
        """For a matrix with this many rows. The last three arguments are as in `pivot_mask`."""
        negligible, gains = negligible_columns(r, rows, method)
        skip = negligible & pivot_mask(r, gains, sources, q_bar, forward)
        return MaskedTriangle(r, skip, negligible.any())

    def solve(self, x: Array, method: str) -> Array:
        """The leading columns of x, times R⁻¹."""
        x = jnp.where(self.skip[None], 0, x[:, : len(self.r)])
        return solve_right(x, masked(self.r, self.skip), method, transpose=False)

    def solve_transposed(self, x: Array, method: str) -> Array:
        """The transpose of `solve`."""
        x = solve_right(x, masked(self.r, self.skip), method, transpose=True)
        return jnp.pad(
            jnp.where(self.skip[None], 0, x), ((0, 0), (0, self.r.shape[1] - len(self.r)))
        )

    def free_entries(self, x: Array) -> Array:
        """x on the entries of R that can move: its triangle, or all if it lacks full rank."""
        return jnp.where(self.deficient, x, jnp.triu(x))


def _lower_half(x: Array) -> Array:
    """The strict lower triangle and half of the diagonal."""
    return jnp.where(jnp.eye(len(x), dtype=bool), x / 2, jnp.tril(x))


def square_tangents(
    triangle: MaskedTriangle, p: Array, tall: bool, method: str
) -> tuple[Array, Array]:
    """From P = QᴴdA: Ω, less X if A is tall, and dR = P − ΩR."""
    x = triangle.solve(p, method)
    omega = _lower_half(x) - dagger(_lower_half(x))
    return omega - x if tall else omega, triangle.free_entries(p - gemm(omega, triangle.r, method))


def _is_hermitian(r: Array, b: Array | None, r_bar: Array, method: str) -> Array:
    """Whether M = B − R̄Rᵀ is Hermitian, if each column of R̄ and of B may be off by rounding.

    The bound for an entry depends only on the columns that reach it, and not on their units. So a
    small column's true term is not taken for a huge one's noise.
    """
    r, b, r_bar = stop_gradient((r, b, r_bar))
    m, sizes = (
        -gemm(r_bar, r.T, method),
        (magnitude(r) * magnitude(r_bar).max(axis=0)[None]).sum(axis=1),
    )
    if b is not None:
        m, sizes = m + b, sizes + magnitude(b).max(axis=0)
    bounds = rounding_bound(r) * (sizes[:, None] + sizes[None])
    return ((magnitude(m - dagger(m)) <= bounds) & jnp.isfinite(bounds)).all()


def square_cotangent(
    triangle: MaskedTriangle, b: Array | None, r_bar: Array | None, tall: bool, method: str
) -> Array:
    """The transpose of `square_tangents`. In JAX's convention for complex cotangents, it is

    R̄ + (N − B) R⁻ᵀ,    with N the lower half of M − Mᴴ and M = B − R̄Rᵀ.

    B = QᵀQ̄ is subtracted only if A is tall. A cotangent of None is zero.

    For a loss of RᴴR, the whole R̄ is conj(R) times a Hermitian matrix, and N is zero. Its noise is
    dropped, or R⁻ᵀ would amplify it. Otherwise the entries of R̄ that cannot move are left out.
    """
    r, free, noise = triangle.r, jnp.zeros_like(triangle.r), jnp.bool_(False)
    if r_bar is not None:
        noise = _is_hermitian(r, b, r_bar, method)
        free = jnp.where(noise, r_bar, triangle.free_entries(r_bar))
    m = jnp.zeros_like(r[:, : len(r)]) if r_bar is None else -gemm(free, r.T, method)
    m = m if b is None else m + b
    n = dropped(_lower_half(m - dagger(m)), noise)
    return free + triangle.solve_transposed(n - b if tall and b is not None else n, method)


def _pushforward_fallback(q: Array, r: Array, da: Array, *, method: str) -> list[Array]:
    triangle = MaskedTriangle.of(r, len(q), method, source_sizes(q, r), forward=True)
    tall = len(q) > len(r)
    omega, dr = square_tangents(triangle, gemm(dagger(q), da, method), tall, method)
    dq = gemm(q, omega, method)
    return [dq + triangle.solve(da, method) if tall else dq, dr]


def _pullback_fallback(
    q: Array, r: Array, *cotangents: Array, method: str, given: str
) -> list[Array]:
    bars = dict(zip(given, cotangents, strict=True))
    q_bar, tall = bars.get("q"), len(q) > len(r)
    triangle = MaskedTriangle.of(r, len(q), method, source_sizes(q, r), q_bar)
    b = None if q_bar is None else gemm(q.T, q_bar, method)
    square = square_cotangent(triangle, b, bars.get("r"), tall, method)
    a_bar = gemm(jnp.conj(q), square, method)
    return [
        a_bar + triangle.solve_transposed(q_bar, method) if tall and q_bar is not None else a_bar
    ]


_pushforward = Kernel("qr_pushforward", _pushforward_fallback, lambda q, r, da: [q, r])
_pullback = Kernel(
    "qr_pullback",
    _pullback_fallback,
    lambda q, r, *bars, given: [(q[0], r[1])],
    reuses=lambda q, r, *bars, given: 2 if "q" in given and q[-1] == r[-1] else None,
)


def pushforward(q: Array, r: Array, da: Array, method: str) -> tuple[Array, Array]:
    """dQ = QΩ + (I − QQᴴ) dA R⁻¹ and dR = QᴴdA − ΩR."""
    dq, dr = _pushforward(q, r, da, method=method)
    return dq, dr


def pullback(q: Array, r: Array, q_bar: Array | None, r_bar: Array | None, method: str) -> Array:
    """The transpose of `pushforward`, given at least one cotangent."""
    bars = {name: bar for name, bar in (("q", q_bar), ("r", r_bar)) if bar is not None}
    return _pullback(q, r, *bars.values(), method=method, given="".join(bars))[0]
