"""validate(), against refitting by hand and scikit-learn's metrics."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import validation_study as study
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.model_selection import KFold, LeaveOneGroupOut, LeaveOneOut, TimeSeriesSplit

from tests.support import as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR, compare, datasets
from wocrstats._report.plots import slope_band
from wocrstats._sample import fold_rows
from wocrstats.exceptions import (
    DataError,
    NotAvailableError,
    OptionError,
    WOCRWarning,
)

FRAME = as_frame(*simulate(90, 6, noise=4)).assign(w=np.linspace(0.5, 2, 90))
FRAME["event"] = np.random.default_rng(0).random(90) < expit(FRAME["y"] / FRAME["y"].std() - 1)
FRAME["count"] = np.random.default_rng(1).poisson(FRAME["w"] * (1 + FRAME["event"]))
RISK = expit(1.5 * stats.zscore(FRAME["x1"]))
CLEAR = FRAME.assign(event=np.random.default_rng(0).random(90) < RISK)  # FRAME's is nearly noise
RIGHT = " ~ x1 + x2 + x3 + x4 + x5 + x6"
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
MODELS = {
    "ridge": lambda data: WOCR.from_formula("y" + RIGHT, data, weights="w"),
    "PLS": lambda data: WOCR.from_formula("y" + RIGHT, data, "PLS.k"),
    "screened": lambda data: WOCR.from_formula("y" + RIGHT, data, screen=3),
    "groups": lambda data: WOCR.from_formula("y" + RIGHT, data, penalty_groups={"a": ["x1"]}),
    "kernel": lambda data: KernelWOCR.from_formula("y" + RIGHT, data),
    "logistic": lambda data: GLMWOCR.from_formula("event" + RIGHT, data, family=BINOMIAL),
    "Poisson": lambda data: GLMWOCR.from_formula(
        "count" + RIGHT, data, "PCR.d.c", POISSON, exposure="w"
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_each_fold_repeats_the_whole_procedure(name):
    found = MODELS[name](FRAME).fit().validate(cv_folds=4)
    table, refits = found.predictions, []
    for fold in range(4):
        refits.append(MODELS[name](FRAME[table["fold"] != fold]).fit())
        held_out = FRAME[table["fold"] == fold]
        assert_allclose(table.loc[held_out.index, "predicted"], refits[-1].predict(held_out), 1e-6)
    everywhere = np.array([results.predict(FRAME) for results in refits])
    assert_allclose(table["spread"], everywhere.std(axis=0) * 3**0.5, rtol=0.04)
    if name != "kernel":
        slopes = np.array([results.params for results in refits])
        assert_allclose(found.params_se, slopes.std(axis=0) * 3**0.5, rtol=0.04, atol=1e-12)
    assert max(map(len, str(found.summary()).splitlines())) <= 80 and len(found.plot().axes) == 2
    pyplot.close("all")


def test_tall_folds_share_their_cross_products(monkeypatch):
    results = MODELS["ridge"](FRAME).fit()
    expected = results.validate(cv_folds=5).metrics
    monkeypatch.setattr(fold_rows, "_LARGE_CELLS", 0)
    assert_allclose(results.validate(cv_folds=5).metrics, expected, rtol=1e-7)


def test_the_linear_metrics_are_scikit_learns():
    results = MODELS["ridge"](FRAME).fit()
    found = results.validate()
    means = [
        np.average(FRAME["y"], weights=FRAME["w"] * (found.predictions["fold"] != k))
        for k in range(10)
    ]
    columns = {"apparent": results.fittedvalues, "validated": found.predictions["predicted"]}
    for column, predicted in (
        columns | {"null": np.take(means, found.predictions["fold"])}
    ).items():
        scores = metrics.root_mean_squared_error, metrics.r2_score, metrics.mean_absolute_error
        expected = [score(FRAME["y"], predicted, sample_weight=FRAME["w"]) for score in scores]
        assert_allclose(found.metrics.loc[["rmse", "r2", "mae"], column], expected)
    low, high = results.get_prediction().conf_int(obs=True).T
    assert found.metrics.loc["coverage", "apparent"] == pytest.approx(
        FRAME["y"].between(low, high).mean()
    )
    assert f"RMSE {found.metrics.iloc[0, 0]:.4g}" in flat(found.summary())


@pytest.mark.slow
def test_the_binary_metrics_are_scikit_learns_and_statsmodels():
    found = MODELS["logistic"](CLEAR).fit().validate(cv_folds=3)
    table, (y, risk) = found.metrics, found.predictions[["observed", "predicted"]].T.to_numpy()
    scores = metrics.roc_auc_score, metrics.brier_score_loss, metrics.log_loss
    assert_allclose(
        table.loc[["auc", "brier", "log_loss"], "validated"], [f(y, risk) for f in scores]
    )
    folds = [found.predictions["fold"] == k for k in range(3)]
    within = np.mean([metrics.roc_auc_score(y[at], risk[at]) for at in folds])
    line = sm.Logit(y, sm.add_constant(logit(risk))).fit(disp=0, cov_type="HC0")
    names = ["auc_within_folds", "calibration_intercept", "calibration_slope"]
    assert_allclose(table.loc[names, "validated"], [within, *line.params], rtol=1e-6)
    reach = 4 * np.sqrt(1 + 90 / 60)  # each of the three folds trains on 60 of the rows
    assert_allclose(
        table.loc["calibration_slope", ["lower", "upper"]].diff().iloc[1], reach * line.bse[1], 0.01
    )
    jackknife = [metrics.roc_auc_score(np.delete(y, i), np.delete(risk, i)) for i in range(90)]
    assert np.ptp(logit(table.loc["auc", ["lower", "upper"]].to_numpy())) == pytest.approx(
        reach * np.std(logit(jackknife)) * 89**0.5, 0.05
    )


@pytest.mark.slow
def test_the_auc_of_noise_is_a_half_though_the_pooled_one_is_not():
    found = study.run_cell(study.pooling, (40, 4, 0, 0, "plain"), 12)
    assert found["always pooled"] < 0.4 and found["validated"] == pytest.approx(0.5, abs=0.05)
    assert found["slope is given"] < 0.2


@pytest.mark.parametrize("fixed", [None, {"lambda": 1e4}])
@pytest.mark.slow
def test_leaving_one_out_does_not_turn_noise_into_an_auc_of_zero(fixed):
    rng = np.random.default_rng(3)
    results = GLMWOCR(np.arange(20) % 2, rng.normal(size=(20, 2)), family=BINOMIAL).fit(fixed=fixed)
    found = results.validate(cv_folds=LeaveOneOut())
    assert metrics.roc_auc_score(*found.predictions[["observed", "predicted"]].T.to_numpy()) < 0.1
    assert found.metrics.loc[["auc", "calibration_slope"], "validated"].isna().all()
    assert "differ too much" in flat(found.summary()) and "no fold has" in flat(found.summary())


def test_the_auc_within_centres_has_the_error_of_their_mean():
    centre = np.arange(90) % 5
    found = MODELS["logistic"](CLEAR).fit().validate(cv_folds=LeaveOneGroupOut(), cv_groups=centre)
    each = [
        metrics.roc_auc_score(rows["observed"], rows["predicted"])
        for _, rows in found.predictions.groupby(centre)
    ]
    mean, low, high = found.metrics.loc["auc_within_folds", ["validated", "lower", "upper"]]
    reach = stats.t.ppf(0.975, 4) * stats.sem(each) * np.sqrt(1 + 90 / 72) / (mean * (1 - mean))
    assert_allclose([mean, logit(high) - logit(low)], [np.mean(each), 2 * reach])


@pytest.mark.parametrize(
    "name, new, absent, reason",
    [
        ("PLS", CLEAR.assign(y=0.1), ["r2", "rpd", "correlation"], "does not vary"),
        ("ridge", CLEAR, ["coverage"], "no intervals"),
        (
            "logistic",
            CLEAR[CLEAR["event"]],
            ["auc", "calibration_slope", "calibration_intercept"],
            "only one outcome",
        ),
        (
            "logistic",
            CLEAR.assign(event=RISK > 0.5)[np.abs(RISK - 0.5) > 0.3],
            ["calibration_slope", "calibration_intercept"],
            "separate",
        ),
    ],
)
def test_a_figure_that_does_not_exist_is_absent_with_its_reason(name, new, absent, reason):
    found = MODELS[name](CLEAR).fit().validate(new)
    assert [*found.metrics.index[found.metrics["validated"].isna()]] == absent
    assert reason in flat(found.summary())


def test_the_null_model_ranks_the_rows_only_by_an_offset():
    data = CLEAR.assign(score=logit(RISK))
    model = partial(GLMWOCR.from_formula, "event ~ x2 + x3", data, family=BINOMIAL)
    bare, scored = model().fit(), model(offset="score").fit()
    for found in (bare.validate(cv_folds=4), bare.validate(data)):
        assert found.metrics.loc["auc", "null"] == pytest.approx(0.5)
        assert np.isnan(found.metrics.loc["calibration_slope", "null"])
    expected = metrics.roc_auc_score(data["event"], data["score"])
    assert scored.validate(data).metrics.loc["auc", "null"] == pytest.approx(expected)
    found = scored.validate(cv_folds=4)
    folds = data.groupby(found.predictions["fold"])
    expected = np.mean([metrics.roc_auc_score(x["event"], x["score"]) for _, x in folds])
    assert found.metrics.loc["auc_within_folds", "null"] == pytest.approx(expected)


@pytest.mark.slow
def test_ties_alone_give_the_auc_no_interval():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(60, 10)), rng.random(60) < 0.4
    auc = GLMWOCR(y, X, family=BINOMIAL).fit().validate().metrics.loc["auc"]
    assert auc["validated"] == 0.5 and auc[["lower", "upper"]].isna().all()


def test_successes_and_failures_score_as_their_trials():
    rng = np.random.default_rng(0)
    data = FRAME.assign(wins=rng.binomial(3, expit(FRAME["x1"] / FRAME["x1"].std())))
    results = GLMWOCR.from_formula(
        "wins + losses ~ x1 + x2", data.assign(losses=3 - data["wins"]), family=BINOMIAL
    ).fit()
    found = results.validate(data.assign(losses=3 - data["wins"])).metrics
    y, risk = (np.arange(3) < data[["wins"]].to_numpy()).ravel(), np.repeat(results.mu, 3)
    expected = metrics.roc_auc_score(y, risk), metrics.brier_score_loss(y, risk)
    assert_allclose(found.loc[["auc", "brier"], ["apparent", "validated"]].T, [expected] * 2)


@pytest.mark.slow
def test_the_interval_of_r2_covers_on_noise():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        results = WOCR(rng.normal(size=60), rng.normal(size=(60, 3))).fit()
        truth = -np.sum(results.params**2)  # on new rows, since y and X are standard normal
        lower, upper = results.validate(cv_folds=4).metrics.loc["r2", ["lower", "upper"]]
        covered.append(lower <= truth <= upper)
    assert np.mean(covered) >= 0.9


@pytest.mark.slow
def test_the_interval_of_r2_allows_for_the_rows_that_each_refit_lacks():
    found = study.run_cell(study.truth, ("r2", 50, 80, 2), 150)
    assert found["validated"] < found["true"] and found["interval covers"] >= 0.9


@pytest.mark.slow
def test_the_rmses_interval_covers_with_many_predictors():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        X = rng.normal(size=(1040, 60))
        y = X[:, :10].sum(axis=1) / 2 + rng.normal(size=1040)
        results = WOCR(y[:40], X[:40]).fit()
        truth = np.sqrt(np.mean((results.predict(X[40:]) - y[40:]) ** 2))
        lower, upper = results.validate(cv_folds=4).metrics.loc["rmse", ["lower", "upper"]]
        covered.append(lower <= truth <= upper)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("name", ["ridge", "logistic"])
def test_a_new_row_that_moves_a_constant_predictor_gets_a_warning(name):
    results = MODELS[name](FRAME.assign(x6=1.0)).fit()
    results.get_prediction(FRAME[:3].assign(x6=1.0))
    with pytest.warns(WOCRWarning, match="differ in 'x6', which did not vary") as caught:
        results.get_prediction(FRAME[:3].assign(x6=[1.0, 2.0, 1.0]))
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:Some of these rows differ")
@pytest.mark.parametrize("family", [None, BINOMIAL, sm.families.Poisson()])
@pytest.mark.parametrize("p", [10, 40])
@pytest.mark.slow
def test_the_interval_of_such_a_row_allows_for_an_effect_like_the_others(family, p):
    """A dummy that is 1 in one row of 100 has an SD of 0.1, so its slope is 10 times theirs."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(10):
        X, slopes = rng.normal(size=(120, p + 1)), rng.normal(size=p) / p**0.5
        X[:, p] = np.arange(120) >= 100
        eta = X[:, :p] @ slopes + X[:, p] * 10 * rng.normal(size=120) / p**0.5
        if family is None:
            found = WOCR((eta + rng.normal(size=120))[:100], X[:100]).fit().get_prediction(X[100:])
        else:
            mean = family.link.inverse(eta[:100])
            y = rng.random(100) < mean if family is BINOMIAL else rng.poisson(mean)
            found = GLMWOCR(y, X[:100], family=family).fit().get_prediction(X[100:], which="linear")
        low, high = found.conf_int().T
        covered.append((low < eta[100:]) & (eta[100:] < high))
    assert 0.88 < np.mean(covered) < 1


