"""The determinant of a real square weight, which no smooth parameter can change."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient


def determinant(reflection: Array) -> Array:
    """1 if the leaf is zero, and −1 otherwise.

    Optimisers see the leaf too. A stored ±1 would flip back and forth under an L2 penalty, while
    this holds until the leaf underflows.
    """
    return 1 - 2 * jnp.abs(jnp.sign(stop_gradient(reflection)))
