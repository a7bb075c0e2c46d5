"""
A PLS calibration
=================

Predict the fat, water and protein of meat from 100 channels of a near-infrared spectrum, and
spot new spectra that the calibration does not fit. The data were recorded on a Tecator Infratec
Food and Feed Analyzer.
"""

# %%
# Three responses share one decomposition, and each gets its own number of components, ``k``.
# The interval holds every k that these data cannot tell from the best.
from wocrstats import WOCR, datasets

data = datasets.load_meats()
train, test = data[:172], data[172:]
every = WOCR.from_formula("fat + water + protein ~ .", train, "PLS.k").fit(max_components=20)
rmse = ((test[every.keys()] - every.predict(test)) ** 2).mean() ** 0.5
print(every.summary(), "\nTest RMSE:", rmse.round(2).to_string(), sep="\n")

# %%
# Each response has whole results of its own. The EDF is above k because PLS builds its components
# from the response. The last table shows how much of the spectra (x) and of the fat (y) each
# component explains.
fat = every["fat"]
print(fat.summary())

# %%
# The cross-validated error falls quickly and then flattens. Any shaded k is defensible.
figure = fat.plot_criterion()

# %%
# The slopes form a curve over the channels. The band shows how stable it is, and is no test:
# neighbouring channels are so alike that none has an effect of its own.
figure = fat.plot_coefficients()
figure = fat.plot_vip()

# %%
# Hotelling's T² is a spectrum's distance from the centre within the model's components, and Q its
# distance from them. About 5% of ordinary spectra exceed each limit. Distrust the prediction for
# one that lies far beyond.
latent = fat.get_latent(test)
unusual = (latent.t2 > latent.t2_limit) | (latent.q > latent.q_limit)
print(f"{unusual.sum()} of {len(test)} new spectra are beyond a limit.")
figure = fat.plot_scores(test)
figure = fat.plot_outliers(test)

# %%
# For comparison, principal components regression with a set number of components:
pcr = WOCR.from_formula("fat ~ . - water - protein", train, "PCR.d.c").fit(fixed={"k": 10})
print(f"Test RMSE {(test['fat'] - pcr.predict(test)).pow(2).mean() ** 0.5:.2f}")