def test_screening_noise_validates_as_noise():
    rng = np.random.default_rng(0)
    r2 = (
        WOCR(rng.normal(size=60), rng.normal(size=(60, 500)), screen=10)
        .fit("gcv")
        .validate()
        .metrics.loc["r2"]
    )
    assert r2["apparent"] > 0.4 and r2["validated"] < 0


def test_new_data_are_scored_without_the_training_rows():
    data = FRAME.assign(g=np.resize(["a", "b"], 90), y=np.exp(FRAME["y"] / 10))
    results, new = WOCR.from_formula("np.log(y) ~ x1 + g", data[:60]).fit(), data[60:].copy()
    new.loc[60, "y"], new.loc[61, "g"] = np.nan, "c"
    results.remove_data()
    found, predicted = results.validate(new), results.predict(new[1:], unseen="average")
    expected = metrics.root_mean_squared_error(np.log(new["y"][1:]), predicted)
    assert found.metrics.loc["rmse", "validated"] == pytest.approx(expected)
    assert len(found.notes) == 4 and "on 29 new rows" in flat(found.summary())
    assert results.validate((np.log(new["y"]), new)).metrics.equals(found.metrics)
    with pytest.raises(DataError, match="lack the response"):
        results.validate(new.drop(columns="y"))
    with pytest.raises(NotAvailableError, match="training rows are needed"):
        results.validate()


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("logistic", {"event": FRAME["event"] + 1}, "between 0 and 1.*as in the training rows"),
        ("Poisson", {"count": FRAME["count"] - 1}, "not be negative"),
        ("PLS", {"y": FRAME["y"].replace(FRAME["y"][3], np.inf)}, "infinite"),
    ],
)
def test_a_new_response_that_could_not_be_fitted_is_refused(name, change, message):
    with pytest.raises(DataError, match=message):
        MODELS[name](FRAME).fit().validate(FRAME.assign(**change))


