"""Smoothers of counts, successes and quantiles."""
