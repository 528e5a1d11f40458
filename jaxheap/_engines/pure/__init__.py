"""What method="auto" runs where there is no kernel: an engine in pure JAX for each regime."""

from .regimes import decompose
from .substitution import substitute

__all__ = ["decompose", "substitute"]