def test_a_count_models_deviance_on_new_rows():
    results, new = MODELS["Poisson"](FRAME[:60]).fit(), FRAME[60:]
    rate = FRAME["count"][:60].sum() / FRAME["w"][:60].sum()
    expected = [
        metrics.mean_poisson_deviance(new["count"], x)
        for x in (results.predict(new), rate * new["w"])
    ]
    assert_allclose(results.validate(new).metrics.loc["deviance", ["validated", "null"]], expected)


def test_the_callers_folds_and_repeats():
    model = MODELS["PLS"](FRAME)
    later = model.fit(cv_folds=TimeSeriesSplit(4)).validate()
    assert later.n_folds == 4 and later.predictions.index[0] == 18
    once = [model.fit().validate(seed=seed).predictions["predicted"] for seed in (0, 1)]
    assert_allclose(model.fit().validate(repeats=2).predictions["predicted"], np.mean(once, axis=0))
    with pytest.raises(OptionError, match="repeats draws new folds"):
        model.fit().validate(cv_folds=KFold(3), repeats=2)


def test_several_responses_are_validated_as_each_alone():
    results = WOCR.from_formula("y + count" + RIGHT, FRAME).fit()
    for options in (
        {"cv_folds": KFold(3)},
        {"data": FRAME},
        {"data": (FRAME[["count", "y"]], FRAME)},
    ):
        found = results.validate(**options)
        own = options | {"data": FRAME} if "data" in options else options
        assert_allclose(found.metrics.loc["count"], results["count"].validate(**own).metrics)
    assert "RMSE" in str(found.summary()) and found.predictions.shape == (90, 6)


