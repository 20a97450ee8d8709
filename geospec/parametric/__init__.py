"""Parametric estimators: a sample in, a frozen result out."""
