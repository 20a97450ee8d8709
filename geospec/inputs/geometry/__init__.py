"""Shapes, coordinates on the ground, and what is measured from them."""
