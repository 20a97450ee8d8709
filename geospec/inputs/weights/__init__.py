"""Spatial weights: built by a rule, or supplied and aligned."""
