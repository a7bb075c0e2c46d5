"""Cox's model, against R's survival and mgcv, statsmodels' PHReg, and brute force."""

import io
from dataclasses import replace

import cox_study
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import kstest
from sklearn.model_selection import KFold
from statsmodels.duration.hazard_regression import PHReg

from tests.support import REFERENCE, SIX, flat, reference, standardized
from wocrstats import CoxWOCR, CoxWOCRResults, compare, summary_col
from wocrstats._cox.concordance import concordance_of
from wocrstats._cox.outcome import Outcome
from wocrstats._cox.partial_likelihood import PartialLikelihood
from wocrstats.exceptions import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    NotAvailableError,
    OptionError,
    WOCRWarning,
)

DATA = pd.read_csv(REFERENCE / "r_cox.csv")
FORMULA, X = "time ~ x1 + x2 + x3 + x4 + x5", DATA.iloc[:, :5].to_numpy()
WHOLE = {"entry": "start", "strata": "site"}
ML = {"fixed": {"lambda": 0}}
TIES = pytest.mark.parametrize("ties", ["efron", "breslow"])


def cox(formula=FORMULA, data=DATA, variant="RR.d.lambda", **options):
    return CoxWOCR.from_formula(formula, data, variant, **{"status": "event"} | options)


def from_r(ties):
    return {k.split()[-1]: x for k, x in reference("r_cox").items() if k.startswith(ties)}


@TIES
def test_ridge_is_coxphs(ties):
    found, r = cox(ties=ties).fit(fixed={"lambda": 20}), from_r(ties)
    assert_allclose(found.params_standardized, r["ridge_slopes"], 1e-7)
    assert_allclose([found.llf, found.edf], r["ridge_llf"] + r["ridge_edf"], 1e-7)


def test_reml_is_mgcvs():
    found = cox(ties="breslow").fit()
    assert found.criterion == "reml"
    assert_allclose([found.tuning_params["lambda"], found.edf], reference("r_cox")["reml"], 1e-4)


@TIES
def test_strata_entry_and_weights_together_are_coxphs(ties):
    model, r = cox(ties=ties, weights="w", **WHOLE), from_r(ties)
    plain, by_row = model.fit(**ML), model.fit(cov_type="HC0", **ML)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "family"}, **ML)
    unweighted = cox(ties=ties, **WHOLE).fit(**ML)
    found = {
        "slopes": plain.params,
        "se": plain.bse,
        "llf": [plain.llnull, plain.llf],
        "se_by_row": by_row.bse,
        "se_by_family": clustered.bse,
        "martingale": plain.resid_martingale[:8],
        "concordance": plain.concordance,
        "survival": plain.predict_survival(DATA[:3], [2, 9]).to_numpy().ravel(),
        "deviance_resid": unweighted.resid_deviance[:8],
        "zph": unweighted.test_proportional_hazards()["pvalue"],
    }
    for name, values in found.items():
        assert_allclose(values, r[name], 1e-6, err_msg=name)
    fit = unweighted._fit
    error = np.linalg.norm(concordance_of(fit.likelihood, fit.eta).influence)
    assert error == pytest.approx(r["concordance_se"][0])


@TIES
def test_an_unpenalised_fit_is_phregs(ties):
    entry = DATA["start"] + 0.5  # PHReg has a row at risk at its entry, and R only after it
    given = {"status": DATA["event"], "entry": entry, "strata": DATA["site"], "ties": ties}
    theirs = PHReg(DATA["time"], X, **given).fit()
    ours = CoxWOCR(DATA["time"], X, **given).fit(**ML)
    assert_allclose([*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf])


def random_likelihood(seed, n=25):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 9, n) * 1.0
    entry = np.where(rng.random(n) < seed % 3 / 3, time - rng.integers(1, 5, n), -np.inf)
    outcome = Outcome(time, rng.integers(2, size=n), entry, rng.integers(1 + seed % 4, size=n))
    return PartialLikelihood(outcome, rng.uniform(0.5, 2, n), seed % 2 == 0), rng


