"""From a fit to a paper's tables, against statsmodels' own results and brute force."""

import pickle
import shutil
import subprocess
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from patsy import dmatrix
from statsmodels.iolib import summary2
from statsmodels.stats.multitest import multipletests

from tests.support import TRIALS, as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, datasets, summary_col
from wocrstats._inference.covariance import Covariance
from wocrstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    NotAvailableError,
    OptionError,
    WOCRError,
)

RNG = np.random.default_rng(0)
DATA = as_frame(*simulate(240, 3)).assign(
    g=RNG.choice(list("abc"), 240),
    treated=RNG.integers(2, size=240),
    state=np.arange(240) % 24,
    w=RNG.uniform(0.5, 2, 240),
)
DATA["event"] = 1 * (DATA["y"] + 2 * DATA["treated"] + 3 * RNG.normal(size=240) > 4)
DATA["visits"] = RNG.poisson(np.exp(0.2 * DATA["x1"] + DATA["treated"] / 2) * DATA["w"])
BINOMIAL, PLAIN = sm.families.Binomial(), "x1 + x2 + x3 + treated"
WIDE = WOCR(*simulate(30, 60)).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Debiased(WOCR):
    def fit(self, **options):
        return super().fit(**options).debiased


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PLS.k"])
def test_debiased_is_least_squares_to_statsmodels_tools(variant):
    formulas = ["y ~ x1", f"y ~ {PLAIN}"]
    ours = [WOCR.from_formula(x, DATA, variant, weights="w").fit().debiased for x in formulas]
    theirs = [smf.wls(x, DATA, weights=DATA["w"]).fit() for x in formulas]
    assert str(summary2.summary_col(ours, stars=True)) == str(
        summary2.summary_col(theirs, stars=True)
    )
    assert_allclose(sm.stats.anova_lm(*ours), sm.stats.anova_lm(*theirs), rtol=1e-7)
    for name in ("df_model", "scale", "resid", "fittedvalues"):
        assert_allclose(getattr(ours[1], name), getattr(theirs[1], name), atol=1e-8)
    with pytest.raises(NotAvailableError, match="wald_test_terms"):
        sm.stats.anova_lm(ours[1])


@pytest.mark.parametrize(
    ("plot", "arguments"),
    [
        ("plot_ccpr", [2]),
        ("plot_fit", ["x1"]),
        ("plot_regress_exog", ["x2"]),
        ("plot_partregress_grid", []),
        ("plot_leverage_resid2", []),
        ("influence_plot", []),
    ],
)
@pytest.mark.slow
def test_statsmodels_regression_plots_draw_the_tested_fit(plot, arguments):
    fits = WOCR.from_formula("y ~ x1 + x2", DATA).fit().debiased, smf.ols("y ~ x1 + x2", DATA).fit()
    ours, theirs = (
        np.vstack(
            [line.get_xydata() for ax in figure.axes for line in ax.lines]
            + [dots.get_offsets() for ax in figure.axes for dots in ax.collections]
        )
        for figure in (getattr(sm.graphics, plot)(x, *arguments) for x in fits)
    )
    assert_allclose(ours, theirs, atol=1e-7)


def test_a_plot_reads_a_position_though_the_names_are_numbers():
    y, X = simulate(100, 3)
    results = WOCR(y, pd.DataFrame(X)).fit()
    x, line = sm.graphics.plot_ccpr(results, 1).axes[0].lines[1].get_data()
    assert_allclose(np.polyfit(x, line, 1)[0], results.params_debiased.iloc[1])


