"""QR in pure JAX: a scan over stages, each of them a heap transform.

A scan needs one shape, but stage k acts on rows k… only. So each stage hands over its heap row and
shifts the rest up, with a row of zeros coming in below. The pivot is then always in row 0.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arithmetic import equilibration, over, times
from .._core.matrices import pad_rows
from .analytic import analytic_transform
from .rotations import KINDS
from .scan import HeapTransform, scan_transform


@dataclass(frozen=True)
class Stages:
    """The stages of one decomposition.

    `kinds` has a letter for each diagonal entry of R. The last row of a square or wide matrix is
    paired with a row of zeros: there M moves the pivot's phase into Q, and G does nothing.
    """

    kinds: str
    path: str = "weak"
    analytic: bool = True

    @classmethod
    def for_method(cls, method: str, kinds: str, path: str = "weak") -> "Stages":
        """The stages that stand in for `method`. Only the weak path has an analytic form."""
        return cls(kinds, path, analytic=path == "weak" and method != "scan")

    def _transform(self, k: Array, generator: Array, rows: int) -> HeapTransform:
        codes = [KINDS.index(letter) for letter in self.kinds]
        kind = self.kinds[0] if len(set(codes)) == 1 else jnp.array(codes)[k]
        if self.analytic:
            return analytic_transform(generator, kind)
        return scan_transform(generator, kind, self.path, jnp.maximum(rows - k, 2))

    def _eliminate(self, k: Array, work: Array, rows: int) -> Array:
        """Stage k on the working matrix, whose column k is the generator."""
        transform = self._transform(k, work[:, k], rows)
        return transform.apply(work).at[0, k].set(transform.heap)

    def _steps(self) -> Array:
        return jnp.arange(len(self.kinds))

    def triangularize(self, a: Array) -> tuple[Array, Array]:
        """Qᴴa for an equilibrated a, with rounding noise below the diagonal, and the generators.

        Row k of the generators is stage k's, shifted like the working matrix.
        """

        def stage(work: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
            row, rest = _pop(self._eliminate(k, work, len(a)))
            return rest, (row, work[:, k])

        rest, (heaps, generators) = lax.scan(jax.checkpoint(stage), _two_rows(a), self._steps())
        return _join(heaps, rest, len(a)), generators

    def pullback(
        self, result: Array, generators: Array, cotangent: Array, generators_bar: Array
    ) -> Array:
        """The vector-Jacobian product of `triangularize`.

        It keeps one working matrix: each stage's input is recovered by undoing the stage.
        """
        rows, count = len(result), len(self.kinds)

        def stage(
            carry: tuple[Array, Array], inputs: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], None]:
            k, generator, row, row_cotangent, generator_bar = inputs
            work = self._transform(k, generator, rows).undo(_push(row, carry[0]))
            work = work.at[:, k].set(generator)
            _, vjp = jax.vjp(lambda w: self._eliminate(k, w, rows), work)
            (work_bar,) = vjp(_push(row_cotangent, carry[1]))
            return (work, work_bar.at[:, k].add(generator_bar)), None

        start = _tail(result, count), _tail(cotangent, count)
        inputs = self._steps(), generators, result[:count], cotangent[:count], generators_bar
        return lax.scan(stage, start, inputs, reverse=True)[0][1][:rows]

    def factor(self, a: Array) -> tuple[Array, Array]:
        """The first min(m, n) rows of R, and the generators."""
        scale = equilibration(a)
        result, generators = self.triangularize(times(a, scale))
        return over(jnp.triu(result[: len(self.kinds)]), scale), generators

    def apply_qh(self, generators: Array, b: Array) -> Array:
        """Qᴴb for the complete Q and an equilibrated b."""

        def stage(work: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            return _pop(self._transform(*inputs, len(b)).apply(work))[::-1]

        rest, heaps = lax.scan(stage, _two_rows(b), (self._steps(), generators))
        return _join(heaps, rest, len(b))

    def apply_q(self, generators: Array, b: Array) -> Array:
        """Qb for the complete Q and an equilibrated b."""
        count = len(self.kinds)

        def stage(work: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
            k, generator, row = inputs
            return self._transform(k, generator, len(b)).undo(_push(row, work)), None

        inputs = self._steps(), generators, b[:count]
        return lax.scan(jax.checkpoint(stage), _tail(b, count), inputs, reverse=True)[0][: len(b)]


def to_columns(generators: Array, rows: int) -> Array:
    """Shifted generators as the kernel stores them: stage k's in column k, from row k down."""
    shifts = jnp.arange(len(generators))
    return jax.vmap(jnp.roll, out_axes=1)(generators, shifts)[:rows]


def from_columns(columns: Array) -> Array:
    """The inverse of `to_columns`."""
    shifts = -jnp.arange(columns.shape[1])
    return jax.vmap(jnp.roll, in_axes=(1, 0))(_two_rows(columns), shifts)


def _two_rows(x: Array) -> Array:
    return pad_rows(x, max(len(x), 2))


def _tail(x: Array, count: int) -> Array:
    """The working matrix that is left after `count` stages."""
    # Pad first: XLA miscompiles the custom calls near an empty slice of `_join`'s result.
    return pad_rows(x, max(len(x), 2) + count)[count:]


def _join(heaps: Array, rest: Array, rows: int) -> Array:
    return jnp.concatenate([heaps, rest[: rows - len(heaps)]])


def _pop(work: Array) -> tuple[Array, Array]:
    return work[0], pad_rows(work[1:], len(work))


def _push(row: Array, work: Array) -> Array:
    return jnp.concatenate([row[None], work[:-1]])
