"""Kernels that link rows into a graph, and walk it."""