@pytest.mark.parametrize("seed", range(12))
def test_each_derivative_is_the_finite_difference(seed):
    own, rng = random_likelihood(seed)
    eta, scores, step = rng.normal(size=25), rng.normal(size=(25, 3)), 1e-6 * np.eye(25)
    inner = np.cov(rng.normal(size=(3, 9)))

    def by_eta(function):
        return np.array([function(own, eta + h) - function(own, eta - h) for h in step]) / 2e-6

    def by_weight(function):
        twins = [[replace(own, weights=own.weights * np.exp(x * h)) for x in (1, -1)] for h in step]
        return np.array([function(up, eta) - function(down, eta) for up, down in twins]) / 2e-6

    def trace(loss, eta):
        return np.sum(inner * loss.information(eta, scores))

    def score(loss, eta):
        return loss.derivative(eta) @ scores

    assert_allclose(-2 * own.derivative(eta), by_eta(PartialLikelihood.deviance), atol=1e-6)
    assert_allclose(own.information(eta, scores), -scores.T @ by_eta(score), atol=1e-6)
    assert_allclose(own.score_residuals(eta, scores), by_weight(score), atol=1e-6)
    slopes = own.information_slopes(eta, scores, inner)
    assert_allclose(slopes, [by_eta(trace), by_weight(trace)], atol=1e-6)
    assert own.row_deviances(eta).sum() == pytest.approx(own.deviance(eta))


@pytest.mark.parametrize("seed", range(12))
def test_the_concordance_counts_every_pair(seed):
    own, rng = random_likelihood(seed)
    eta, (time, status, entry, stratum) = rng.integers(6, size=25) * 1.0, own.outcome
    t = time[:, None]
    outlives = (time > t) | ((time == t) & (status == 0))
    pairs = np.outer(status * own.weights, own.weights) * outlives * (entry < t)
    pairs *= stratum == stratum[:, None]
    expected = np.sum(pairs * (1 + np.sign(eta[:, None] - eta))) / (2 * pairs.sum())
    assert concordance_of(own, eta).value == pytest.approx(expected)


@pytest.mark.parametrize("criterion", ["reml", "aic"])
def test_a_rows_influence_is_that_of_its_weight(criterion, monkeypatch):
    monkeypatch.setattr("wocrstats._glm.score_influence.residual_inflation", lambda *_: 1.0)
    options = {"unpenalized": ["x1"], **WHOLE}

    def slope(weights):
        model = cox(weights=weights, **options)
        at = 9 * np.exp([-1e-3, 1e-3]) / weights.mean()  # standardising scales it by the mean
        values = [model.fit(criterion, fixed={"lambda": x}).criterion_value for x in at]
        return np.diff(values).item() / 2e-3

    fit, every = cox(**options).fit(criterion, fixed={"lambda": 9})._fit, np.ones((1, 5), bool)
    found = fit.influence(fit.sample.block(""), 9.0 * every[0], every)[:, 0]
    # One row's weight rises and another's falls, so that the rows still count as many.
    moves = 1e-3 * (np.eye(160)[[3, 8, 20]] - np.eye(160)[0])
    expected = [(slope(1 + h) - slope(1 - h)) / 2e-3 for h in moves]
    assert_allclose(found[[3, 8, 20]] - found[0], expected, 2e-3, 1e-4)


def test_whole_weights_count_rows_under_breslows_ties():
    weights = 1 + DATA["family"] % 3
    options = {"ties": "breslow", "standardize": False, **WHOLE}
    weighted = cox(weights=weights, **options).fit()
    repeated = cox(data=DATA.loc[DATA.index.repeat(weights)], **options).fit()
    assert_allclose(weighted.params, repeated.params, 1e-6)
    assert_allclose(*(x.predict_survival(DATA[:4], [3, 8]) for x in (weighted, repeated)), 1e-6)


@pytest.mark.parametrize("criterion, price", [("aic", 2), ("bic", np.log(DATA["event"].sum()))])
def test_the_information_criteria_are_least_at_the_tuning_and_count_events(criterion, price):
    found = cox().fit(criterion)
    assert getattr(found, criterion) == pytest.approx(-2 * found.llf + price * found.edf)
    for penalty in found.tuning_params["lambda"] * np.array([0.9, 1.1]):
        assert getattr(cox().fit(fixed={"lambda": penalty}), criterion) > getattr(found, criterion)


