"""Fit random combinations of options, and check what must hold whatever the right answer is.

python studies/combinations.py --draws 3000    the long run; needs the `test` extra
python studies/combinations.py --show 17       one draw, with a traceback if it fails
python studies/combinations.py --table         which options go together, for the manual

A new option enters as a line of CHOICES, and its effect in `Case.fit`.
"""

import argparse
import inspect
import io
import re
import warnings
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import combinations
from unittest import mock

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit
from statsmodels.genmod import families
from study_tools import run_all

from wocrstats import GLMWOCR, WOCR, CoxWOCR, WOCRResults, summary_col
from wocrstats.exceptions import WOCRError

LOG = families.links.Log
FAMILIES = {
    "logistic": families.Binomial(),
    "probit": families.Binomial(families.links.Probit()),
    "Poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.5),
    "Gamma": families.Gamma(LOG()),
    "Tweedie": families.Tweedie(var_power=1.5),
    "Gaussian": families.Gaussian(),
}
SPLITTERS = {
    "blocks": KFold(4),
    "time": TimeSeriesSplit(3),
    "shuffle": ShuffleSplit(4, test_size=0.25, random_state=0),
}
VARIANTS = "RR.gamma.lambda PCR.d.c PCR.gamma.c PCR.d.a.c PCR.gamma.a.c PLS.k PLS.a.c CR.alpha.k"
RANDOM = {"random": " + re(g)", "related": " + re(g, KINSHIP)"}
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.arange(16) - np.arange(16)[:, None]))
FORMULAS = "a formula such as `aic`"
ROBUST, FOLDS, GLM, WIDE = "a robust `cov_type`", "folds of your own", "a GLM", "wide data"
# option: (its chance of being drawn, {a line of the manual's table: the values that it stands for})
CHOICES = {
    "variant": (0.5, {f"`{name}`": [name] for name in VARIANTS.split()}),
    "criterion": (
        0.6,
        {FORMULAS: ["aic", "gcv", "bic", "aicc", "bicc", "mbic"]}
        | {f"`{name}`": [name] for name in ("ebic", "reml", "loo", "cv")},
    ),
    "folds": (0.2, {FOLDS: [*SPLITTERS, "groups"]}),
    "one_se": (0.1, {"`one_se`": [True]}),
    "penalty": (
        0.4,
        {
            "`penalty_factor`": ["given"],
            "`penalty_groups`": ["groups"],
            '`penalty_factor="adaptive"`': ["adaptive"],
            '`penalty_factor="smooth"`': ["smooth"],
            "`s()`": ["curve"],
            "`re()`": ["random", "related"],
            "": ["adaptive curve"],
        },
    ),
    "screen": (0.04, {"`screen`": [2]}),
    "cov_type": (
        0.35,
        {
            ROBUST: ["HC0", "HC1", "HC2", "HC3", "cluster", "HAC"],
            "`CR2`": ["CR2"],
            "two-way clusters": ["two-way"],
        },
    ),
    "inference": (0.3, {f'`inference="{x}"`': [x] for x in ("unshrunk", "fab", "mixed", "mse")}),
    "random_x": (0.2, {"`random_x=True`": [True], "`random_x=False`": [False]}),
    "wide": (0.3, {WIDE: [True]}),
    "responses": (0.15, {"several responses": [2]}),
    "form": (0.7, {"Dask": ["dask"], "sparse input": ["sparse"], "": ["array", "formula"] * 2}),
    "family": (0.3, {GLM: list(FAMILIES)[::-1], "Cox's model": ["Cox"] * 3}),
    "weights": (0.3, {"`weights`": ["positive", "some zero"]}),
    "unpenalized": (0.25, {"`unpenalized`": [True, "randomized"]}),
    "standardize": (0.25, {"`standardize=False`": [False]}),
    "fit_intercept": (0.2, {"`fit_intercept=False`": [False]}),
    "missing": (0.25, {"": ["drop"]}),
    "offset": (0.3, {"": [True]}),
    "scale": (0.1, {"": ["X2"]}),
    "rough": (0.3, {"": [True]}),
}
MEMBERS = [
    "wald_test_terms",
    "get_influence",
    "criterion_path",
    "validate",
    "components",
    "vif",
    "loadings",
    "tuning_sensitivity",
    "penalty_table",
    "get_latent",
    "vip",
    "plot_components",
    "plot_weights",
    "plot_criterion",
    "plot_diagnostics",
    "plot_coefficients",
    "plot_path",
    "plot_scores",
    "plot_outliers",
    "plot_smooth",
    "plot_vip",
    "coef_table",
    "get_margeff",
    "methods",
    "variance_components",
    "predict_survival",
    "plot_survival",
    "test_proportional_hazards",
]


