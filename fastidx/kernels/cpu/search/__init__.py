"""Kernels that scan sketches, select candidates and re-rank them."""
