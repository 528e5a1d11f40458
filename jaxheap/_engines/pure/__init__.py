"""What method="auto" runs where there is no kernel: an engine in pure JAX for each regime."""

from .layout import multiply
from .regimes import decompose
from .substitution import substitute

__all__ = ["decompose", "multiply", "substitute"]
