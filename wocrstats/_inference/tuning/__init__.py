"""The methods behind the tuning's standard errors and confidence regions."""