def test_multiple_imputation_pools_the_tested_estimates():
    data = DATA[["y", "x1", "x2"]].assign(x2=DATA["x2"].mask(DATA.index % 9 == 0))
    formula, few = "y ~ x1 + x2", {"fixed": {"lambda": 500}}
    imputer = sm.MICEData(data)
    pooled = sm.MICE(formula, WOCR, imputer, n_skip=0, fit_kwds=few).fit(1, 4)
    each = [sm.OLS(x.model.endog, x.model.exog).fit() for x in pooled.model.results_list]
    assert_allclose(pooled.params, np.mean([x.params for x in each], axis=0))
    variance = np.mean([x.bse**2 for x in each], 0) + 1.25 * np.var(
        [x.params for x in each], 0, ddof=1
    )
    assert_allclose(pooled.bse**2, variance)
    assert "x2" in str(pooled.summary())
    options = {"formula": formula, "fit_kwds": lambda _: few, "burn": 2, "skip": 1}
    options["model_args_fn"] = lambda filled: [filled]
    pooled = sm.MI(sm.BayesGaussMI(data.copy()), Debiased, **options).fit(lambda x: x.params)
    assert_allclose(pooled.params, np.mean(pooled.results, axis=0))
    assert_allclose(pooled.params, smf.ols(formula, DATA).fit().params, atol=2 * pooled.bse.max())


def test_debiased_says_what_does_not_exist():
    assert_allclose(summary2.summary_params(WIDE.debiased).iloc[:, 0], WIDE.params_debiased)
    logistic = GLMWOCR.from_formula(f"event ~ {PLAIN}", DATA, family=BINOMIAL).fit()
    assert_allclose(
        logistic.debiased.params, smf.logit(f"event ~ {PLAIN}", DATA).fit(disp=0).params, 1e-5
    )
    for results in (WIDE, logistic):
        with pytest.raises(NotAvailableError, match="f_test"):
            sm.stats.anova_lm(results.debiased, results.debiased)
    with pytest.raises(NotAvailableError, match="no debiased"):
        _ = WIDE.model.fit(inference="mse").debiased


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("kind", ["logit", "poisson"])
@pytest.mark.slow
def test_marginal_effects_are_statsmodels(kind, at, dummy):
    response, family = ("event", BINOMIAL) if kind == "logit" else ("visits", sm.families.Poisson())
    formula = f"{response} ~ {PLAIN}"
    ours = GLMWOCR.from_formula(formula, DATA, family=family).fit().get_margeff(at, dummy=dummy)
    fitted = getattr(smf, kind)(formula, DATA).fit(disp=0)
    is_offered = not dummy or at in ("overall", "mean")
    theirs = fitted.get_margeff(at, dummy=dummy and is_offered).summary_frame()
    count = 4 if is_offered else 3
    assert_allclose(ours.summary_frame()[:count], theirs[:count], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
@pytest.mark.slow
def test_marginal_effects_follow_a_variable_through_its_terms(family):
    formula = "visits ~ x1 * C(g, Treatment('b')) + cr(x2, df=3, constraints='center') + I(x1**2)"
    if family is None:
        results, theirs = WOCR.from_formula(formula, DATA).fit(), smf.ols(formula, DATA).fit()
    else:
        results = GLMWOCR.from_formula(formula, DATA, family=family, exposure="w").fit()
        theirs = smf.poisson(formula, DATA, exposure=DATA["w"]).fit(disp=0)

    design = dmatrix(formula.split("~")[1], DATA).design_info

    def effects(params, data):
        def mean(**values):
            eta = np.asarray(dmatrix(design, data.assign(**values))) @ params
            return np.mean(eta if family is None else np.exp(eta) * data["w"])

        x1, x2 = (
            (mean(**{x: data[x] + 1e-4}) - mean(**{x: data[x] - 1e-4})) / 2e-4 for x in ("x1", "x2")
        )
        return np.array([x1, mean(g="a") - mean(g="b"), mean(g="c") - mean(g="b"), x2])

    params, found = theirs.params.to_numpy(), results.get_margeff()
    assert list(found.margeff.index) == ["x1", "g[T.a]", "g[T.c]", "x2"]
    assert_allclose(found.margeff, effects(params, DATA), rtol=1e-4)
    steps = 1e-5 * np.eye(len(params))
    gradient = (
        np.array([effects(params + x, DATA) - effects(params - x, DATA) for x in steps]) / 2e-5
    )
    assert_allclose(found.margeff_se**2, np.diag(gradient.T @ theirs.cov_params() @ gradient), 2e-3)
    held = results.get_margeff(atexog={"g": "c"}, terms="x1").margeff
    assert_allclose(held, effects(params, DATA.assign(g="c"))[0], rtol=1e-4)
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.get_margeff(data=DATA).summary()) == str(found.summary())
    with pytest.raises(NotAvailableError, match="data="):
        loaded.get_margeff()


