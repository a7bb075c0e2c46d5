"""The README's example."""

from wocrstats import WOCR, datasets

concrete = datasets.load_concrete()
results = WOCR.from_formula("compressive_strength ~ .", concrete).fit()
print(results.summary(slim=True, max_rows=2))
