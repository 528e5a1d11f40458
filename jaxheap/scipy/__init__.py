"""jaxheap under the names of `jax.scipy`."""

from . import linalg

__all__ = ["linalg"]
