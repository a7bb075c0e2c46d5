"""
Wide data with clinical covariates
==================================

Estimate a treatment's effect, and predict, from a few clinical measures beside many markers. The
patients are scikit-learn's diabetes data (Efron and others, 2004). The treatment and the 600
markers are simulated, so the truth is known: the treatment lowers the response by 25, and each
marker has a tiny effect.
"""

# %%
import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes

from wocrstats import WOCR

rng = np.random.default_rng(0)
data = load_diabetes(as_frame=True, scaled=False).frame
clinical = list(data.columns[:10])
markers = rng.normal(size=(len(data), 20)).repeat(30, axis=1) + rng.normal(size=(len(data), 600))
data = data.join(pd.DataFrame(markers).add_prefix("marker"))
data["treated"] = rng.integers(2, size=len(data))
data["target"] += markers @ rng.normal(0.05, 1, 600) - 25 * data["treated"]
train, test = data[:200], data[200:]

# %%
# ``unpenalized`` keeps the treatment's effect unshrunk. One penalty for all the rest would shrink
# the ten clinical measures as hard as the 600 markers, so ``penalty_groups`` gives them their own.
# The predictors in no group form the group ``other``. The treatment was ``randomized``, so it
# needs no adjustment for confounding. In an observational study, leave that out.
options = {"unpenalized": ["treated"], "penalty_groups": {"clinical": clinical}}
results = WOCR.from_formula("target ~ .", train, **options).fit(randomized=["treated"])
print(results.summary(max_rows=6, slim=True))

# %%
# Each group has its penalty and its EDF, which is how many parameters' worth it contributes. A
# small λ means large effects. The test says whether the two could as well share one penalty.
print(results.test_equal_penalties("clinical", "other"))
figure = results.plot_criterion()

# %%
# With more predictors than rows no test of one effect is exact, as the first note says. For a
# randomised treatment that is left unpenalised, the interval is reliable.
low, high = results.conf_int().loc["treated"]
print(f"Treatment: {results.params_debiased['treated']:.1f} (95% interval {low:.1f} to {high:.1f})")

# %%
# R-squared flatters a wide fit, so judge it on new rows.
shared = WOCR.from_formula("target ~ .", train, unpenalized=["treated"]).fit()
rmse = {
    name: float(np.sqrt(np.mean((fit.predict(test) - test["target"]) ** 2)))
    for name, fit in [("one penalty", shared), ("two penalties", results)]
}
print(pd.Series(rmse, name="test RMSE").round(1))