@dataclass(frozen=True)
class Case:
    options: dict
    X: pd.DataFrame
    Y: pd.DataFrame
    rows: pd.DataFrame  # the weights, offsets and labels

    def take(self, rows):
        frames = (frame.iloc[rows].reset_index(drop=True) for frame in (self.X, self.Y, self.rows))
        return Case(self.options, *frames)

    def but(self, **options):
        return replace(self, options=self.options | options)

    @property
    def in_use(self):
        complete = pd.concat([self.X, self.Y], axis=1).notna().all(axis=1)
        return np.flatnonzero(complete & (self.rows["weights"] > 0))

    def with_labels(self):
        """Return the predictors, and the factor of any term re()."""
        return (
            self.X.assign(g=self.rows["label"]) if self.options.get("penalty") in RANDOM else self.X
        )

    def offset(self, rows=slice(None)):
        has_one = "offset" in self.options and self.options.get("family") in FAMILIES
        return {"offset": self.rows["offset"].to_numpy()[rows]} if has_one else {}

    def fit(self):
        chosen, form = self.options, self.options.get("form")
        names = ("variant", "screen", "standardize", "fit_intercept", "missing")
        model = {name: chosen[name] for name in names if name in chosen} | self.offset()
        names = ("criterion", "one_se", "cov_type", "inference", "random_x")
        fit = {name: chosen[name] for name in names if name in chosen}
        model |= {
            "given": {"penalty_factor": {"x1": 4.0, "x2": np.inf if len(self.X) % 3 else 0.2}},
            "groups": {"penalty_groups": {"first": ["x1", "x2"]}},
            "adaptive": {"penalty_factor": "adaptive"},
            "adaptive curve": {"penalty_factor": "adaptive"},
            "smooth": {"penalty_factor": "smooth"},
        }.get(chosen.get("penalty"), {})
        if "weights" in chosen:
            model["weights"] = self.rows["weights"].to_numpy()
        if "unpenalized" in chosen:
            model["unpenalized"] = ["x3"]
            fit["randomized"] = ["x3"] if chosen["unpenalized"] == "randomized" else None
        if chosen.get("family") == "Cox":  # these two options stand for strata and late entry
            model["status"] = self.rows["status"].to_numpy()
            model["strata"] = self.rows["period"].to_numpy() % 2 if "offset" in chosen else None
            model["entry"] = self.Y["y"].to_numpy() / 4 if "scale" in chosen else None
        elif "family" in chosen:
            model["family"], fit["scale"] = FAMILIES[chosen["family"]], chosen.get("scale")
        labels = self.rows["label"].to_numpy()
        keywords = {"cluster": {"groups": labels}, "HAC": {"maxlags": 3}}
        keywords["CR2"] = {"groups": labels} if "rough" not in chosen else None
        fit["cov_kwds"] = keywords.get(chosen.get("cov_type"))
        if chosen.get("cov_type") == "two-way":
            both = {"groups": self.rows[["label", "period"]].to_numpy()}
            fit |= {"cov_type": "cluster", "cov_kwds": both}
        fit["cv_folds"] = SPLITTERS.get(chosen.get("folds"), 4)
        fit["cv_groups"] = labels if chosen.get("folds") == "groups" else None
        kind = {None: WOCR, "Cox": CoxWOCR}.get(chosen.get("family"), GLMWOCR)
        if not set(model) <= set(inspect.signature(kind).parameters):
            raise WOCRError(f"{kind.__name__} lacks one of these options.")
        right = " ~ . + s(x4, k=4)" if "curve" in chosen.get("penalty", "") else " ~ ."
        right += RANDOM.get(chosen.get("penalty"), "")
        if form in ("formula", "dask") or "(" in right:
            data = pd.concat([self.with_labels(), self.Y], axis=1)
            data = dd.from_pandas(data, npartitions=3) if form == "dask" else data
            return kind.from_formula(" + ".join(self.Y) + right, data, **model).fit(**fit)
        X = {"array": self.X.to_numpy(), "sparse": sparse.csr_array(self.X)}.get(form, self.X)
        return kind(self.Y, X, **model).fit(**fit)


