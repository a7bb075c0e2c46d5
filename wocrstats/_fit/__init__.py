"""The least-squares estimators: each tunes weights on a sample, and gives a `Fit`."""