def test_repeated_scans_are_noticed_until_they_are_grouped():
    meats, rng = datasets.load_meats()[:40], np.random.default_rng(0)
    X, samples = np.repeat(meats.iloc[:, :100].to_numpy(), 3, axis=0), np.arange(120) // 3
    X += 1e-3 * rng.normal(size=X.shape)
    results = WOCR(meats["fat"].to_numpy()[samples], X).fit("reml")
    grouped = results.validate(cv_groups=samples)
    assert "near copy" in results.validate().notes[0] and not grouped.notes
    results.remove_data()
    assert "near copy" in flat(pickle.loads(pickle.dumps(results)).summary())
    assert "near copy" not in flat(WOCR(meats["fat"], meats.iloc[:, :100]).fit("reml").summary())


def test_the_spectrums_band_can_be_the_jackknifes():
    meats = datasets.load_meats()
    results = WOCR(meats["fat"], meats.iloc[:, :100], "PLS.k").fit("gcv", fixed={"k": 5})
    found = results.validate()
    (ax,) = results.plot_coefficients(validation=found).axes
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((results.params + 2.262157 * found.params_se).iloc[1:].max())
    assert "held fixed" in results.plot_coefficients().axes[0].get_legend().texts[0].get_text()
    pyplot.close("all")


@pytest.mark.slow
def test_the_band_covers_where_every_fold_may_choose_the_wrong_k():
    found = study.band(np.random.default_rng(0), "meats fat", 80, "PLS.k", "bicc", 0, samples=40)
    assert found["covers"] >= 0.92 and found["spectra fixed"] < 0.85
    assert found["width over the slopes' 95% range"] < 2


