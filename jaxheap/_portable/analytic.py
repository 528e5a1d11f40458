"""The heap transform of kind M on the weak path, in the few operations that suit an accelerator.

With E_k the length of x_0…x_k, the heap after step k is h_k = Σ_{i≤k} (x̄_i / E_k) z_i, and step k
leaves c_k z_k − s_k h_{k−1} in component k, with c_k = E_{k−1} / E_k and s_k = x_k / E_k. No
coefficient exceeds 1, so only the squares in E need care for their range.

Each entry sums its own h_k. That repeats arithmetic, but XLA fuses it into one pass. A long column
is summed in blocks, whose heaps are the signal of a shorter transform, and so on. So neither the
work for an entry nor its rounding error grows with the length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import abs2, largest_exponent, over, times
from .layout import index, pad

# The most terms of a sum that XLA fuses with what follows it. A longer one takes a whole row of the
# transform's matrix instead.
FUSED = 32


def block_sizes(rows: int, longest: int) -> list[int]:
    """Nearly equal sizes for the blocks of each level, with as few levels as `longest` allows."""
    if rows <= longest:
        return [rows]
    levels = next(count for count in range(2, rows) if longest**count >= rows)
    size = next(size for size in range(2, longest + 1) if size**levels >= rows)
    return [size, *block_sizes(-(-rows // size), longest)]


def _in_blocks(x: Array, size: int) -> Array:
    return pad(x, (0, -len(x) % size)).reshape(-(-len(x) // size), size, *x.shape[1:])


def _previous(x: Array) -> Array:
    return pad(x[:-1], (1, 0))


def _next(x: Array) -> Array:
    return pad(x[1:], (0, 1))


def _nonzero(lengths: Array) -> Array:
    return jnp.where(lengths == 0, 1, lengths)


def _running_sums(terms: Array, sizes: Sequence[int]) -> list[Array]:
    """Those of the terms, of their blocks, of the blocks of blocks, and so on."""
    size, *coarser = sizes
    blocks = _in_blocks(terms, size)
    i, k = (lax.broadcasted_iota(jnp.int32, (1, size, size), axis) for axis in (1, 2))
    sums = jnp.where(i <= k, blocks[:, :, None], 0).sum(axis=1)
    levels = _running_sums(blocks.sum(axis=1), coarser) if coarser else []
    if levels:
        sums += _previous(levels[0])[:, None]
    return [sums.ravel()[: len(terms)], *levels]


def _running_lengths(x: Array, sizes: Sequence[int]) -> list[Array]:
    """Squares need twice the exponent range, so a tiny start is summed apart, scaled up."""
    lift = 2.0 ** (2 * (largest_exponent(x.dtype) // 3))

    def root(plain: Array, lifted: Array) -> Array:
        tiny = plain < 1 / lift
        return jnp.sqrt(jnp.where(tiny, lifted, plain)) * jnp.where(tiny, 1 / lift, 1)

    return list(
        map(
            root,
            *(
                _running_sums(abs2(y), sizes)
                for y in (x, times(x, jnp.asarray(lift, x.real.dtype)))
            ),
        )
    )


def _share(part: Array, lengths: Array) -> Array:
    """What a heap takes of one that came before it: all, while the generator has been zero."""
    return jnp.where(lengths == 0, 1, over(part, _nonzero(lengths)))


def _weighted(weights: Array, z: Array) -> Array:
    """The weights, along a new last axis, times z. Those of whole blocks are real."""
    return weights[..., None] * z if jnp.iscomplexobj(weights) else times(z, weights[..., None])


def _lower(factors: Array, weights: Array, lengths: Array, z: Array, last: Array) -> Array:
    """factor_k · (Σ_{i<k} (weight_ki / E_k) z_i + last_k z_k) in each block.

    The last weight may be the whole length, so the caller divides it. A product with the reciprocal
    would fall short of 1, and do so in stage after stage.
    """
    matrix = over(factors, _nonzero(lengths))[:, :, None] * weights
    matrix = jnp.where(jnp.tri(z.shape[1], k=-1, dtype=bool)[None], matrix, 0)
    return _weighted(matrix, z[:, None]).sum(axis=2) + _weighted(factors * last, z)


def _short_heaps(factors: Array, weights: Array, lengths: Array, z: Array) -> Array:
    """factor_k · h_k. The pivot's weight is divided too, so a triangle stays exactly as it is."""
    pivots = factors * _share(weights[:1], lengths)
    weights = jnp.where(jnp.arange(len(z)) == 0, 0, weights)[None]
    last = over(weights, _nonzero(lengths[None]))
    rest = _lower(factors[None], weights[None], lengths[None], z[None], last)[0]
    return rest + pivots[:, None] * z[:1]


