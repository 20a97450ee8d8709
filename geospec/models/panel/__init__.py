"""The linear models on a panel, with fixed or random effects."""
