"""Kernels of the random hash families."""
