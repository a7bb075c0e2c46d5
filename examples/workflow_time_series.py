"""
Time series and panels
======================

Random folds put a row's neighbours in the training set, and so flatter a fit. The data are
statsmodels' ``macrodata`` (US quarterly series) and ``grunfeld`` (11 firms over 20 years).
"""

# %%
# Predict GDP growth from four lags of six series. Each fold trains on the past alone, and
# ``cov_type="HAC"`` lets the intervals allow for serial correlation.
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
print(best.summary(max_rows=6))
figure = best.plot_path()

# %%
# The one-SE rule takes the simplest fit whose held-out error is about as good as the best.
simplest = model.fit(cv_folds=forward, one_se=True)
for name, fit in [("least error", best), ("one-SE rule", simplest)]:
    print(f"{name}: EDF {fit.edf:.1f}, held-out MSE {fit.criterion_value:.3f}")

# %%
# In a panel, hold out whole firms to learn how well the model predicts a new one.
panel = sm.datasets.grunfeld.load_pandas().data
formula, variants = "invest ~ value * capital + year", ["RR.d.lambda", "PLS.k"]
errors = pd.DataFrame(
    {
        "random rows": compare(formula, panel, variants, cv=5)["cv_mse"],
        "new firms": compare(formula, panel, variants, cv=5, cv_groups="firm")["cv_mse"],
    }
)
print("Held-out MSE:", errors.round(), sep="\n")