def _response(family, eta, rng):
    mean, n = np.exp(0.5 + np.clip(eta / 2, -3, 3)), len(eta)
    draws = {
        "logistic": rng.random(n) < expit(eta),
        "probit": rng.normal(size=n) < eta / 2,
        "Poisson": rng.poisson(mean),
        "negative binomial": rng.poisson(mean * rng.gamma(2, 0.5, n)),
        "Gamma": mean * rng.gamma(4, 0.25, n),
        "Tweedie": rng.gamma(rng.poisson(mean)),
        "Cox": np.ceil(20 * rng.exponential(1 / mean)),
    }
    return draws.get(family, 1 + eta + rng.normal(size=n)) * 1.0


def make_case(options, rng):
    n = rng.integers(16, 32) if "wide" in options else rng.integers(50, 110)
    p = rng.integers(n, n + 18) if "wide" in options else rng.integers(4, 9)
    X = rng.normal(size=(n, p)) + rng.choice([0, 0.7, 2]) * rng.normal(size=(n, 1))
    X *= rng.random((n, p)) < rng.choice([1, 1, 0.5])
    eta = X @ rng.normal(size=p)
    eta *= rng.choice([0.2, 1, 2]) / eta.std()
    X *= 10 ** rng.uniform(-1, 1, p)
    if "rough" in options:  # a dummy, a level of one row, a copy and a constant
        columns = [X[:, 0] > 0, np.arange(n) == 5, 2 * X[:, 0], np.full(n, 2.5)]
        for j in rng.choice(4 - ("curve" in options.get("penalty", "")), 2, replace=False):
            X[:, j] = columns[j]
    Y = {"y": _response(options.get("family"), eta, rng)}
    if "responses" in options:
        Y["z"] = 5 * rng.normal(size=n) + 3 * eta
    rows = {"label": rng.integers(14, size=n), "offset": 0.3 * rng.normal(size=n), "weights": 1.0}
    rows["period"], rows["status"] = np.arange(n) % 9, np.arange(n) % 4 > 0
    if "weights" in options:
        rows["weights"] = rng.uniform(0.3, 3, n) * rng.choice([1, 1, 20, 0.05])
        rows["weights"][:2] *= options["weights"] != "some zero"
    if "missing" in options:
        X[3, 1] = Y["y"][7] = np.nan
    names = [f"x{j + 1}" for j in range(p)]
    return Case(options, pd.DataFrame(X, columns=names), pd.DataFrame(Y), pd.DataFrame(rows))


def lines_of(options):
    """Return the lines of the manual's table that these options fall under."""
    lines = (CHOICES[name][1].items() for name in options)
    pairs = zip(lines, options.values(), strict=True)
    return {line for found, value in pairs for line, values in found if value in values} - {""}


def refused_pairs():
    """Return the pairs of the table's lines that are refused together, the later line first."""
    lines = [
        (k, line, x[0]) for k, (_, found) in CHOICES.items() for line, x in found.items() if line
    ]
    alone, refused = {"`ebic`": {"variant": "PCR.d.c"}}, []
    for (first, a, x), (second, b, y) in combinations(lines, 2):
        if first != second:
            options = alone.get(a, {}) | alone.get(b, {}) | {first: x, second: y}
            try:
                with _strict():
                    make_case(options, np.random.default_rng(0)).fit()
            except WOCRError:
                refused.append((b, a))
    return refused


