"""The variants and least squares, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._base_model import given_factors, refuse_own_penalties
from ._checks import suggests_keywords
from ._data import caller_namespace, is_table
from ._inference.tuning.candidates import pvalues_of_best
from ._numeric import Array
from ._postfit.validate.procedures import Procedure
from ._postfit.validate.refits import DEFAULT_FOLDS, Folds, fold_samples, folds_for
from ._progress import tracker
from ._report.tuning_plots import comparison_figure
from ._sample.splits import with_folds
from ._tuning.options import FitOptions
from ._tuning.variants import PAPER_VARIANTS, RIDGE, Variant, get_variant
from .cox import CoxWOCR
from .exceptions import FormulaError, OptionError
from .glm import GLMWOCR
from .model import WOCR
from .validation import mean_loss

__all__ = ["compare", "plot_comparison"]

_LINEAR, _GLM = ("rsquared", "gcv", "aic", "bic", "aicc"), ("deviance", "aic", "bic", "aicc")
_LOSSES = {
    "cv_mse": "cross-validated mean squared error",
    "cv_deviance": "cross-validated deviance",
}
_LOSSES |= {"test_mse": "mean squared error on the test rows", "test_deviance": "test deviance"}
_CAUTION = (
    "In-sample criteria flatter the variants ordered by gamma^2, whose weights are chosen by "
    "the same response. Rank them by cv_mse, from compare(..., cv=10)."
)


def _row(results: Any, is_tuned: bool) -> dict[str, Any]:
    fit, is_linear = results._fit, hasattr(results, "rsquared")
    ends = results.edf_conf_int() if is_tuned and fit.has_intervals else (np.nan, np.nan)
    row = {"n_components": results.n_components, "edf": round(results.edf, 12)}
    row |= zip(("edf_lower", "edf_upper"), ends, strict=True)
    row |= {name: getattr(results, name) for name in (_LINEAR if is_linear else _GLM)}
    notes = ["interpolates"] * fit.interpolates if is_linear else ["separated"] * fit.is_separated
    notes += ["in-sample criteria flatter it"] * fit.variant._ordering.z_is_energy
    return row | {"note": "; ".join(notes)}


@suggests_keywords
def compare(
    formula: str,
    data: Any,
    variants: Sequence[str | Variant] | None = None,
    *,
    criterion: str = "auto",
    cv: Any = None,
    cv_groups: Any = None,
    seed: int = 0,
    subset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    weights: Any = None,
    standardize: bool = True,
    fit_intercept: bool = True,
    unpenalized: Any = None,
    penalty_factor: Any = None,
    family: Any = None,
    offset: Any = None,
    exposure: Any = None,
    repeats: int = 1,
    test: Any = None,
    status: Any = None,
    entry: Any = None,
    strata: Any = None,
    ties: str = "efron",
) -> pd.DataFrame:
    """Fit several variants and least squares from one decomposition.

    In-sample criteria flatter the variants ordered by gamma, whose weights are chosen by the
    same response. Rank those by cross-validated error.

    Parameters
    ----------
    formula, data
        As for `WOCR.from_formula`.
    variants : list of str or Variant, optional
        By default the six ridge and principal components variants.
    criterion : str, default "auto"
        What every variant is tuned by.
    cv : int, splitter or list of pairs, optional
        The folds, as `WOCR.fit` takes ``cv_folds``. Each variant is tuned anew inside each fold.
    cv_groups : array_like of shape (n,) or column name, optional
        Rows with the same label stay in one fold. Without `cv`, there are 10.
    seed : int, default 0
        Seeds the folds.
    subset, missing, eval_env, weights, standardize, fit_intercept, unpenalized, penalty_factor
        As for `WOCR.from_formula`.
    family, offset, exposure : optional
        As for `GLMWOCR`. The table then has ``deviance``, ``cv_deviance`` and a row ``ML``.
    repeats : int, default 1
        How many times to draw the folds.
    test : DataFrame, optional
        New rows with their response, on which the fits to all of `data` are scored. They have
        weights, offsets and exposures only if those were given as the names of columns.
    status, entry, strata, ties : optional
        As for `CoxWOCR`, which `status` asks for. The deviance is then the partial likelihood's.

    Returns
    -------
    DataFrame
        A row for each variant, one for ``OLS``, and one for the ``null`` model, which has only
        what is not shrunk. The columns are the criterion, the tuning, the EDF with its 95%
        interval, and the fit statistics. `cv` adds ``cv_mse`` and its standard error ``cv_se``;
        ``cv_diff``, its excess over the least, with the paired error ``cv_diff_se``; and
        ``among_best``, which is false if another row's error is less at the 5% level. `test` adds
        ``test_mse``.

    References
    ----------
    The set of the best is from Lei (2020), JASA 115, 1978. The errors allow for the folds' shared
    rows as in Nadeau and Bengio (2003), Machine Learning 52, 239.
    """
    if isinstance(variants, str | Variant):
        variants = [variants]
    chosen = PAPER_VARIANTS if variants is None else tuple(map(get_variant, variants))
    options, is_linear = FitOptions.checked(criterion, seed=seed), family is None and status is None
    ends = {"OLS" if is_linear else "ML": 0.0, "null": np.inf}
    if len({*ends, *(variant.name for variant in chosen)}) != len(chosen) + 2:
        raise OptionError(
            "variants names the same variant twice, or one called 'OLS', 'ML' or 'null'. Rename it."
        )
    if family is None and (offset is not None or exposure is not None):
        raise OptionError("offset and exposure need a family. Give one.")
    if status is None and (entry is not None or strata is not None or ties != "efron"):
        raise OptionError("entry, strata and ties are for Cox's model. Give status= too.")
    if status is not None and family is not None:
        raise OptionError("status asks for Cox's model, which has no family. Give only one.")
    if cv is None and cv_groups is None and repeats != 1:
        raise OptionError("repeats draws new folds. Give cv= too.")
    if test is not None and not is_table(test):
        raise OptionError("test must be a DataFrame of new rows, with their response.")
    kind: Any = WOCR
    own: dict[str, Any] = {"fit_intercept": fit_intercept}
    if family is not None:
        kind, own = GLMWOCR, own | {"family": family, "offset": offset, "exposure": exposure}
    elif status is not None:
        kind, own = CoxWOCR, {"status": status, "entry": entry, "strata": strata, "ties": ties}
    model = kind.from_formula(
        formula,
        data,
        subset=subset,
        missing=missing,
        eval_env=caller_namespace(eval_env, depth=2),
        weights=weights,
        standardize=standardize,
        unpenalized=unpenalized,
        penalty_factor=given_factors(penalty_factor, "compare"),
        **own,
    )
    refuse_own_penalties(model._sample, "compare")
    if model._sample.encoder.response.parts:
        raise FormulaError("compare takes one response. Call it for each in turn.")
    has_folds, cv = cv is not None or cv_groups is not None, DEFAULT_FOLDS if cv is None else cv
    cv = list(cv) if isinstance(cv, Iterator) else cv
    each = {
        name: model._fitted(RIDGE, FitOptions.checked("aic", fixed={"lambda": penalty}))
        for name, penalty in ends.items()
    }
    folds = None
    if has_folds:
        folds = folds_for(each["null"]._procedure(), cv, cv_groups, repeats, seed, "cv")
        if options.criterion == "cv":
            options = replace(with_folds(options, model._sample, cv, cv_groups, False), cv_folds=10)
    tuned = {x.name: model._fitted(x, options) for x in tracker("variants")(chosen)}
    each = tuned | each
    table = pd.DataFrame(
        {name: dict(x.tuning_params) for name, x in tuned.items()}, columns=[*each]
    ).T
    table = table.astype(float).rename_axis("variant")
    table.insert(0, "criterion", [*(x.criterion for x in tuned.values()), "", ""])
    rows = [_row(each[name], name in tuned) for name in tracker("intervals")([*each])]
    table, loss = table.join(pd.DataFrame(rows, [*each])), "mse" if is_linear else "deviance"
    if folds is not None:
        found = ranking({name: x._procedure() for name, x in each.items()}, folds, options.seed)
        table = table.join(found.rename(columns={"cv": f"cv_{loss}"}))
    if test is not None:
        table[f"test_{loss}"] = [mean_loss(x, test, weights) for x in each.values()]
    table["note"] = table.pop("note")
    table.attrs["note"] = _CAUTION.replace("cv_mse", f"cv_{loss}")
    return table


def plot_comparison(table: pd.DataFrame, ax: Any = None) -> Any:
    """Plot each row of `compare`'s table: its held-out error against its EDF, with 95% intervals.

    The error's bar is that of its paired difference from the best. A hollow dot marks a row that
    is not among the best, and an arrow one whose error is off the scale.

    Parameters
    ----------
    table : DataFrame
        From `compare`, with ``cv`` or ``test``. Select some of its rows to draw fewer.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    losses = [name for name in _LOSSES if name in getattr(table, "columns", ())]
    if not losses or not {"edf", "edf_lower", "edf_upper"} <= set(table) or table.empty:
        raise OptionError("table must be from compare() with cv= or test=, and keep its columns.")
    absent = {
        name: x for name, x in (("cv_diff_se", 0.0), ("among_best", True)) if name not in table
    }
    return comparison_figure(table.assign(error=table[losses[0]], **absent), _LOSSES[losses[0]], ax)