@pytest.mark.slow
def test_the_band_covers_where_many_samples_keep_no_component():
    found = study.band(np.random.default_rng(0), "meats fat", 60, "PLS.k", "bicc", 0, 0.3, 40)
    assert found["covers"] >= 0.92 and found["spectra fixed"] < 0.85


@pytest.mark.slow
def test_a_fit_with_no_components_has_a_band_if_the_data_allow_some():
    rng, widths = np.random.default_rng(0), []
    for _ in range(15):
        noise, X = rng.normal(size=60), rng.normal(size=(60, 8))
        results = WOCR(noise + 0.4 * X[:, 0], X, "PLS.k").fit("bic")
        found = results.validate()
        if not found.params_se.iloc[1:].any() and results.tuning_conf_int().iloc[0, 1] > 0:
            widths.append(np.diff(slope_band(results._fit, found)[0], axis=0))
    assert widths and np.min(widths) > 0


@pytest.mark.parametrize("variant", ["PLS.k", "RR.d.lambda"])
@pytest.mark.parametrize("validated", [False, True])
def test_a_band_of_no_width_is_not_called_a_band(variant, validated):
    rng = np.random.default_rng(0)
    spectra = pd.DataFrame(rng.normal(size=(40, 60)), columns=[f"{900 + j} nm" for j in range(60)])
    results = WOCR(rng.normal(size=40), spectra, variant).fit("bicc")
    (ax,) = results.plot_coefficients(validation=results.validate() if validated else None).axes
    assert results.n_components == 0
    assert ax.get_legend().texts[0].get_text().startswith("no band")
    pyplot.close("all")