def _heaps(
    factors: Array, weights: Array, levels: Sequence[Array], z: Array, sizes: Sequence[int]
) -> Array:
    """factor_k · h_k, in blocks of these sizes. While E_k = 0, h_k is z_0."""
    rows, (size, *coarser) = len(z), sizes
    factors, weights, lengths, z = (_in_blocks(x, size) for x in (factors, weights, levels[0], z))
    first, empty = jnp.arange(weights.size).reshape(weights.shape) == 0, lengths == 0
    last = jnp.where(first & empty, 1, over(weights, _nonzero(lengths)))
    earlier = jnp.where(empty[:, :, None], first[:, None].astype(weights.dtype), weights[:, None])
    heaps = _lower(factors, earlier, lengths, z, last)
    if coarser:
        ends = levels[1][:, None]
        shares = jnp.where(first & (ends == 0), 1, over(weights, _nonzero(ends)))
        own = _weighted(shares, z).sum(axis=1)
        before = _previous(_heaps(jnp.ones_like(levels[1]), levels[1], levels[1:], own, coarser))
        heaps += _weighted(times(factors, _share(_previous(ends), lengths)), before[:, None])
    return lax.collapse(heaps, 0, 2)[:rows]


def _matrix(factors: Array, weights: Array, lengths: Array, cosines: Array) -> Array:
    """The lower Hessenberg matrix of the whole transform."""
    k, i, empty = index(lengths[:, None], 0), index(lengths[None], 1), lengths[:, None] == 0
    shares = over(weights[None], jnp.where((i > k) | empty, jnp.inf, lengths[:, None]))
    heaps = factors[:, None] * jnp.where(empty & (i == 0), 1, shares)
    return jnp.where(i == k + 1, cosines.astype(heaps.dtype)[:, None], heaps)


class Transform(NamedTuple):
    """A generator, and its running lengths at each level of blocks.

    It must have no subnormal entries, and be equilibrated (see `equilibration`).
    """

    generator: Array
    levels: list[Array]

    @staticmethod
    def of(generator: Array, sizes: Sequence[int]) -> "Transform":
        return Transform(generator, _running_lengths(generator, sizes))

    def apply(self, z: Array, sizes: Sequence[int]) -> Array:
        """The transform of z, rolled up by one row so that the heap comes last."""
        x, lengths = self.generator, self.levels[0]
        later, weights = _next(lengths), jnp.conj(x)
        factors = jnp.where(jnp.arange(len(x)) == len(x) - 1, 1, -over(_next(x), _nonzero(later)))
        # A cosine near 1 is found from c − 1 = −|s|² / (1 + c), so that it is rounded only once.
        if sizes[0] > FUSED:
            cosines, squares = lengths / _nonzero(later), abs2(factors)
            cosines = jnp.where(squares < 0.5, 1 - squares / (1 + cosines), cosines)
            return (_matrix(factors, weights, lengths, cosines)[..., None] * z[None]).sum(axis=1)
        # Here even that rounding is saved, by applying c in two parts. Both are continuous in c,
        # since XLA may compute c twice and round it differently.
        cosines = _share(lengths, later)
        part = jnp.minimum(2 * cosines, 1)
        rest = -jnp.where(cosines < 0.5, cosines, abs2(factors) / (1 + cosines))
        if len(sizes) == 1:
            heaps = _short_heaps(factors, weights, lengths, z)
        else:
            heaps = _heaps(factors, weights, self.levels, z, sizes)
        return times(_next(z), part[:, None]) + (times(_next(z), rest[:, None]) + heaps)
