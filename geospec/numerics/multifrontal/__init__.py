"""Sparse factors of large matrices by dense blocks, at the speed of BLAS. Importing this imports numba."""
