"""Comparison, cross-validation and sensitivity for fits of either family."""