def test_marginal_effects_that_do_not_exist():
    data = DATA.assign(twin=DATA["x2"])
    results = WOCR.from_formula("y ~ I(x1 > 0) + x2 + twin + s(x3) + bs(w, df=4)", data).fit()
    found = results.get_margeff()
    assert found.margeff.isna().tolist() == [True, True, True, False, False] and "n/a" in str(found)
    data["day"] = pd.date_range("2020", periods=240)
    results = WOCR.from_formula("y ~ I(2 * (g == 'a')) + center(day)", data).fit()
    expected = [-2 * results.params_debiased.iloc[1]] * 2 + [np.nan]
    assert_allclose(results.get_margeff().margeff, expected)
    assert_allclose(WIDE.get_margeff().conf_int(), WIDE.conf_int()[1:])
    y, X = simulate(30, 60)
    with pytest.raises(NotAvailableError, match="one fit"):
        GLMWOCR(y > 3, X, family=BINOMIAL).fit().get_margeff()


@pytest.mark.parametrize("method", ["holm", "fdr_bh"])
@pytest.mark.slow
def test_the_adjustment_skips_the_intercept_and_what_has_no_test(method):
    data = DATA.assign(twin=DATA["x3"])
    results = WOCR.from_formula(f"y ~ {PLAIN} + twin + g", data).fit()
    table = results.coef_table(method)
    tested = (
        smf.ols(f"y ~ {PLAIN} + g", data).fit().pvalues[["x1", "x2", "treated", "g[T.b]", "g[T.c]"]]
    )
    assert_allclose(table["adjusted"].dropna(), multipletests(tested, method=method)[1], rtol=1e-6)
    assert list(results.coef_table(method, ["g", "x1"]).index) == ["g[T.b]", "g[T.c]", "x1"]
    with pytest.raises(WOCRError, match="adjust"):
        results.coef_table("fdr")


