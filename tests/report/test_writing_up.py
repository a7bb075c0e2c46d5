"""compare's paired errors, the table of shrunk estimates, and the methods paragraph."""

import re

import comparison_study
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_predict

from tests.support import as_frame, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR, compare, datasets, plot_comparison, summary_col
from wocrstats.exceptions import WOCRError

matplotlib.use("Agg")
DATA = as_frame(*simulate(90, 5)).assign(w=1.0 + np.arange(90) % 3)
X, Y = DATA.drop(columns=["y", "w"]), DATA["y"]
BINARY, LOGIT = DATA.assign(y=1 * (Y.median() < Y)), sm.families.Binomial()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def flat(text):
    return " ".join(str(text).split())


def test_the_paired_error_is_that_of_the_rows_differences():
    folds = KFold(5, shuffle=True, random_state=0)
    table = compare("y ~ . - w", DATA, "RR.d.lambda", cv=folds)
    losses = pd.DataFrame(index=Y.index, columns=table.index, dtype=float)
    for train, test in folds.split(X):
        fits = WOCR(Y[train], X.iloc[train]).fit(), LinearRegression().fit(X.iloc[train], Y[train])
        means = [*(fit.predict(X.iloc[test]) for fit in fits), Y[train].mean()]
        losses.iloc[test] = np.column_stack([(Y[test] - mean) ** 2 for mean in means])
    excess = losses.sub(losses[losses.mean().idxmin()], axis=0)
    assert_allclose(table["cv_diff"], excess.mean(), atol=1e-9)
    assert_allclose(table["cv_diff_se"], excess.sem() * (1 + 5 / 4) ** 0.5, atol=1e-9)
    assert table["among_best"].tolist() == [True, True, False]
    interval = table.loc["RR.d.lambda", ["edf_lower", "edf_upper"]].astype(float)
    assert_allclose(interval, WOCR(Y, X).fit().edf_conf_int())


def test_repeats_average_the_folds_of_successive_seeds():
    def errors(**options):
        return compare("y ~ .", DATA, "PCR.d.c", cv=3, **options)["cv_mse"]

    assert_allclose(errors(repeats=2), (errors(seed=0) + errors(seed=1)) / 2)


@pytest.mark.parametrize("family", [None, LOGIT])
def test_the_test_error_is_statsmodels_under_weights_and_offsets(family):
    data, options = (DATA, {}) if family is None else (BINARY, {"family": family, "offset": "x5"})
    old, new = data[:70], data[70:]
    table = compare("y ~ x1 + x2", old, "RR.d.lambda", test=new, weights="w", **options)
    offsets = [None, None] if family is None else [old["x5"], new["x5"]]
    peer = smf.glm("y ~ x1 + x2", old, family=family, var_weights=old["w"], offset=offsets[0]).fit()
    deviance = peer.family.deviance(new["y"], peer.predict(new, offset=offsets[1]), new["w"])
    assert_allclose(table.iloc[1, -2], deviance / 20, 1e-6)
    assert plot_comparison(table).axes[0].get_xlabel() == "effective DF"


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["noise", "series, signal"])
def test_the_truly_best_is_in_the_set(cell):
    found = comparison_study.run_cell(cell, 30, ["RR.d.lambda", "PCR.gamma.c"])
    assert found["is in the set"] >= 0.9
    assert (found["null is in it"] < 0.5) == ("signal" in cell)


