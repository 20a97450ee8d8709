"""Local regressions."""