def panel(**fit):
    data = DATA.assign(y=DATA["y"] + 5 * np.sin(DATA["state"]), year=np.arange(240) // 24)
    formula, fixed = f"y ~ {PLAIN} + C(state) + C(year)", ["treated", "C(state)", "C(year)"]
    return WOCR.from_formula(formula, data, unpenalized=fixed).fit(**fit), smf.ols(
        formula, data
    ).fit(**fit)


def test_a_large_factor_is_one_line_and_the_treatment_stays():
    results, theirs = panel()
    pvalue = theirs.wald_test_terms(scalar=True).table.loc["C(state)", "pvalue"]
    text = flat(results.summary(max_rows=1))
    assert "treated" in text and "[T." not in text and f"C(state) 23 {pvalue:.3f}" in text
    assert flat(results.summary(terms=["state"])).count("[T.") == 23
    labels = [x.get_text() for x in results.plot_coefficients().axes[0].get_yticklabels()]
    assert labels[0] == "treated" and not any("state" in x for x in labels)
    assert "treated" in results.plot_path().axes[0].get_legend().get_texts()[0].get_text()
    assert len(results.plot_coefficients(terms=["x1", "treated"]).axes[0].get_yticks()) == 2
    with pytest.raises(WOCRError, match="treated"):
        results.summary(terms=["treatd"])


def test_a_papers_table_has_the_tested_estimates_and_names_the_rest():
    results, theirs = panel(cov_type="cluster", cov_kwds={"groups": DATA["state"]})
    table = summary_col(
        [results, theirs], ["treated", "x1"], labels={"C(state)": "state"}, digits=4
    )
    rows = {row[0]: (row[1:], below[1:]) for row, below in pairwise([*table.tables[0].body, [""]])}
    assert rows["x1"] == ([f"{theirs.params['x1']:#.4g}"] * 2, [f"({theirs.bse['x1']:#.4g})"] * 2)
    assert (
        rows["Fixed effects: state"][0] == ["yes"] * 2
        and rows["Other coefficients"][0] == ["2"] * 2
    )
    low, high = results.edf_conf_int()
    assert rows["Effective DF"][1] == [f"[{low:#.4g}, {high:#.4g}]", ""] and "lambda" in rows
    assert rows["Covariance"][0] == ["cluster, 24"] * 2
    assert "C(year)[T.3]" in str(summary_col(results)) and "C(state)[T.3]" not in str(
        summary_col(results)
    )
    for wrong in ({"terms": ["x9"]}, {"model_names": ["a", "b"]}, {"exponentiate": True}):
        with pytest.raises(WOCRError):
            summary_col([results], **wrong)


def test_odds_ratios_in_the_summary_the_table_and_the_plot():
    results = GLMWOCR.from_formula(f"event ~ {PLAIN}", DATA, family=BINOMIAL).fit()
    ratio, text = (
        np.exp(results.params_debiased["treated"]),
        flat(results.summary(exponentiate=True)),
    )
    assert f"No. Events: {DATA['event'].sum()}" in text and "debiased odds ratio" in text
    assert f"treated {ratio:.3g}" in flat(summary_col(results, exponentiate=True))
    ax = results.plot_coefficients(terms="treated", exponentiate=True).axes[0]
    assert ax.get_xscale() == "log" and ax.get_title("right") == "event: ridge"
    assert_allclose(ax.lines[-1].get_xdata(), ratio)


@pytest.mark.slow
def test_a_spectrums_summary_and_plots():
    meats = datasets.load_meats()
    results = WOCR.from_formula("fat ~ . - water - protein", meats[:150], "PLS.k").fit(
        "cv", fixed={"k": 5}
    )
    text = flat(results.summary())
    assert "debiased" not in text and f"CV RMSE: {results.criterion_value**0.5:.4g}" in text
    assert_allclose(results.plot_vip().axes[0].lines[0].get_ydata(), results.vip)
    scores = results.get_latent().scores.iloc[:, 1]
    shares = meats[:150].corrwith(scores) ** 2
    label = results.plot_scores().axes[0].get_ylabel()
    assert f"{shares.iloc[:100].mean():.1%} of" in label and f"{shares['fat']:.1%} of" in label
    new = pd.concat([meats[150:], meats[-1:].assign(x_050=9.0).iloc[[0] * 4]], ignore_index=True)
    ax = results.plot_outliers(new).axes[0]
    assert [len(x.get_offsets()) for x in ax.collections] == [150, 69]
    assert sum(int(x.get_text()) >= 65 for x in ax.texts) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_and_a_long_table_breaks_across_pages(tmp_path):
    y, X = simulate(200, 70)
    names = [rf"$a_{j}$ & 5% \end{{x}} #~^ [λ] ≥ é" for j in range(70)]
    results = WOCR(y, pd.DataFrame(X, columns=names)).fit()
    tables = [summary_col([results] * 2, stars=True, model_names=["[a]", "b_1"], title="100%")]
    tables += [results.summary(max_rows=None), results.get_margeff().summary()]
    body = "\n".join(table.as_latex() for table in tables)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    log = subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, capture_output=True)
    assert log.returncode == 0, log.stdout[-600:]
    assert (
        b"Overfull \\vbox" not in log.stdout and tables[0].as_latex().count("begin{tabular}") >= 4
    )