def table(refused):
    text = "| option | is refused with |\n| --- | --- |\n"
    for line in dict.fromkeys(x for _, found in CHOICES.values() for x in found):
        others, cells = [a for b, a in refused if b == line], []
        if "`PCR.d.c`" in others:  # ebic was tried with it, and so says nothing more
            others = [x for x in others if x != "`ebic`"]
        for name, usual in (("variant", ["ridge"] * (line != "`ebic`")), ("criterion", ["`auto`"])):
            allowed = [x for x in CHOICES[name][1] if x not in others]
            if len(allowed) < len(CHOICES[name][1]) / 2:
                others = [x for x in others if x not in CHOICES[name][1]]
                cells.append(f"any {name} but {' or '.join(usual + allowed)}")
        text += f"| {line} | {'; '.join(cells + others)} |\n" * bool(cells + others)
    return text


def draw(seed, refused=()):
    """Draw options until they hold none of the `refused` pairs."""
    rng = np.random.default_rng(seed)
    while True:
        options = {}
        for name, (chance, lines) in CHOICES.items():
            values = [value for each in lines.values() for value in each]
            if rng.random() < chance:
                options[name] = values[rng.integers(len(values))]
        lines = lines_of(options)
        if "`ebic`" in lines and "variant" not in options:
            continue
        if not any(set(pair) <= lines for pair in refused):
            return make_case(options, rng), rng


def _strict():
    """Return a context in which NumPy's warnings are errors, and small sparse data stay sparse."""
    stack = ExitStack()
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    stack.enter_context(dask.config.set(scheduler="synchronous"))
    stack.enter_context(mock.patch("wocrstats._data.sparse._SMALL_CELLS", 0))
    return stack


def _first(results):
    return results[0] if hasattr(results, "items") else results


def _or_nan(statistic):
    try:
        return statistic()
    except WOCRError:
        return np.nan


def _facts(results, case, unit=1.0):
    """Return what no order or unit may change, each on a scale of about 1."""
    results, X = _first(results), case.X.iloc[case.in_use]
    size = (X**2).mean().pow(0.5).reindex(results.params.index).fillna(1.0) / unit
    found = {name: (getattr(results, name) * size).sort_index() for name in ("params", "bse")}
    return found | {
        "pvalues": results.pvalues.sort_index(),
        "overall": results.f_pvalue,
        "edf": results.edf,
        "edf interval": _or_nan(results.edf_conf_int),
    }


def check_within(case, results, rng):
    """The parts of one result agree with each other."""
    assert str(results.summary())
    results, used = _first(results), case.in_use
    assert str(results.summary())
    new, offset = case.with_labels().iloc[used], case.offset(used)
    predicted = results.predict(new, **offset)
    assert_allclose(predicted, np.asarray(results.fittedvalues), 1e-7, 1e-9, err_msg="predict")
    with suppress(WOCRError):
        assert_allclose(results.get_prediction(new, **offset).predicted_mean, predicted, 1e-7, 1e-9)
        if "family" not in case.options:
            ends = results.get_prediction(new, errors="empirical").conf_int(True, 0.2)
            assert np.all(ends[:, 0] <= ends[:, 1]), "an empirical interval"
    p, (low, high) = results.pvalues, results.conf_int().T.to_numpy()
    assert np.array_equal(p.isna(), np.isnan(low)), "a p-value without an interval"
    assert np.all(((p < 0.05) == ((low > 0) | (high < 0))) | (abs(p - 0.05) < 1e-5)), "p disagrees"
    assert not np.any((results.params_debiased < low) | (results.params_debiased > high))
    with suppress(WOCRError):
        assert_allclose(abs(np.diag(results.cov_params())) ** 0.5, results.bse, 1e-6, 1e-12)
        assert_allclose(results.t_test("x1 = 0").pvalue, p["x1"], 1e-6, err_msg="t_test")
    with suppress(WOCRError):
        low, high = results.edf_conf_int()
        assert low - 1e-6 <= results.edf <= high + 1e-6, "the EDF is outside its interval"
        (low, high), tuning = results.tuning_conf_int().T.to_numpy(), results.tuning_params
        outside = (tuning < low) | (tuning > high)
        assert not np.any(outside & ~np.isclose(tuning, low) & ~np.isclose(tuning, high))
    for name in rng.choice(MEMBERS, 3, replace=False):
        if callable(member := _or_none(lambda name: getattr(results, name, None), name)):
            _or_none(member)
    plt.close("all")


