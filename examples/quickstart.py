"""The README's example."""

from wocrstats import WOCR, compare, datasets

concrete, formula = datasets.load_concrete(), "compressive_strength ~ ."
results = WOCR.from_formula(formula, concrete).fit()
print(results.summary(slim=True, max_rows=2))

table = compare(formula, concrete, cv=10)
print(table[["edf", "cv_mse", "cv_diff", "cv_diff_se", "among_best"]].round(2))
print(results.methods())
