"""Vector kernels that run on one thread, free of the GIL; `threads` runs them side by side."""