@pytest.mark.slow
def test_compare_takes_a_family_and_has_the_null_model():
    table = compare("event" + RIGHT, FRAME, ["RR.d.lambda"], family=BINOMIAL, cv=4)
    results = MODELS["logistic"](FRAME).fit()
    log_loss = results.validate(cv_folds=4).metrics.loc["log_loss", ["validated", "null"]]
    assert_allclose(table.loc[["RR.d.lambda", "null"], "cv_deviance"], 2 * log_loss, rtol=1e-6)
    theirs = sm.GLM(results.model.endog, results.model.exog, BINOMIAL).fit()
    assert_allclose(table.loc[["ML", "null"], "deviance"], [theirs.deviance, theirs.null_deviance])


def test_the_diagnostics_fit_the_model():
    labels = [ax.get_ylabel() for ax in MODELS["logistic"](FRAME).fit().plot_diagnostics().axes]
    assert labels[:2] == ["mean residual of a bin", "observed share"]
    results = MODELS["ridge"](FRAME).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    drawn = [x[1, 1] for x in results.plot_diagnostics().axes[-1].collections[0].get_segments()]
    assert_allclose(drawn, sm.tsa.acf(results.resid, nlags=len(drawn))[1:])
    pyplot.close("all")


@pytest.mark.slow
def test_folds_of_few_rows_of_counts_have_no_auc():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=24), "z": rng.normal(size=24)})
    frame["yes"] = rng.binomial(50, 1 / (1 + np.exp(-frame["x"])))
    model = GLMWOCR.from_formula(
        "yes + no ~ x + z", frame.eval("no = 50 - yes"), family=sm.families.Binomial()
    )
    found = [model.fit().validate(cv_folds=k).metrics.loc["auc_within_folds"] for k in (2, 12, 24)]
    assert_allclose(found[0]["validated"], found[0]["apparent"], atol=0.04)
    assert np.isnan(found[1]["validated"])
    assert np.isnan(found[2]["validated"])


def test_shuffled_folds_give_the_interval_of_random_ones():
    results, splitter = (
        WOCR(*simulate(600, 30, noise=9)).fit(),
        KFold(10, shuffle=True, random_state=0),
    )
    given = (10, splitter, list(splitter.split(range(600))))
    widths = [
        np.ptp(results.validate(cv_folds=x).metrics.loc["r2", ["lower", "upper"]]) for x in given
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.05) and widths[2] < 1.7 * widths[0]


def test_a_new_response_of_two_columns_is_refused_as_in_a_fit():
    frame = as_frame(*simulate())
    results = WOCR.from_formula("y ~ .", frame).fit()
    for new in pd.concat([frame, frame["y"]], axis=1), (frame[["y", "x1"]], frame):
        with pytest.raises(DataError, match="duplicate|columns"):
            results.validate(new)


def test_a_fold_that_cannot_be_fitted_is_named():
    results = WOCR(simulate()[0], np.arange(120) == 3).fit()
    with pytest.raises(DataError, match=r"Fold \d+ cannot be fitted"):
        results.validate()
    with pytest.raises(OptionError, match="repeats is limited to 1,000"):
        results.validate(repeats=10**9)
