"""Linear models with spatial lags and errors."""