def test_the_comparisons_plot_has_a_dot_and_two_bars_for_a_variant():
    table = compare("y ~ .", DATA, "RR.d.lambda", cv=3)
    dot, across, up = plot_comparison(table).axes[0].lines[:3]
    row = table.iloc[0]
    assert_allclose(dot.get_xydata(), [[row["edf"], row["cv_mse"]]])
    assert_allclose(across.get_xdata(), [row["edf_lower"], row["edf_upper"]])
    assert_allclose(np.ptp(up.get_ydata()), 2 * 1.96 * row["cv_diff_se"], 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare("y ~ .", DATA, repeats=2), "Give cv="),
        (lambda: compare("y ~ .", DATA, cv=KFold(3), repeats=2), "give cv as a number"),
        (lambda: compare("y ~ .", DATA, "PCR.d.c", test=X), "lack the response"),
        (lambda: compare("y ~ .", DATA, test=3), "must be a DataFrame"),
        (lambda: compare("y + w ~ .", DATA), "one response"),
        (lambda: plot_comparison(compare("y ~ .", DATA, "PCR.d.c")), "with cv= or test="),
        (lambda: summary_col(WOCR(Y, X).fit(), estimates="shrunken"), "Did you mean 'shrunk'"),
        (lambda: summary_col(WOCR(Y, X).fit().get_margeff(), exponentiate=True), "no log ratio"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(WOCRError, match=message):
        call()


def test_shrunk_estimates_come_without_errors():
    fits = [WOCR(Y, X, name).fit() for name in ("RR.d.lambda", "PCR.gamma.c")]
    table = summary_col(fits, estimates="shrunk", stars=True, digits=9)
    rows = {row[0]: row[1:] for row in table.tables[0].body}
    assert_allclose(np.array(rows["x2"], float), [fit.params["x2"] for fit in fits], 1e-8)
    assert rows["Variant"] == ["RR.d.lambda", "PCR.gamma.c"]
    assert not re.search(r"\*|\(-?\d+\.", str(table))


def test_marginal_effects_stand_beside_statsmodels():
    ours = GLMWOCR.from_formula("y ~ x1 + x2", BINARY, family=LOGIT).fit().get_margeff()
    theirs = smf.logit("y ~ x1 + x2", BINARY).fit(disp=0).get_margeff()
    rows = summary_col([ours, theirs]).tables[0].body
    assert rows[0] == ["", "y", "y"] and rows[1][0] == "x1" and ["Observations", "90", "90"] in rows
    assert all(row[1] == row[2] for row in rows)


def test_the_summary_says_whether_shrinking_helped():
    def shares(results):
        return [
            float(x) for x in re.findall(r"(\d\.\d+) of (?:least|the)", flat(results.summary()))
        ]

    results = WOCR(Y, X).fit("loo")
    unshrunk = np.mean((Y - cross_val_predict(LinearRegression(), X, Y, cv=LeaveOneOut())) ** 2)
    assert_allclose(
        shares(results), results.criterion_value / np.array([unshrunk, Y.var() * 90 / 89]), 5e-3
    )
    results, ends = WOCR(Y, X).fit(), [WOCR(Y, X).fit(fixed={"lambda": x}).gcv for x in (0, np.inf)]
    assert_allclose(shares(results), results.gcv / np.array(ends), 5e-3)
    assert "compare(" not in flat(results.summary())
    assert "flatter this fit. Use compare(" in flat(WOCR(Y, X, "RR.gamma.lambda").fit().summary())


def test_the_paragraph_has_the_fits_numbers_and_lists_what_it_cites():
    results = WOCR(Y, X).fit()
    text, works = results.methods().split("\n\n")
    numbers = [*results.tuning_params, *results.tuning_bse, *results.tuning_conf_int().iloc[0]]
    assert all(f"{x:.4g}" in text for x in numbers) and "90 rows" in text
    assert sorted(re.findall(r", (\d{4})\)", text)) == sorted(re.findall(r"\((\d{4})\)", works))


GAPS, LABELS = DATA.assign(x1=DATA["x1"].where(DATA.index > 2)), np.arange(90) // 6
STATEMENTS = [
    ({"data": GAPS}, {}, "87 rows, after dropping 3"),
    ({"subset": DATA.index < 80}, {}, "leaving out 10"),
    ({"weights": "w"}, {}, "weighted rows"),
    ({"standardize": False}, {}, "own units"),
    ({"fit_intercept": False}, {}, "no intercept"),
    ({"unpenalized": "x1"}, {"randomized": "x1"}, "x1 unshrunk.*x1 as randomised"),
    ({"penalty_factor": {"x1": 2}}, {}, "factors that we set"),
    ({"penalty_factor": "adaptive"}, {}, "learned from earlier"),
    ({"penalty_factor": "smooth"}, {}, "smoothed over a range"),
    ({"penalty_groups": {"a": ["x1"]}}, {}, r"each of a, other.*lambda\[a\] ="),
    ({"formula": "y ~ x1 + s(x2)"}, {}, "x2 a penalised cubic spline"),
    ({"screen": 2}, {}, "Only the 2 predictors.*no valid tests"),
    ({"variant": "PCR.gamma.c", "rotation": "varimax"}, {}, r"varimax.*BIC.*\d components \(95%"),
    ({"variant": "PLS.k"}, {"max_components": 3}, "partial least squares.*at most 3"),
    ({}, {"criterion": "reml"}, "restricted maximum likelihood"),
    ({}, {"criterion": "cv", "cv_folds": 4, "seed": 7}, r"4 folds drawn at random \(seed 7\).*Lei"),
    ({}, {"cv_groups": LABELS}, "kept groups whole"),
    ({}, {"one_se": True}, "one-standard-error rule"),
    ({}, {"fixed": {"lambda": 2}}, "fixed at 2"),
    ({}, {"bounds": {"lambda": (1, 9)}}, "between 1 and 9"),
    ({}, {"intercept_df": 0}, "charging 0 DF"),
    ({}, {"random_x": False}, "these same predictors"),
    ({}, {"inference": "fab"}, "FAB"),
    ({}, {"inference": "mixed"}, "mixed model"),
    ({}, {"inference": "mse"}, "shrunk values"),
    ({}, {"cov_type": "CR2", "cov_kwds": {"groups": LABELS}}, "CR2 over 15 clusters"),
    ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, "HAC .lags: 3"),
    (
        {"data": BINARY, "family": LOGIT, "offset": "x5"},
        {},
        "Binomial family, logit link, with an offset",
    ),
    (
        {"data": BINARY, "family": sm.families.Poisson()},
        {"scale": "X2"},
        "dispersion was estimated",
    ),
    ({"kernel": "rbf"}, {}, "rbf kernel, gamma ="),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "fit", "statement"), STATEMENTS)
