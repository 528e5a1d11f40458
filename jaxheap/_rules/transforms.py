"""One generator's heap transform of one block of signals, by any method, with its derivative."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arithmetic import balancer, over, times
from .._engines import factored
from .._heap.analytic import analytic_transform, row_phases
from .._heap.scan import scan_transform


def transform(x: Array, z: Array, kind: str, path: str, method: str, inverse: bool) -> Array:
    """H(x)·z or H(x)ᴴ·z, for a generator x of shape (n,) and signals z of shape (n, columns)."""
    if len(x) < 2:
        return z
    x, scale = times(x, balancer(x)), balancer(z)
    run = _native if method in ("native", "auto") else _pure
    return over(run(x, times(z, scale), kind, path, method, inverse), scale)


@jax.custom_jvp
def _vanishing(x: Array) -> Array:
    """Zeros that have the derivative of x, for an x that is zero up to rounding."""
    # Constant zeros would lose the batch axes that their tangent has. XLA still drops x.
    return jnp.where(False, x, 0)


_vanishing.defjvps(lambda tangent, _, x: tangent)


def _pure(x: Array, z: Array, kind: str, path: str, method: str, inverse: bool) -> Array:
    h = scan_transform(x, kind, path, len(x)) if method == "scan" else analytic_transform(x, kind)
    # The rotation of a zero pair has no derivative and is held still, so it lets dx leak past the
    # heap. An infinitesimal rotation gathers that leak, which gives the heap its true derivative.
    leak = h.apply(x[:, None])[1:] / jnp.where(h.heap == 0, 1, h.heap)
    leak = _vanishing(jnp.where((x[1:, None] == 0) & (h.heap != 0), leak, 0))

    def gather_leak(z: Array, leak: Array) -> Array:
        heap = z[:1] + (jnp.conj(leak) * z[1:]).sum(axis=0, keepdims=True)
        return jnp.concatenate([heap, z[1:] - leak * z[:1]])

    return h.undo(gather_leak(z, -leak)) if inverse else gather_leak(h.apply(z), leak)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4, 5))
def _native(x: Array, z: Array, kind: str, path: str, method: str, inverse: bool) -> Array:
    """H_M is Qᴴ for the one-column matrix x."""
    phases = row_phases(x, kind)
    if inverse:
        return factored.apply(x[:, None], jnp.conj(phases) * z, method, adjoint=False)
    return phases * factored.apply(x[:, None], z, method, adjoint=True)


@_native.defjvp
def _(
    kind: str,
    path: str,
    method: str,
    inverse: bool,
    primals: tuple[Array, Array],
    tangents: tuple[Array, Array],
) -> tuple[Array, Array]:
    pure = partial(_pure, kind=kind, path=path, method="analytic", inverse=inverse)
    return _native(*primals, kind, path, method, inverse), jax.jvp(pure, primals, tangents)[1]