def test_the_effect_on_the_treated():
    results = WOCR.from_formula("y ~ treated * x1 + x2", DATA).fit()
    rows, b = DATA[DATA["treated"] == 1], results.params_debiased
    for dummy in (False, True):
        found = results.get_margeff(terms="treated", data=rows, dummy=dummy).margeff
        assert_allclose(found, b["treated"] + b["treated:x1"] * rows["x1"].mean())
    assert_allclose(
        results.plot_coefficients(terms="treated").axes[0].lines[-1].get_xdata(), b["treated"]
    )


@pytest.mark.slow
def test_a_table_takes_pooled_results_and_marks_a_smooths_line():
    data = DATA[["event", "x1", "x2"]].assign(x2=DATA["x2"].mask(DATA.index % 9 == 0))
    mice = sm.MICE("event ~ x1 + x2", GLMWOCR, sm.MICEData(data), 0, init_kwds={"family": BINOMIAL})
    pooled, cox = mice.fit(1, 3), sm.PHReg.from_formula("w ~ x1", DATA, status="event").fit()
    curved = GLMWOCR.from_formula("event ~ s(x1, k=4) + g + I(x2/10)", DATA, family=BINOMIAL).fit()
    options = {"labels": {"g": "Group"}, "extra": {"Score": [0.12345, "none", 3]}}
    text = flat(
        summary_col([pooled, cox, curved], ["x1", "g", "I(x2/10)"], exponentiate=True, **options)
    )
    assert f"x1 {np.exp(pooled.params[1]):#.3g} {np.exp(cox.params[0]):#.3g}" in text
    assert all(
        x in text for x in ("x1: its line alone", "Group: b", "Score 0.123 none 3", "3 imputations")
    )
    assert f"{curved.wald_test_terms().table.loc['s(x1)', 'pvalue']:.3f} " in flat(curved.summary())


def test_a_share_of_one_has_no_interval_of_no_width():
    results = WOCR.from_formula(f"y ~ {PLAIN}", DATA).fit()
    near = DATA.loc[results.resid.abs().nsmallest(10).index]
    coverage = results.validate(near).metrics.loc["coverage"]
    assert coverage["validated"] == 1 and coverage[["lower", "upper"]].isna().all()


def test_a_label_is_found_by_any_spelling_that_terms_accepts():
    data = DATA.rename(columns={"x1": "dose in mg"})
    results = WOCR.from_formula("y ~ Q('dose in mg') + I(x2 / 10) + C(g)", data).fit()
    labels = {"dose in mg": "Dose", "I(x2/10)": "Tens", "g": "Group"}
    text = str(summary_col(results, terms=list(labels), labels=labels))
    assert all(label in text for label in ("Dose", "Tens", "Group: b"))


def test_a_smooths_slope_is_drawn_as_its_line_alone():
    results = WOCR.from_formula("y ~ s(x1) + x2", DATA).fit()
    figure = results.plot_coefficients(terms=["x1", "x2"])
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    plt.close(figure)
    assert sorted(labels) == ["x1: its line alone", "x2"]


def test_a_reference_level_without_events_is_named():
    data = DATA.assign(event=DATA["event"] * (DATA["g"] != "a"))
    results = GLMWOCR.from_formula("event ~ x1 + g", data, family=BINOMIAL).fit()
    assert "The reference level, g[a], may be the cause" in flat(results.summary())


def test_a_robust_overall_test_says_that_it_tests_the_unpenalised_too():
    data = DATA.assign(y=10 * DATA["treated"] + np.random.default_rng(1).normal(size=240))
    results = WOCR.from_formula("y ~ " + PLAIN, data, unpenalized=["treated"]).fit(cov_type="HC3")
    assert results.f_pvalue < 1e-6
    assert "every predictor, shrunk or not" in flat(results.summary())


def cells_of(table):
    return {line.split(",")[0]: line.split(",")[1:] for line in table.as_csv().splitlines()}


