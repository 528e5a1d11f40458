"""The determinant of a real square weight, which no smooth parameter can change."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient


def determinant(leaves: dict[str, Array], static: int | None) -> Array | int:
    """The static determinant if there is one. Else 1 if the leaf `reflection` is zero, or −1.

    Optimisers see the leaf too. A stored ±1 would flip back and forth under an L2 penalty, while
    this holds until the leaf is rounded to zero.
    """
    return static or 1 - 2 * jnp.abs(jnp.sign(stop_gradient(leaves["reflection"])))
