"""Serial, GIL-free vector kernels; `threads` runs them side by side."""
