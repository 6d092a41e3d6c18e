"""How the kernels are compiled and linked. Only this folder uses Numba's internals."""
