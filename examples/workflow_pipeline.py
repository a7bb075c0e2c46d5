"""
A scikit-learn pipeline
=======================

``WOCRRegressor`` tunes itself as it is fitted, so it needs no grid search. The data are
statsmodels' ``fair``, a survey of 6,366 married women (Fair, 1978).
"""

# %%
# The encoder's output is sparse, which the regressor takes as it is. Each fold tunes its own
# penalty, so the held-out R-squared is honest.
import statsmodels.api as sm
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from wocrstats.sklearn import WOCRRegressor

data = sm.datasets.fair.load_pandas().data
targets, factors = ["children", "rate_marriage"], ["age", "yrs_married", "religious", "educ"]
pipeline = make_pipeline(OneHotEncoder(handle_unknown="ignore"), WOCRRegressor())
scores = cross_val_score(
    pipeline, data[factors], data["children"], cv=KFold(3, shuffle=True, random_state=0)
)
print(f"Held-out R-squared for the number of children: {scores.mean():.2f}")

# %%
# Now fit the mean of each combination of the factors. A mean of n people has n times the precision
# of one, which is what ``sample_weight`` says. ``alpha_`` is each target's penalty, and
# ``results_`` has the full results. The rating of the marriage is shrunk much harder, since these
# factors say little about it.
cells = data.groupby(factors)[targets]
means = cells.mean().reset_index()
pipeline.fit(means[factors], means[targets], wocrregressor__sample_weight=cells.size())
print("alpha_:", pipeline[-1].alpha_.round(2), pipeline[-1].results_.summary(), sep="\n")

# %%
# The criterion for the second target. A wide shaded range means that the exact penalty matters
# little.
figure = pipeline[-1].results_[1].plot_criterion()
