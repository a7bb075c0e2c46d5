"""
Factors and a test set
======================

Predict party identification (0 is a strong Democrat, 6 a strong Republican) from a small sample
with many factor levels. The data are statsmodels' ``anes96``, from the American National
Election Studies of 1996.
"""

# %%
# ``C(...)`` makes a factor of a column of codes. That gives about 35 predictors for 68 rows, too
# many for least squares to predict well.
import statsmodels.api as sm

from wocrstats import WOCR

data = sm.datasets.anes96.load_pandas().data
train, test = data[::14], data.drop(data.index[::14])
formula = "PID ~ selfLR + ClinLR + DoleLR + age + C(educ) + C(income) + C(TVnews)"
results = WOCR.from_formula(formula, train).fit()
print(results.summary(yname="Party identification", max_rows=8))

# %%
# ``lambda`` is the penalty. The EDF says the same more plainly: the fit spends about that many
# parameters' worth of freedom. Read an effect from ``debiased`` and its interval. ``coef`` is
# pulled toward zero on purpose, and is for prediction.
#
# A factor is tested as a whole. A single level's p-value depends on which level is the reference.
print(results.wald_test_terms())
figure = results.plot_coefficients()

# %%
# So small a sample lacks some of the 24 income bands, and by default ``predict`` refuses a level
# that it has not seen. ``unseen="average"`` gives such a row the mean over the known levels.
known = results.predict(test, unseen="nan").notna()
forecast = results.get_prediction(test, unseen="average").summary_frame()
rmse = ((test["PID"] - forecast["mean"]) ** 2).mean() ** 0.5
covered = test["PID"].between(forecast["obs_ci_lower"], forecast["obs_ci_upper"]).mean()
print(f"{(~known).sum()} of {len(test)} test rows have an unseen level.")
print(f"Test RMSE {rmse:.2f}, against an SD of {test['PID'].std():.2f}.")
print(f"The 95% intervals cover {covered:.2f}.")

# %%
# The test RMSE, and not R-squared, says how well the model predicts. Last, look for rows that
# pull the fit. The three with the largest Cook's distance are labelled.
dffits, threshold = results.get_influence().dffits
print(f"{(abs(dffits) > threshold).sum()} training rows are influential by DFFITS.")
figure = results.plot_diagnostics()
