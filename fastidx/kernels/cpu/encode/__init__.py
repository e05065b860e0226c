"""Kernels that check rows and turn them into sketches and bucket keys."""
