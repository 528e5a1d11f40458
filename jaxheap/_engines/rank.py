"""The rank test: which columns of R count."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base.arithmetic import energy, magnitude, normaliser, over, times
from .._base.matrices import diagonal_of, identity_like
from .native import Kernel
from .substitution import substitute


def skipping(r: Array, skip: Array) -> Array:
    """The leading square of R, with the identity's columns in place of the skipped ones."""
    return jnp.where(skip[None], jnp.eye(len(r), dtype=r.dtype), r[:, : len(r)])


def longest_sum(columns: int) -> int:
    """The most rows that the kernel's reduced QR sums one by one, as in csrc/ffi/problems.h."""
    return max(2048, 32 * columns)


def negligible_columns(r: Array, rows: int, method: str) -> Array:
    """Which of the first k columns of A = QR lie, to rounding, in the span of those before.

    Scale the columns of R to unit length, and let c express column j by the earlier ones. Each of
    them brings its rounding error into r_jj, which is therefore noise when

        |r_jj| ≤ tol · √(1 + ‖c‖²),    that is, when column j of R⁻¹ is at least 1/tol long.

    The scaled matrix then has a singular value of at most tol. In a running sum of equal terms the
    errors do not average out, so r_jj is noise as well when it is below tol + ε·run/4. A run is all
    the rows if they were summed one by one (`scan`), and otherwise at most `longest_sum`.

    The kernel has the same test, in csrc/small/rank.h.
    """
    r = stop_gradient(r[:, : len(r)])
    eps, run = (
        float(jnp.finfo(r.dtype).eps),
        rows if method == "scan" else min(rows, longest_sum(len(r))),
    )
    tol = eps * (2 + rows**0.5 / 2)
    r = times(r, normaliser(magnitude(r).max(axis=0, keepdims=True)))
    lengths = jnp.sqrt(energy(r).sum(axis=0, keepdims=True))
    unit = over(r, jnp.where(lengths == 0, 1, lengths))
    tiny = energy(diagonal_of(unit)) <= (tol + eps * run / 4) ** 2
    inverse = substitute(skipping(unit, tiny), identity_like(r, *r.shape), method, adjoint=False)
    return tiny | ~(energy(inverse).sum(axis=0) < tol**-2)  # Overflow counts as long.


def _pure_singular(r: Array, *, method: str, rows: int) -> list[Array]:
    negligible = negligible_columns(r, rows, method)
    return [negligible[None].any(axis=1, keepdims=True).astype(r.dtype)]


_singular = Kernel("singular", _pure_singular, lambda r, *, rows: [(1, 1)])


def is_singular(r: Array, rows: int, method: str) -> Array:
    """Whether the matrix with this many rows and the square factor r lacks full rank; (1, 1)."""
    return _singular(r, method=method, rows=rows)[0] != 0
