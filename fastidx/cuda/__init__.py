"""Drivers of the CUDA kernels. Only `availability` can be imported without the `cuda` extra."""
