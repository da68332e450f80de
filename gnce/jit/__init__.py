"""How kernels are compiled and cached. No other package uses the private names of numba."""
