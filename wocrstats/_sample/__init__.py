"""A model's rows, in memory, sparse or on Dask, and their folds."""
