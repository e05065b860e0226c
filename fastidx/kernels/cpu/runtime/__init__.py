"""How kernels are compiled, and the vector operations that they are written in."""
