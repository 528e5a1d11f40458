"""What method="auto" runs where there is no kernel: engines in pure JAX, tuned for XLA."""

from .products import gemm
from .qr import decompose
from .stages import apply_q, factor_implicit, triangularize
from .triangular import solve_triangular

__all__ = ["apply_q", "decompose", "factor_implicit", "gemm", "solve_triangular", "triangularize"]