def test_cv_is_the_partial_likelihood_within_each_fold():
    folds, values = KFold(4), {}
    for penalty in (2.0, 30.0):
        total = 0.0
        for train, test in folds.split(X):
            slopes = cox(data=DATA.iloc[train]).fit(fixed={"lambda": penalty * 119 / 159}).params
            rows = DATA.iloc[test]
            total += PHReg(rows["time"], X[test], rows["event"], ties="efron").loglike(slopes.array)
        values[-2 * total / 160] = cox().fit(cv_folds=folds, fixed={"lambda": penalty})
    found = [x.criterion_value for x in values.values()]
    assert np.diff(found) == pytest.approx(np.diff(list(values)), 1e-6)


def test_few_events_are_tested_by_firths_estimate():
    rows, Z = DATA[:45], standardized(X[:45])
    theirs = PHReg(rows["time"], Z, rows["event"], ties="efron")

    def penalised(slopes):
        return -theirs.loglike(slopes) - np.linalg.slogdet(-theirs.hessian(slopes))[1] / 2

    found = CoxWOCR(rows["time"], Z, status=rows["event"]).fit()
    expected = minimize(penalised, np.zeros(5), method="BFGS").x
    assert_allclose(found.params_debiased, expected, atol=1e-4)
    excess = found.cov_params() + np.linalg.inv(theirs.hessian(expected))
    assert -1e-4 < np.linalg.eigvalsh(excess)[0] < 1e-4 < np.linalg.eigvalsh(excess)[-1]
    assert "Firth's correction for few events, and jackknife errors" in flat(found.summary())


@pytest.mark.slow
def test_hc3_is_near_the_jackknife_and_cr2_between_it_and_the_plain_clusters():
    def jackknife(labels):
        fits = (DATA[labels != x] for x in labels.unique())
        slopes = [PHReg(x["time"], x.iloc[:, :5], x["event"]).fit().params for x in fits]
        return np.std(slopes, axis=0) * (labels.nunique() - 1) ** 0.5

    model, groups = cox(ties="breslow"), DATA["family"] % 8
    assert_allclose(model.fit(cov_type="HC3", **ML).bse, jackknife(DATA.index), 0.04)
    plain, cr2 = (model.fit(cov_type=x, cov_kwds={"groups": groups}) for x in ("cluster", "CR2"))
    assert np.all((plain.bse < cr2.bse) & (cr2.bse < 1.05 * jackknife(groups)))


@pytest.mark.parametrize("n, p", [(60, 30), (40, 80)])
@pytest.mark.slow
def test_the_overall_test_keeps_its_size_with_many_predictors(n, p):
    rng, fixed = np.random.default_rng(0), {"fixed": {"lambda": 100}, "inference": "mse"}
    draws = (cox_study.simulated(rng, n, np.zeros(p)) for _ in range(60))
    assert (
        kstest([cox_study.model_of(*x).fit(**fixed).f_pvalue for x in draws], "uniform")[1] > 0.01
    )


def test_the_overall_test_is_least_squares_on_the_null_martingale_residuals():
    null = cox(**WHOLE).fit(fixed={"lambda": np.inf})
    rows = DATA.assign(resid=null.resid_martingale)
    theirs = smf.ols("resid ~ site + x1 + x2 + x3 + x4 + x5", rows).fit().f_test(np.eye(8)[3:])
    assert_allclose([null.fvalue, null.f_pvalue], [theirs.fvalue, theirs.pvalue])


def test_too_few_events_have_no_tests():
    found = cox(status=DATA["event"] * (DATA["event"].cumsum() <= 3)).fit()
    assert found.pvalues.isna().all() and found.conf_int().isna().all(axis=None)
    assert "With 3 events, the coefficients have no valid" in flat(found.summary())
    with pytest.raises(NotAvailableError, match="3 events cannot test"):
        found.test_proportional_hazards()


