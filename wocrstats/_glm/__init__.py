"""Generalised linear models: families, offsets, IRLS, and the deviance as an objective."""
