"""CUDA kernels. Importing any module here needs the `cuda` extra."""
