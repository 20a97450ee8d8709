"""A Gaussian index on a map that is seen only through counts or yes-or-no outcomes."""
