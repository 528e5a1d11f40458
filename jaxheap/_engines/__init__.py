"""Values: each operation on one matrix, on the kernel or in pure JAX as the method says."""