def test_a_dispersion_is_no_ratio_and_a_mixed_model_has_a_table():
    counts = smf.negativebinomial("wins ~ x1", TRIALS).fit(disp=0)
    cells = cells_of(summary_col([counts], exponentiate=True, digits=6))
    assert float(cells["alpha"][0]) == pytest.approx(counts.params["alpha"], rel=1e-5)
    assert float(cells["x1"][0]) == pytest.approx(np.exp(counts.params["x1"]), rel=1e-5)
    mixed = smf.mixedlm("y ~ x1", TRIALS.assign(y=TRIALS["y"] + TRIALS["n"]), groups="n").fit()
    cells = cells_of(summary_col([mixed], digits=6))
    assert float(cells["x1"][0]) == pytest.approx(mixed.fe_params["x1"], rel=1e-5)


def test_an_interaction_has_one_row_in_any_order():
    fits = [WOCR.from_formula(x, TRIALS).fit() for x in ("y ~ x1 * g", "y ~ g * x1")]
    fits.append(smf.ols("y ~ g * x1", TRIALS).fit())
    for terms in None, ["g:x1"]:
        cells = cells_of(summary_col(fits, terms, labels={"x1": "Dose", "g": "Arm"}))
        assert len(set(cells["Dose × Arm: b"])) == 1 and sum("×" in name for name in cells) == 2


def test_weighted_is_said_of_weights_and_not_of_trials():
    binomial = {"family": sm.families.Binomial()}
    fits = [
        GLMWOCR.from_formula("wins + n ~ x1", TRIALS, weights=x, **binomial).fit()
        for x in (None, "n")
    ]
    fits[0].remove_data()
    fits.append(
        smf.glm("wins ~ x1", TRIALS, family=sm.families.Poisson(), var_weights=TRIALS["n"]).fit()
    )
    assert cells_of(summary_col(pickle.loads(pickle.dumps(fits))))["Weighted"] == ["", "yes", "yes"]


def test_a_starred_number_stays_a_number_and_digits_have_a_limit():
    results = WOCR.from_formula("I(-n) ~ x1", TRIALS).fit()
    assert cells_of(summary_col([results], stars=True))["Intercept"][0].startswith("-")
    with pytest.raises(OptionError, match="digits is limited to 17"):
        summary_col([results], digits=10**9)


def test_a_covariance_that_exceeds_the_memory_names_the_remedy(monkeypatch):
    monkeypatch.setattr(Covariance, "matrix", lambda *_: np.empty(2**60, "u1"))
    with pytest.raises(NotAvailableError, match="does not fit in the memory.*Use bse"):
        WOCR(*simulate()).fit().cov_params("bayes")


@pytest.mark.parametrize(
    "right", ["x1 | g", "x1 + (1 | g)", "wins | n", "np.log(n) | g", "x1 | C(n)"]
)
def test_a_bar_gets_the_spelling_of_group_effects(right):
    with pytest.raises(FormulaError, match=r"add C\(g\) and pass unpenalized"):
        WOCR.from_formula(f"y ~ {right}", TRIALS)
    flags = TRIALS.assign(a=TRIALS["x1"] > 1, b=TRIALS["x2"] > 1)
    assert len(WOCR.from_formula("y ~ a | b", flags).fit().params) == 2


@pytest.mark.parametrize("unit", [" cm3", "m2", " kg/m^2"])
def test_a_unit_may_hold_a_digit(unit):
    with pytest.warns(DataWarning, match="Remove the units"):
        WOCR.from_formula("y ~ v", TRIALS.assign(v=[f"{100 + i % 12}{unit}" for i in range(120)]))
    with pytest.raises(DataError, match="Remove the symbols, units"):
        WOCR.from_formula("y ~ v", TRIALS.assign(v=[f"{100 + i % 30}{unit}" for i in range(120)]))


def test_a_number_and_a_letter_are_a_label():
    frame = TRIALS.assign(v=[f"{1 + i % 10}{'ABC'[i % 3]}" for i in range(120)])
    assert len(WOCR.from_formula("y ~ v", frame).fit().params) == 30
