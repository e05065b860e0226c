"""Kernels for sparse rows and factored tensors."""
