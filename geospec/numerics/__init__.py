"""Log-determinants, traces, solves and local least squares, on arrays and sparse matrices."""
