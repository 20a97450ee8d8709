"""Counts and yes-or-no outcomes whose index depends on that of the neighbours."""
