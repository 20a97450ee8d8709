"""The contracts that every model keeps, and the algebra of lags that they share."""
