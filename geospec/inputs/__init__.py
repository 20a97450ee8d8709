"""From a file, a formula, a CRS and weights to one checked sample."""
