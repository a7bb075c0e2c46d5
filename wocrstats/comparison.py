"""The variants and least squares, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._base_model import PredictorOptions, given_factors, refuse_smooths
from ._checks import suggests_keywords
from ._data import caller_namespace
from ._fit.run import tune_model
from ._glm.fitting import GLMTuner
from ._postfit.validate.procedures import GLMProcedure, LeastSquaresProcedure, Procedure
from ._postfit.validate.refits import Folds, fold_samples
from ._sample.splits import read_splits
from ._tuning.folds import splits_for
from ._tuning.options import FitOptions
from ._tuning.variants import PAPER_VARIANTS, RIDGE, Variant, get_variant
from .exceptions import OptionError
from .glm import GLMWOCR
from .glm_results import GLMWOCRResults
from .results import WOCRResults

__all__ = ["compare"]

_GLM_STATISTICS = ("n_components", "edf", "deviance", "aic", "bic", "aicc")
_STATISTICS = ("n_components", "edf", "rsquared", "gcv", "aic", "bic", "aicc")
_CAUTION = (
    "In-sample criteria flatter the variants ordered by gamma^2, whose weights are chosen by "
    "the same response. Rank them by cv_mse, from compare(..., cv=10)."
)

Candidates = dict[str, tuple[Variant, FitOptions]]


def _row(fit: Any, tuned: bool, statistics: Sequence[str]) -> dict[str, Any]:
    results = (WOCRResults if statistics is _STATISTICS else GLMWOCRResults)(None, fit)
    row: dict[str, Any] = {name: getattr(results, name) for name in statistics}
    if tuned:
        row |= zip(fit.tuning_names, fit.tuned.params, strict=True)
    notes = (
        ["interpolates"] * fit.interpolates
        if statistics is _STATISTICS
        else ["separated"] * fit.goodness.separated
    )
    notes += ["in-sample criteria flatter it"] * fit.variant._ordering.z_is_energy
    return row | {"criterion": results.criterion if tuned else "", "note": "; ".join(notes)}


def _held_out_errors(
    procedures: Mapping[str, Procedure], folds: FitOptions, family: Any
) -> pd.DataFrame:
    """Return each held-out row's squared error or deviance, by fold, with the tuning redone."""
    first, found = next(iter(procedures.values())), []
    splits = splits_for(first.block, folds, stratify=first.is_binary)
    for inner, train, test in fold_samples(first.fit.sample, Folds([splits], None, False)):
        y, root, errors = first.observed[test], first.block.root_weights[test], {}
        for name, own in procedures.items():
            means = own.seen_from(train).means(own.refit(inner, train))[test]
            errors[name] = (
                root * (y - means if family is None else family.resid_dev(y, means))
            ) ** 2
        found.append(pd.DataFrame(errors))
    return pd.concat(found, keys=range(len(found)))


def _between_folds(errors: pd.DataFrame) -> pd.Series:
    """The standard error from the folds' means, since the rows within a fold may be dependent."""
    folds = errors.groupby(level=0)
    spread = ((folds.transform("mean") - errors.mean()) ** 2).mean()
    return np.sqrt(spread / (folds.ngroups - 1 or np.nan))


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

    Returns
    -------
    DataFrame
        A row for each variant, one for ``OLS``, and one for the ``null`` model, which has only
        what is not shrunk. The columns are the criterion, the tuning, the EDF and the fit
        statistics; with `cv`, also ``cv_mse`` and its standard error ``cv_se``.
    """
    if isinstance(variants, str | Variant):
        variants = [variants]
    chosen = PAPER_VARIANTS if variants is None else tuple(map(get_variant, variants))
    options = FitOptions.checked(criterion, seed=seed)
    folds = None
    tune: Callable[..., Any]
    candidates: Candidates = {variant.name: (variant, options) for variant in chosen}
    for name, penalty in ("OLS" if family is None else "ML", 0.0), ("null", np.inf):
        candidates[name] = RIDGE, FitOptions.checked("gcv", fixed={"lambda": penalty})
    if len(candidates) != len(chosen) + 2:
        raise OptionError(
            "variants names the same variant twice, or one called 'OLS', 'ML' or 'null'. Rename it."
        )
    reading = {
        "subset": subset,
        "weights": weights,
        "missing": missing,
        "fit_intercept": fit_intercept,
    }
    namespace, factors = (
        caller_namespace(eval_env, depth=2),
        given_factors(penalty_factor, "compare"),
    )
    if family is not None:
        reading |= {
            "standardize": standardize,
            "unpenalized": unpenalized,
            "penalty_factor": factors,
        }
        model = GLMWOCR.from_formula(
            formula,
            data,
            family=family,
            offset=offset,
            exposure=exposure,
            eval_env=namespace,
            **reading,
        )
        sample, tune = model._sample, GLMTuner(model._sample, model._likelihood()).tune
    elif offset is not None or exposure is not None:
        raise OptionError("offset and exposure need a family. Give one.")
    else:
        predictors = PredictorOptions(RIDGE, standardize, unpenalized, factors)
        sample = predictors.read(formula, data, is_formula=True, namespace=namespace, **reading)
        tune = partial(tune_model, sample)
    refuse_smooths(sample, "compare")
    if cv is not None or cv_groups is not None:
        splits = read_splits(sample, 10 if cv is None else cv, cv_groups, options.seed, "cv")
        folds = replace(options, splits=splits, cv_folds=len(splits) if splits else int(cv))
        if options.criterion == "cv":
            candidates |= {v.name: (v, replace(options, splits=splits)) for v in chosen}
    fits: dict[str, Any] = {name: tune(*how) for name, how in candidates.items()}
    statistics = _STATISTICS if family is None else _GLM_STATISTICS
    rows = [_row(fit, i < len(chosen), statistics) for i, fit in enumerate(fits.values())]
    table = pd.DataFrame(rows, pd.Index(candidates, name="variant"))
    tuning = list(dict.fromkeys(p.name for variant in chosen for p in variant._parameters))
    order, loss = ["criterion", *tuning, *statistics], "cv_mse" if family is None else "cv_deviance"
    if folds is not None:
        procedures = {
            name: LeastSquaresProcedure(fit) if family is None else GLMProcedure(fit, model.family)
            for name, fit in fits.items()
        }
        errors = _held_out_errors(procedures, folds, family and model.family)
        table[loss] = errors.mean()
        table["cv_se"] = _between_folds(errors) if folds.splits else errors.sem()
        order += [loss, "cv_se"]
    table = table[[*order, "note"]]
    table.attrs["note"] = _CAUTION.replace("cv_mse", loss)
    return table