def test_the_paragraph_changes_with_each_option(model, fit, statement):
    kind = GLMWOCR if "family" in model else KernelWOCR if "kernel" in model else WOCR
    results = kind.from_formula(**{"formula": "y ~ . - w", "data": DATA} | model).fit(**fit)
    assert re.search(statement, results.methods())
    assert not re.search(statement, WOCR(Y, X).fit().methods())


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["PCR.d.c", "PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c"])
def test_one_quantity_has_one_value(variant):
    results = WOCR.from_formula("compressive_strength ~ .", datasets.load_concrete(), variant).fit()
    tuning = results.summary().tables[1].body
    assert tuning[0][0] == ("EDF" if ".a." in variant else "components")
    assert not any("n/a" in row or "-inf" in row for row in tuning)
    assert len(re.findall(r"\[.*\]", str(summary_col(results)))) == 1
    curve = results.plot_criterion().axes[0].lines[0].get_ydata()
    assert_allclose(curve.min(), getattr(results, results.criterion), 1e-6)
    assert all(float(row[3]) < 0.95 for row in results.summary().tables[-1].body if "(" in row[0])


def test_columns_of_zeros_and_ones_are_no_spectrum():
    rng = np.random.default_rng(0)
    bits = pd.DataFrame(np.repeat(rng.random((60, 4)) < 0.5, 8, axis=1) * 1.0).add_prefix("bit_")
    results = WOCR(bits["bit_0"] + rng.normal(size=60), bits).fit()
    assert "bit_" in str(results.summary().tables[2])
    assert not re.search("RPD|RMSEC", str(results.validate(cv_folds=3).summary()))
    meats = WOCR.from_formula("fat ~ . - water - protein", datasets.load_meats()).fit("gcv")
    assert re.search("RPD.*RMSEC", flat(meats.validate(cv_folds=3).summary()))


def test_no_note_is_about_the_dummies_of_fixed_effects():
    results = WOCR.from_formula(
        "y ~ x1 + x2 + C(g)", DATA.assign(g=LABELS), unpenalized="C(g)"
    ).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert results.bse.isna().any() and not any("[T." in note for note in results.notes)


@pytest.mark.slow
def test_a_smooths_frame_is_its_plot():
    results = GLMWOCR.from_formula("y ~ s(x1)", BINARY, family=LOGIT).fit()
    curve, ratios = results.get_smooth("x1"), results.get_smooth("s(x1)", exponentiate=True)
    predicted = results.predict(curve.reset_index(), which="linear")
    assert_allclose(np.diff(curve["effect"]), np.diff(predicted), atol=1e-9)
    assert_allclose(ratios, np.exp(curve))
    ax = results.plot_smooth(exponentiate=True).axes[0]
    assert ax.get_yscale() == "log" and "odds ratio" in ax.get_ylabel()
    assert_allclose(ax.lines[0].get_ydata(), ratios["effect"])
