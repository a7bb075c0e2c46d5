"""A scikit-learn pipeline with sparse dummies, weights and two targets. It needs that extra.

The data are statsmodels' `fair`, a survey of 6,366 married women (Fair, 1978).
"""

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

# One row for each combination. The mean of n people has n times the precision of one.
cells = data.groupby(factors)[targets]
means = cells.mean().reset_index()
pipeline.fit(means[factors], means[targets], wocrregressor__sample_weight=cells.size())
print("alpha_:", pipeline[-1].alpha_.round(2), pipeline[-1].results_.summary(), sep="\n")
