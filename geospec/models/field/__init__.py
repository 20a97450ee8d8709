"""The multivariate Gaussian field."""
