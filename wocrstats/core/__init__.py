"""From a matrix to its spectrum, and from a spectrum to tuned weights. NumPy and SciPy only."""
