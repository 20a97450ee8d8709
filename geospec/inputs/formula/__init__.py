"""From a formula to y and X."""
