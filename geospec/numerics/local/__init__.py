"""Local least squares: the one kernel behind every smoother."""
