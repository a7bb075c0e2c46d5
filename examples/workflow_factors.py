"""Factors and a test set: party identification, with levels that the training rows lack.

The data are statsmodels' `anes96`, from the American National Election Studies of 1996.
"""

import statsmodels.api as sm

from wocrstats import WOCR

data = sm.datasets.anes96.load_pandas().data
train, test = data[::14], data.drop(data.index[::14])
formula = "PID ~ selfLR + ClinLR + DoleLR + age + C(educ) + C(income) + C(TVnews)"
results = WOCR.from_formula(formula, train).fit()
print(results.summary(yname="Party identification", max_rows=8))

# So small a sample lacks some of the 24 income bands.
known = results.predict(test, unseen="nan").notna()
forecast = results.get_prediction(test, unseen="average").summary_frame()
rmse = ((test["PID"] - forecast["mean"]) ** 2).mean() ** 0.5
covered = test["PID"].between(forecast["obs_ci_lower"], forecast["obs_ci_upper"]).mean()
print(f"\n{(~known).sum()} of {len(test)} test rows have an unseen level.")
print(f"Test RMSE {rmse:.2f}, against an SD of {test['PID'].std():.2f}.")
print(f"The 95% intervals cover {covered:.2f}.")

dffits, threshold = results.get_influence().dffits
print(f"{(abs(dffits) > threshold).sum()} training rows are influential by DFFITS.")
