"""From rows to the basis of the predictors, and the spectrum of a response on it."""