def _or_none(function, *args, **options):
    """Return None for a refusal, once any argument that it advises is known to exist."""
    try:
        return function(*args, **options)
    except WOCRError as error:
        check_remedy(error, function)
        return None


def check_remedy(error, function=None):
    """Each argument that an error advises is that of the call, a model or its fit."""
    advised = re.findall(r"(?:Pass|Use|Give|pass|use|with) (\w+)=", str(error))
    for owner in (function, WOCR.from_formula, WOCR.fit, GLMWOCR.fit, WOCRResults.get_prediction):
        known = inspect.signature(owner).parameters if owner else ()
        advised = [name for name in advised if name not in known]
    assert not advised, f"no such argument: {advised}, in {error}"


def check_effects(case, results, rng):
    """An effect is the change in the unshrunk fit's predictions, averaged over the weights."""
    results, used = _first(results), case.in_use
    new, offset = case.with_labels().iloc[used], case.offset(used)
    rows = [{}, {"data": new, **offset}]
    own, given = (_or_none(results.get_margeff, terms=["x1"], **x) for x in rows)
    if given is None or given.margeff.isna().any():
        return
    if "family" not in case.options:
        assert_allclose(given.margeff, results.params_debiased["x1"], 1e-6, err_msg="linear effect")
        return
    unshrunk = (
        _or_none(results.model.fit, fixed={"lambda": 0}) if "variant" not in case.options else None
    )
    if unshrunk is None or not np.allclose(unshrunk.params, results.params_debiased, 1e-6, 1e-9):
        return  # Firth's correction, or a fit that has no limit
    step = 1e-6 * new["x1"].std()
    up, down = (unshrunk.predict(new.assign(x1=new["x1"] + h), **offset) for h in (step, -step))
    for found, weights in (given, None), (own, case.rows["weights"].iloc[used]):
        expected = np.average(up - down, weights=weights) / (2 * step)
        assert found is None or np.isclose(found.margeff["x1"], expected, 1e-3, 1e-8), "effect"


def check_predictions(case, results, rng):
    """New rows are scored by their predictions, and an observation's interval holds its mean's."""
    results, used = _first(results), case.in_use
    new, offset, y = case.with_labels().iloc[used], case.offset(used), case.Y["y"].iloc[used]
    if (found := _or_none(results.validate, (y, new), **offset)) is not None:
        predicted = results.predict(new, **offset)
        assert_allclose(found.predictions["predicted"], predicted, err_msg="validate")
        assert_allclose(found.metrics.loc["bias", "validated"], np.mean(predicted - y), 1e-6, 1e-9)
    errors = {} if "family" in case.options else {"errors": rng.choice(["auto", "empirical"])}
    if (far := _or_none(results.get_prediction, 3 * new, **offset, **errors)) is None:
        return
    low, high = far.conf_int(alpha=0.2).T
    assert not np.any(
        (far.predicted_mean < low - 1e-9 * abs(low))
        | (far.predicted_mean > high + 1e-9 * abs(high))
    ), "mean"
    if errors and (ends := _or_none(far.conf_int, True, 0.2)) is not None:
        assert not np.any((ends[:, 0] > low) | (ends[:, 1] < high)), "an observation's interval"


def check_imputed(case, results, rng):
    """Filling the gaps keeps each row that has its response and a weight."""
    if "missing" not in case.options or rng.random() < 0.7:
        return
    if (found := _or_none(results.validate, cv_folds=3, impute="median")) is not None:
        usable = case.Y.notna().all(axis=1) & (case.rows["weights"] > 0)
        assert len(found.predictions) == usable.sum(), "the imputed rows"


