"""Generalized linear models for counts and successes."""
