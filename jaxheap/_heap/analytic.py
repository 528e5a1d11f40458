"""The heap transform on the weak path in closed form, by running sums.

With E_k² = Σ_{i≤k} |x_i|², the heap after step k is h_k = Σ_{i≤k} x̄_i z_i / E_k, and M gives

    z'_0 = h_{n−1}        z'_k = (E_{k−1} / E_k) z_k − (x_k / E_k) h_{k−1}.

Generator and signals must be equilibrated (see `equilibration`).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import (
    abs2,
    adjoint_of,
    exponent,
    flushed,
    largest_exponent,
    magnitude,
    matmul,
    power_of_two,
    sign,
    times,
)
from .rotations import Kind, is_smooth, kind_phases, remaining_phases
from .scan import HeapTransform, path_phases


def row_phases(generator: Array, kind: Kind) -> Array:
    """The column of phases D for which H_kind = D·H_M on the weak path."""
    return path_phases(kind_phases(generator, kind), "weak", len(generator))


def _refined(running_sums: Callable[[Array], Array], terms: Array) -> Array:
    """Running sums down the columns, whose error does not grow with the number of rows.

    The difference of two neighbouring sums is all but exact, so it shows what the sums have lost of
    each term. Those losses are summed in turn.
    """
    sums = running_sums(terms)
    # One padded array for both slices, so that the transpose too subtracts before it adds.
    padded = jnp.pad(sums, ((1, 0), (0, 0)))
    return sums + running_sums(terms - (padded[1:] - padded[:-1]))


def _running_energies(x: Array, e: Array) -> Array:
    """E_k² / 4**e_k, where e_k is the exponent of the largest entry up to k.

    Squares need twice the exponent range, so a tiny start is summed apart, scaled up.
    """
    third = largest_exponent(x.dtype) // 3
    tiny = e < -third
    lifted = jnp.where(tiny, x, 0) * 2.0 ** (2 * third)
    both = _refined(lambda t: jnp.cumsum(t, axis=0), abs2(jnp.stack([lifted, x], axis=1)))
    sums = jnp.where(tiny, both[:, 0], both[:, 1])
    return sums * power_of_two(-2 * jnp.where(tiny, e + 2 * third, e), x.dtype)


def _running_sums(terms: Array) -> Array:
    """The cumulative sum down the columns, as products of blocks of rows with a triangle of ones.

    XLA runs `cumsum` on a matrix as a window reduction, which took most of a stage's time.
    """
    if jnp.iscomplexobj(terms):
        return lax.complex(_running_sums(terms.real), _running_sums(terms.imag))
    rows, size = len(terms), min(len(terms), 32)
    blocks = jnp.pad(terms, ((0, -rows % size), (0, 0))).reshape(-1, size, terms.shape[1])
    sums = matmul(jnp.tri(size, dtype=terms.dtype)[None], blocks)
    before = jnp.cumsum(jnp.pad(sums[:, -1:], ((1, 0), (0, 0), (0, 0)))[:-1], axis=0)
    return (sums + before).reshape(-1, terms.shape[1])[:rows]


def analytic_transform(generator: Array, kind: Kind) -> HeapTransform:
    """The transform that the rotations give, leading zeros included."""
    dtype, generator = generator.dtype, flushed(generator)
    running_max = lax.cummax(magnitude(generator))
    e, empty = exponent(running_max), running_max == 0
    # Rotations of zero pairs are the identity, and are held fixed under differentiation.
    x = jnp.where(empty & (jnp.arange(len(generator)) > 0), 0, generator)

    norms = jnp.sqrt(jnp.where(empty, 1, _running_energies(x, e)))  # E_k / 2**e_k
    reciprocals = power_of_two(-e, dtype) / norms
    sines = times(x, reciprocals)[1:, None]
    cosines = (norms[:-1] / norms[1:] * power_of_two(e[:-1] - e[1:], dtype)).astype(dtype)
    # The first rotation after a run of zeros has the pivot x_0 = 0 for its cosine, and z_0 for its
    # heap. So has S, whatever x_0 is.
    unturned = empty | (is_smooth(x, kind) & (jnp.arange(len(x)) == 0))
    cosines = jnp.where(unturned[:-1] & ~empty[1:], times(x[0], reciprocals[1:]), cosines)[:, None]

    # One scale for all the products x̄_i z_i. It brings the first non-zero x_i to 1, or as close
    # as it can without letting the last sums overflow.
    first = jnp.where(empty, e[-1], e).min()
    centre = jnp.maximum(first, e[-1] - largest_exponent(dtype) * 9 // 16)
    weights = times(jnp.conj(x), power_of_two(-centre, dtype))[:, None]
    gains = (power_of_two(jnp.where(empty, 0, centre - e), dtype) / norms)[:, None]
    phases = path_phases(remaining_phases(generator, kind), "weak", len(x))

    # A real first heap is ±z_0. As a quotient, its derivative would cancel terms in 1/x_0.
    is_real = not jnp.iscomplexobj(x)
    copies = (unturned | (is_real & (jnp.arange(len(x)) == 0)))[:, None]
    turn = jnp.where(unturned[0], 1, sign(x[0])) if is_real else 1

    def apply(z: Array) -> Array:
        heaps = times(_refined(_running_sums, weights * z), gains)
        heaps = jnp.where(copies, turn * z[:1], heaps)
        return phases * jnp.concatenate([heaps[-1:], cosines * z[1:] - sines * heaps[:-1]])

    heap = jnp.where(empty[-1], x[0], times(phases[0, 0], norms[-1] * power_of_two(e[-1], dtype)))
    return HeapTransform(heap, apply, adjoint_of(apply))
