"""The QR decomposition: explicit, implicit, pivoted and sharded, and its derivative."""
