"""The operations on one matrix, each with its JAX form, its kernel and its derivative."""
