"""Drives the CUDA kernels. It works from stored states, so it depends on none of the classes that call it."""
