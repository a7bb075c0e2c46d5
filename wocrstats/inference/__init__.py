"""Uncertainty in the tuning, the coefficients and the predictions. Builds on `core` alone."""
