"""Standard errors, intervals and tests, for the tuning and for the coefficients."""
