"""Quantile regression, alone or with a spatial lag of y."""
