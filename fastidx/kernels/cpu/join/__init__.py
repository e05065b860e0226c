"""Kernels that compare stored rows with each other."""