@pytest.mark.slow
@pytest.mark.parametrize("variant", SIX)
def test_every_variant_has_its_intervals_and_the_same_tests(variant):
    found = cox(variant=variant, **WHOLE).fit()
    low, high = found.edf_conf_int()
    assert 0 <= low <= found.edf + 1e-9 <= high + 2e-9 <= 5 + 1e-6
    assert_allclose(found.params_debiased, cox(**WHOLE).fit(**ML).params, 1e-6)
    assert "hazard ratio" in flat(found.summary())


def test_all_the_components_are_maximum_likelihood():
    found = cox(variant="PCR.d.c", **WHOLE).fit(fixed={"k": 5})
    assert_allclose(found.params, cox(**WHOLE).fit(**ML).params, 1e-6)


def test_the_working_problem_has_the_partial_likelihoods_information():
    found = cox(**WHOLE).fit()
    entry, Z = DATA["start"] + 0.5, standardized(X)
    theirs = PHReg(DATA["time"], Z, DATA["event"], entry, DATA["site"], ties="efron")
    values = np.linalg.eigvalsh(-theirs.hessian(found.params_standardized.to_numpy()))
    assert_allclose(found.components["d"] ** 2, values[::-1])


def test_a_factor_keeps_its_reference_and_named_columns_leave_the_dot():
    found = cox("time ~ . - family", entry="start", weights="w").fit()
    assert list(found.params.index) == [*DATA.columns[:5], "site[T.b]", "site[T.c]"]
    assert np.average(found.predict(), weights=DATA["w"]) == pytest.approx(0, abs=1e-12)
    shifted = cox("time ~ . - family", DATA.assign(x1=DATA["x1"] + 1e6), entry="start", weights="w")
    assert_allclose(shifted.fit().predict(), found.predict(), atol=1e-7)


def test_a_series_keeps_its_column_out_of_the_dot():
    rows = DATA[["time", "x1", "site"]].assign(code=DATA["event"] + 1)
    found = cox("time ~ .", rows, status=rows["code"] == 2, strata=rows["site"]).fit()
    expected = cox("time ~ x1", strata="site").fit()
    assert_allclose(found.predict_survival(rows.iloc[0], 3), expected.predict_survival(DATA[:1], 3))
    with pytest.raises(FormulaError, match="name the other columns as status="):
        cox("Surv(time, event) ~ x1")


@pytest.mark.slow
def test_a_curve_is_found_and_groups_and_frailties_are_tuned():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(-2, 2, 500), "z": rng.normal(size=500)})
    rows["g"], frailty = np.arange(500) % 25, rng.normal(0, 0.7, 25)
    rows["time"] = rng.exponential(np.exp(-0.5 * rows["x"] ** 2 - frailty[rows["g"]]))
    found = CoxWOCR.from_formula("time ~ s(x) + z + re(g)", rows).fit()
    curve = found.get_smooth("x")
    truth = 0.5 * (curve.index**2 - np.mean(rows["x"] ** 2))
    assert np.mean((curve["lower"] < truth) & (truth < curve["upper"])) > 0.85
    assert np.corrcoef(found.get_random_effects("g")["effect"], frailty)[0, 1] > 0.8
    assert list(found.test_proportional_hazards().index) == ["x", "z", "global"]
    grouped = cox(penalty_groups={"real": ["x1", "x2", "x5"]}).fit().penalty_table()
    assert grouped.loc["real", "lambda"] < grouped.loc["other", "lambda"]


@pytest.mark.slow
def test_a_curves_band_does_not_depend_on_another_predictors_origin():
    fits = (cox("time ~ s(x1, k=4) + x2", DATA.assign(x2=DATA["x2"] + x)).fit() for x in (0, 50))
    assert_allclose(*(x.get_smooth("x1") for x in fits), atol=1e-4)


def test_a_frailty_is_mgcvs():
    rows = DATA.assign(band=np.floor(DATA["x1"]))
    found = cox("time ~ x2 + re(band)", rows, ties="breslow", unpenalized=["x2"]).fit()
    values = [found.tuning_params.iloc[0], found.params["x2"], found.bse["x2"]]
    assert_allclose(values, reference("r_cox")["frailty"], 1e-3)


