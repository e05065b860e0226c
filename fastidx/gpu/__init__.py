"""Drives the CUDA kernels. It takes plain arrays, and so depends on none of the classes that use it."""