def check_table(case, results, rng):
    """A table's cell is the debiased estimate."""
    if (table := _or_none(summary_col, [results := _first(results)], ["x1"], digits=9)) is not None:
        cell = next(x for x in table.as_csv().splitlines() if x.startswith("x1,")).split(",")[1]
        assert_allclose(float(cell.replace("n/a", "nan")), results.params_debiased["x1"], 1e-7)
    shrunk = summary_col([results], ["x1"], digits=9, estimates="shrunk").tables[0].body[1][1]
    assert_allclose(float(shrunk), results.params["x1"], 1e-7)


def _coded(case, reference, right):
    """Return the unshrunk results of a model with a factor, which no coding may change."""
    rows, options = case.rows.iloc[case.in_use], case.options
    frame = case.Y.iloc[case.in_use]
    levels = np.roll(np.arange(3), reference)
    frame = frame.assign(x=np.cos(rows.index**2), g=pd.Categorical(rows["period"] % 3, levels))
    model = {"weights": rows["weights"] / rows["weights"].mean(), **case.offset(case.in_use)}
    kind = GLMWOCR if "family" in options else WOCR
    model |= {"family": FAMILIES[options["family"]]} if "family" in options else {}
    results = kind.from_formula(f"y ~ {right}", frame, **model).fit(fixed={"lambda": 0})
    effect = results.get_margeff(terms=["x"]).summary_frame().iloc[0, :2]
    held_out = results.validate(cv_groups=frame["g"].astype(int)).predictions["predicted"]
    return results, np.array([*effect, *held_out, *results.fittedvalues])


def check_codings(case, results, rng):
    """Neither the reference level nor the order of a term's factors changes an unshrunk result."""
    if "wide" in case.options or case.options.get("family") == "Cox" or rng.random() < 0.7:
        return
    found = [_or_none(_coded, case, *how) for how in [(0, "g * x"), (1, "x * g")]]
    if all(found) and all(getattr(x[0], "converged", True) for x in found):
        assert_allclose(found[0][1], found[1][1], 1e-3, 1e-5, err_msg="the coding")


def check_counts(case, results, rng):
    """Grouped counts have the effects and the predictions of their rows."""
    if case.options.get("family") not in ("logistic", "probit") or "wide" in case.options:
        return
    used, family = case.in_use, FAMILIES[case.options["family"]]
    cells = pd.DataFrame(
        {
            "x": np.cos(used**2),
            "g": list("abc" * 40)[: len(used)],
            "o": case.rows["offset"].iloc[used],
        }
    )
    cells = cells.assign(yes=rng.integers(4, size=len(used)), no=rng.integers(1, 4, len(used)))
    people = [cells.loc[cells.index.repeat(cells[x])].assign(y=x == "yes") for x in ("yes", "no")]
    at, found = rng.choice(["overall", "mean", "median"]), []
    for left, rows in ("yes + no", cells), ("y", pd.concat(people, ignore_index=True)):
        fit = GLMWOCR.from_formula(f"{left} ~ x * g", rows, family=family, offset="o").fit(
            fixed={"lambda": 0}
        )
        metrics = fit.validate(rows).metrics.loc[["auc", "brier", "log_loss"], "validated"]
        found.append([*fit.get_margeff(at).summary_frame().iloc[:, :2].stack(), *metrics])
    assert_allclose(*found, 1e-4, 1e-7, err_msg="grouped counts")


def check_saved(case, results, rng):
    case.fit().save(file := io.BytesIO(), remove_data=bool(rng.integers(2)))
    loaded, results = _first(WOCRResults.load(io.BytesIO(file.getvalue()))), _first(results)
    assert str(loaded.summary()) == str(results.summary()), "the loaded summary differs"
    assert loaded.methods() == results.methods(), "the loaded paragraph differs"
    new, offset = case.with_labels().iloc[case.in_use], case.offset(case.in_use)
    assert_allclose(loaded.predict(new, **offset), results.predict(new, **offset), 1e-8, 1e-10)


