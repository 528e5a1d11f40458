"""The one principle by which derivatives stay right where a formula divides by something tiny.

A term that is only rounding noise is dropped, and a choice that the matrix does not determine is
held still. Both decisions are constants to higher derivatives. docs/derivatives.md has the promise.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient


def rounding_bound(x: Array) -> float:
    """The relative size up to which a sum that should cancel counts as noise. As in csrc/rank/.

    Noise grows with the root of the number of steps behind it. Double precision can spare the
    digits to allow for millions of them.
    """
    info = jnp.finfo(x.dtype)
    return float(info.eps) * (32 if info.bits == 32 else 1024)


def root_eps(x: Array) -> float:
    """A choice that moves more than 1/√ε times as fast as its cause is not determined."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


def dropped(x: Array, noise: Array) -> Array:
    """x with zeros where it is noise. They keep its derivative, which need not vanish with it."""
    return x - stop_gradient(jnp.where(noise, x, 0))
