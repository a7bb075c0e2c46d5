"""
Odds ratios and exposure
========================

A logistic model of a vote, and a Poisson model of a rate. The data are statsmodels' ``anes96``
(American National Election Studies, 1996) and ``star98`` (303 Californian school districts).
"""

# %%
# ``vote`` is 1 for Dole and 0 for Clinton. ``exponentiate=True`` turns the slopes into odds ratios.
import numpy as np
import statsmodels.api as sm

from wocrstats import GLMWOCR

voters = sm.datasets.anes96.load_pandas().data
formula = "vote ~ selfLR + ClinLR + DoleLR + age + educ + income + TVnews"
vote = GLMWOCR.from_formula(formula, voters, family=sm.families.Binomial()).fit()
print(vote.summary(exponentiate=True, slim=True))

# %%
# Report ``debiased`` with its interval. One step to the right on the 7-point scale ``selfLR``
# multiplies the odds of a vote for Dole by that much, the other predictors being equal. The first
# column is the shrunk ratio, which makes the predictions.
odds = np.exp([vote.params_debiased["selfLR"], *vote.conf_int().loc["selfLR"]])
print("Odds ratio {:.2f} (95% interval {:.2f} to {:.2f})".format(*odds))
print(vote.get_prediction(voters[:3]).summary_frame().round(3))
figure = vote.plot_coefficients(exponentiate=True)

# %%
# For a rate, give the count as the response and what it is a count of as ``exposure``. Here that
# is the pupils above the national median in mathematics, out of all who were tested.
schools = sm.datasets.star98.load_pandas().data
schools["tested"] = schools["NABOVE"] + schools["NBELOW"]
formula = "NABOVE ~ LOWINC + PERASIAN + PERBLACK + PERHISP + AVYRSEXP + AVSALK + PTRATIO"
model = GLMWOCR.from_formula(formula, schools, family=sm.families.Poisson(), exposure="tested")
print(model.fit().notes[0])

# %%
# Districts differ by more than Poisson noise, as real counts usually do. ``scale="X2"`` estimates
# how much, and widens every interval to match. A rate ratio of 0.99 for ``LOWINC`` means that the
# rate is 1% lower for each further percentage point of low-income pupils.
rates = model.fit(scale="X2")
print(rates.summary(exponentiate=True, slim=True))

# %%
# New rows bring their own exposure. An exposure of 1 gives the rate itself.
print(rates.predict(schools[:3], exposure=1).round(3))