def test_a_hazard_ratio_that_changes_with_time_is_found():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"arm": np.arange(300) % 2, "z": rng.normal(size=300)})
    rows["time"] = rng.weibull(1 + rows["arm"])
    table = CoxWOCR.from_formula("time ~ .", rows).fit().test_proportional_hazards()
    assert list(table["pvalue"] < 0.001) == [True, False, True]
    with pytest.warns(WOCRWarning, match="under 5 events for each predictor"):
        table = cox(data=DATA[:30]).fit().test_proportional_hazards()
    assert list(table["pvalue"].isna()) == [False] * 5 + [True]


def test_survival_is_one_at_first_and_unknown_after_the_follow_up():
    found, new = cox(strata="site").fit(), DATA[:3].assign(site=["a", None, "a"])
    with pytest.warns(WOCRWarning, match="follow-up ends at"):
        table = found.predict_survival(new, [0, 5, 1e4])
    assert table.notna().to_numpy().tolist() == [[True, True, False], [False] * 3, [1, 1, 0]]
    assert table.loc[0, 0] == 1 and table.loc[0, 5] < 1
    assert_allclose(found.predict_survival(X[:1], 5, strata="a"), table.loc[[0], [5]])
    assert_allclose(found.predict_survival(times=[5]), found.predict_survival(DATA, [5]))
    with pytest.raises(DataError, match="stratum 'd' was never seen"):
        found.predict_survival(new.assign(site="d"), [5])
    with pytest.raises(DataError, match="lack the column 'site'"):
        found.predict_survival(new.drop(columns="site"), [5])
    with pytest.raises(OptionError, match="times must be numbers"):
        found.predict_survival(new, [-1])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"event": 0}, "There are no events"),
        ({"event": DATA["event"] + 1}, r"R's coding, where 2 is the event"),
        ({"event": DATA["family"] % 3}, "but has 0, 1, 2"),
        ({"event": np.where(DATA["event"], "dead", "alive")}, "status must be numeric"),
        ({"time": DATA["time"] - 2}, "time is negative"),
        ({"time": pd.to_timedelta(DATA["time"], "D")}, "duration as a number"),
        ({"start": DATA["time"]}, "entry is not before the time"),
        ({"time": DATA["time"].mask(DATA.index == 4)}, "missing values .* 'time'"),
        ({"event": DATA["event"].mask(DATA.index == 4)}, "missing values .* 'event'"),
        ({"site": np.arange(160)}, "No event can be compared"),
    ],
)
def test_a_bad_outcome_is_refused(change, message):
    with pytest.raises(DataError, match=message):
        cox(data=DATA.assign(**change), missing="raise", **WHOLE).fit()


@pytest.mark.parametrize(
    "options",
    [{"criterion": "gcv"}, {"criterion": "loo"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 1}}],
)
def test_what_needs_a_loss_by_row_is_refused(options):
    with pytest.raises((OptionError, NotAvailableError), match="Use"):
        cox().fit(**options)


def test_a_covariate_that_separates_the_events_is_named():
    rows = DATA.assign(cured=(DATA["event"] == 0) & (DATA["family"] < 12)).astype({"cured": int})
    found = cox(f"{FORMULA} + cured", rows).fit()
    assert "separated by 'cured'" in found.notes[0]
    assert found.conf_int().loc["cured", 1] < 0 and found.pvalues.notna().all()
    with pytest.warns(ConvergenceWarning, match="separated by 'cured'"):
        found = found.model.fit(**ML)
    assert found.bse.isna().all() and "'cured'" in flat(found.summary())
    with pytest.raises(DataError, match="separated by 'cured'"):
        cox(f"{FORMULA} + cured", rows, unpenalized=["x1", "cured"]).fit()


def test_a_predictor_that_the_strata_absorb_gets_no_effect():
    found = cox(f"{FORMULA} + site", strata="site").fit()
    assert_allclose(found.pvalues[:5], cox(strata="site").fit().pvalues)
    assert not found.params[5:].any() and found.pvalues[5:].isna().all()
    assert "No effect is estimated for 'site[T.b]', 'site[T.c]'" in flat(found.summary())


