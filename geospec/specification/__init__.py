"""Specification tests, and the search strategies built on them."""