def _units(folds: Folds, rows: Array) -> Array:
    """Label the held-out rows (k,) by units whose losses are taken as independent.

    The caller's own folds may follow time, so their rows go in runs of root k, as batch means do.
    """
    if folds.groups is not None:
        return folds.groups[rows]
    if folds.are_random:
        return rows
    distinct, rank = np.unique(rows, return_inverse=True)
    return rank * int(np.ceil(len(distinct) ** 0.5)) // len(distinct)


def ranking(procedures: Mapping[str, Procedure], folds: Folds, seed: int) -> pd.DataFrame:
    """Tabulate each one's mean loss, its excess over the best, and whether that is beyond chance.

    The excess's variance allows for the rows that the folds share (Nadeau and Bengio 2003). Folds
    that only look ahead need no such allowance, and the test is then Diebold and Mariano's (1995).
    """
    sample, found = next(iter(procedures.values())).fit.sample, []
    for inner, train, test in fold_samples(sample, folds):
        losses = {}
        for name, own in procedures.items():
            means = own.seen_from(train).means(own.refit(inner, train))
            losses[name] = own.losses(own.scored(test, means[test]))
        found.append(pd.DataFrame(losses, test))
    errors = pd.concat(found, keys=range(len(found)))
    mean, rows = errors.mean(skipna=False), errors.index.get_level_values(1).to_numpy()
    se = errors.groupby(rows).mean().sem()
    if not folds.are_random:  # the rows within a fold may depend on each other
        spread = ((errors.groupby(level=0).transform("mean") - mean) ** 2).mean()
        se = np.sqrt(spread / (len(folds.repeats[0]) - 1 or np.nan))
    units = errors.groupby(_units(folds, rows))
    sums, sizes, excess = units.sum(), units.size(), mean - mean.min()
    looks_ahead = all(train.max() < test.min() for train, test in folds.splits)
    inflation = 1.0 if looks_ahead else folds.inflation
    with np.errstate(all="ignore"):
        centred = sums.sub(sums[mean.idxmin()], axis=0) - np.outer(sizes, excess)
        variance = inflation * (centred**2).sum() * len(sums) / (len(sums) - 1 or np.nan)
    pvalues = pvalues_of_best((sums + 0 * mean).to_numpy(), sizes.to_numpy(), seed, inflation)
    columns = {"cv_se": se, "cv_diff": excess, "cv_diff_se": variance**0.5 / sizes.sum()}
    return pd.DataFrame({"cv": mean, **columns, "among_best": pvalues > 0.05})
