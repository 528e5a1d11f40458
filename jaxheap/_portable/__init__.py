"""What method="auto" runs where there is no kernel: engines in pure JAX, tuned for XLA."""

from .products import gemm
from .qr import decompose
from .stages import triangularize
from .triangular import solve_triangular

__all__ = ["decompose", "gemm", "solve_triangular", "triangularize"]