def test_validation_retunes_and_compares_rows_within_their_fold():
    folds, eta, fold = KFold(4), np.zeros(160), np.arange(160) // 40
    for train, test in folds.split(X):
        eta[test] = cox(data=DATA.iloc[train], **WHOLE).fit().predict(DATA.iloc[test])
    results = cox(**WHOLE).fit()
    found = results.validate(cv_folds=folds)
    assert_allclose(found.predictions["predicted"], eta, atol=1e-6)
    rows = DATA.assign(eta=eta, site=DATA["site"] + fold.astype(str))
    expected = cox("time ~ eta", rows, **WHOLE).fit(**ML)
    assert_allclose(
        found.metrics["validated"], [expected.concordance, expected.params["eta"]], 1e-5
    )
    assert_allclose(
        found.metrics.loc["concordance", ["apparent", "null"]], [results.concordance, 0.5]
    )
    new = results.validate(DATA.assign(event=DATA["event"].mask(DATA.index == 0)))
    assert new.metrics.loc["concordance", "validated"] == pytest.approx(results.concordance, 0.02)
    assert "Left out 1 new row" in flat(new.summary())
    single = cox().fit(fixed={"lambda": 5}).validate(cv_folds=[(np.arange(9, 160), [0])])
    assert single.metrics["validated"].isna().all() and "fewer folds" in flat(single.summary())


@pytest.mark.slow
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_reports_the_same(remove_data):
    results = cox(weights="w", **WHOLE).fit(cov_type="cluster", cov_kwds={"groups": "family"})
    results.save(file := io.BytesIO(), remove_data=remove_data)
    loaded = CoxWOCRResults.load(io.BytesIO(file.getvalue()))
    assert (str(loaded.summary()), loaded.methods()) == (str(results.summary()), results.methods())
    for read in (
        lambda x: x.predict_survival(DATA, [3, 9]),
        lambda x: x.get_prediction(DATA).summary_frame(),
        lambda x: x.tuning_conf_int(0.2),
        lambda x: x.validate(DATA).metrics["validated"],
    ):
        assert_allclose(read(loaded), read(results))
    if not remove_data:
        assert_allclose(loaded.model.fit().tuning_bse, results.model.fit().tuning_bse)


@pytest.mark.slow
def test_it_is_compared_tabulated_described_and_drawn():
    results = cox(**WHOLE).fit()
    table = compare(FORMULA, DATA, SIX[:1], status="event", cv=4, test=DATA, **WHOLE)
    assert_allclose(table["test_deviance"], table["deviance"] / 160)
    assert table["among_best"]["RR.d.lambda"] and table["cv_diff"].idxmax() == "null"
    theirs = PHReg.from_formula(FORMULA, DATA, status=DATA["event"], ties="efron").fit()
    text = summary_col([cox().fit(), theirs], exponentiate=True).as_csv()
    assert (
        next(x for x in text.splitlines() if x.startswith("x1")).split(",")[1:]
        == [f"{np.exp(np.asarray(theirs.params)[0]):.3g}"] * 2
    )
    events = f"{DATA['event'].sum()} events, 3 strata, late entry, Efron's"
    assert events in results.methods() and "Cox, D. R." in results.methods()
    (line,) = results.plot_survival(DATA[:1]).axes[0].lines
    assert_allclose(line.get_ydata()[1:], results.predict_survival(DATA[:1]).iloc[0])
    assert len(results.plot_survival().axes[0].lines) == 3
    assert len(results.validate(cv_folds=3).plot().axes[0].lines) == 3
    assert len(results.plot_diagnostics().axes) == 2
    plt.close("all")


@pytest.mark.slow
def test_the_intervals_cover():
    rng, beta = np.random.default_rng(0), np.array([0.6, -0.4, 0.3, 0, 0, 0.2])

    def draw():
        return cox_study.simulated(rng, 120, beta)

    cover, error, _ = cox_study.tuning_cover(draw, 40)
    assert cover >= 0.85 and 0.6 < error < 1.6
    assert 0.92 < cox_study.coefficient_cover(draw, beta, 60)[0].mean() < 0.985
