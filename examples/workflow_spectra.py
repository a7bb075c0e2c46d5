"""A PLS calibration of fat, water and protein on 100 channels of a spectrum, with its outliers.

The plots need the `plot` extra, and are written to the working directory.
"""

from wocrstats import WOCR, datasets

data = datasets.load_meats()
train, test = data[:172], data[172:]
every = WOCR.from_formula("fat + water + protein ~ .", train, "PLS.k").fit(max_components=20)
rmse = ((test[every.keys()] - every.predict(test)) ** 2).mean() ** 0.5
print(every.summary(), "\nTest RMSE:", rmse.round(2).to_string(), sep="\n")

fat = every["fat"]
print(fat.summary(max_rows=8))
latent = fat.get_latent(test)
unusual = (latent.t2 > latent.t2_limit) | (latent.q > latent.q_limit)
print(f"\n{unusual.sum()} of {len(test)} new spectra are unlike the calibration set.")

pcr = WOCR.from_formula("fat ~ . - water - protein", train, "PCR.d.c").fit(fixed={"k": 10})
print(
    f"PCR on 10 components: test RMSE {(test['fat'] - pcr.predict(test)).pow(2).mean() ** 0.5:.2f}"
)

fat.plot_scores(test).savefig("scores.png")
fat.plot_outliers(test).savefig("outliers.png")
fat.plot_coefficients().savefig("coefficients.png")
