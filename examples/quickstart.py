"""Fit tuned ridge regression to the strength of concrete, and print the summary."""

from wocrstats import WOCR, datasets

print(WOCR.from_formula("compressive_strength ~ .", datasets.load_concrete()).fit().summary())