def twins(case, results, rng):
    """Return other ways to give the same problem, by name, each with the response's unit."""
    chosen, (n, p) = case.options, case.X.shape
    by_name = case.but(form="dask" if chosen.get("form") == "dask" else "frame")
    found = {"column order": (replace(by_name, X=case.X.iloc[:, rng.permutation(p)]), 1)}
    if chosen.get("penalty") == "smooth":  # only the reverse is the same order
        found["column order"] = replace(by_name, X=case.X.iloc[:, ::-1]), 1
    if chosen.get("cov_type") != "HAC" and chosen.get("folds") not in SPLITTERS:
        found["row order"] = case.take(rng.permutation(n)), 1
    if "standardize" not in chosen:
        found["a column's unit"] = replace(case, X=case.X.assign(x1=case.X["x1"] * 1024)), 1
    if chosen.get("family", "Gaussian") == "Gaussian" and not case.offset():
        found["the response's unit"] = replace(case, Y=case.Y * 64), 64
    if len(case.in_use) < n and chosen.get("penalty") != "given":
        found["rows dropped by hand"] = case.take(case.in_use), 1
    if len(case.Y.columns) > 1:
        found["one response alone"] = replace(case, Y=case.Y[["y"]]), 1
    # On Dask the folds are dealt otherwise, and no rule reads single rows.
    by_rows = _first(case.but(form="frame").fit()).criterion in ("cv", "loo")
    if chosen.get("form") != "dask" or not (by_rows or chosen.get("penalty") == "adaptive"):
        found["another form"] = case.but(form="frame" if "form" in chosen else "sparse"), 1
    return found


def _is_separated(results):
    return hasattr(results, "converged") and results._fit.goodness.separated


def check_twins(case, results, rng):
    expected, found = _facts(results, case), twins(case, results, rng)
    for name in rng.permutation(list(found))[:2]:
        twin, unit = found[name]
        if _is_separated(refitted := twin.fit()) or _is_separated(results):
            continue  # it has warned that it ended wherever the iterations stopped
        for fact, values in _facts(refitted, twin, unit).items():
            tolerance = 2e-2 if fact == "edf interval" else 1e-4  # its ends are interpolated
            assert_allclose(values, expected[fact], tolerance, tolerance, err_msg=f"{name}: {fact}")


CHECKS = [check_within, check_saved, check_twins, check_effects, check_predictions, check_table]
CHECKS += [check_codings, check_counts, check_imputed]


def run_draw(seed, refused=(), raises=False):
    """Return "passed", "refused" or "failed", and the reason."""
    case, rng = draw(seed, refused)
    before = [frame.copy() for frame in (case.X, case.Y, case.rows)]
    try:
        with _strict():
            try:
                results = case.fit()
            except WOCRError as error:
                check_remedy(error)
                return "refused", str(error)
            for check in CHECKS:
                check(case, results, rng)
        assert all(map(pd.DataFrame.equals, before, (case.X, case.Y, case.rows))), "input changed"
    except Exception as error:
        if raises:
            raise
        return "failed", f"{case.options} {type(error).__name__}: {' '.join(str(error).split())}"
    return "passed", ""


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, nargs="+")
    parser.add_argument("--table", action="store_true")
    parser.add_argument("--workers", type=int)
    arguments, refused = parser.parse_args(), refused_pairs()
    if arguments.table:
        return print(table(refused))
    if arguments.show:
        return [print(run_draw(seed, refused, len(arguments.show) == 1)) for seed in arguments.show]
    seeds = range(arguments.first, arguments.first + arguments.draws)
    found = run_all(run_draw, [(seed, refused) for seed in seeds], "draws", arguments.workers)
    print(dict(Counter(outcome for outcome, _ in found)))
    for reason, count in Counter(x[:80] for kind, x in found if kind == "refused").most_common():
        print(f"{count} refused: {reason}")
    for seed, (outcome, reason) in zip(seeds, found, strict=True):
        if outcome == "failed":
            print(seed, reason[:600])
    return None


if __name__ == "__main__":
    main()
