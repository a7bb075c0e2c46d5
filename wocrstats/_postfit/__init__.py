"""Functions of a finished fit: predictions, tests, effects, diagnostics and validation."""
