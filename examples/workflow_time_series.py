"""Folds that respect time, and folds that respect a panel's units.

The data are statsmodels' `macrodata` (US quarterly series) and `grunfeld` (11 firms, 20 years).
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.model_selection import TimeSeriesSplit

from wocrstats import WOCR, compare

macro = sm.datasets.macrodata.load_pandas().data
growth = 100 * np.log(macro[["realgdp", "realcons", "realinv", "realgovt", "cpi", "m1"]]).diff()
lags = [growth.shift(lag).add_suffix(f"_{lag}") for lag in range(1, 5)]
series = pd.concat([growth["realgdp"], *lags], axis=1)

model, forward = WOCR.from_formula("realgdp ~ .", series), TimeSeriesSplit(5)
best = model.fit(cv_folds=forward, cov_type="HAC", cov_kwds={"maxlags": 4})
simplest = model.fit(cv_folds=forward, one_se=True)
print(best.summary(max_rows=6))
for name, fit in [("least error", best), ("one-SE rule", simplest)]:
    print(f"{name}: EDF {fit.edf:.1f}, held-out MSE {fit.criterion_value:.3f}")

panel = sm.datasets.grunfeld.load_pandas().data
formula, variants = "invest ~ value * capital + year", ["RR.d.lambda", "PLS.k"]
errors = pd.DataFrame(
    {
        "random rows": compare(formula, panel, variants, cv=5)["cv_mse"],
        "new firms": compare(formula, panel, variants, cv=5, cv_groups="firm")["cv_mse"],
    }
)
print("\nRandom folds flatter a panel. Held-out MSE:", errors.round(), sep="\n")
