"""The variants and least squares, side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._base_model import PredictorOptions, given_factors
from ._checks import suggests_keywords
from ._data import caller_namespace
from ._fit.linear import LinearFit
from ._fit.run import tune_model
from ._fit.sample import Sample
from ._fit.splits import read_splits, within_fold
from ._progress import tracker
from ._tuning.folds import splits_for
from ._tuning.options import FitOptions
from ._tuning.variants import PAPER_VARIANTS, RIDGE, Variant, get_variant
from .exceptions import OptionError
from .results import WOCRResults

__all__ = ["compare"]

_LEAST_SQUARES = "OLS"
_STATISTICS = ("n_components", "edf", "rsquared", "gcv", "aic", "bic", "aicc")
_CAUTION = (
    "In-sample criteria flatter the variants ordered by gamma^2, whose weights are chosen by "
    "the same response. Rank them by cv_mse, from compare(..., cv=10)."
)

Candidates = dict[str, tuple[Variant, FitOptions]]


def _row(fit: LinearFit, tuned: bool) -> dict[str, Any]:
    results = WOCRResults(None, fit)
    row: dict[str, Any] = {name: getattr(results, name) for name in _STATISTICS}
    if tuned:
        row |= zip(fit.tuning_names, fit.tuned.params, strict=True)
    notes = ["interpolates"] * fit.interpolates
    notes += ["in-sample criteria flatter it"] * fit.variant._ordering.z_is_energy
    return row | {"criterion": results.criterion if tuned else "", "note": "; ".join(notes)}


def _held_out_errors(sample: Sample, candidates: Candidates, folds: FitOptions) -> pd.DataFrame:
    """Return each held-out row's squared error, by fold, with the tuning redone in each."""
    block, found = sample.block("cross-validation"), []
    for rows, held_out in tracker("cross-validation")(splits_for(block, folds)):
        test, errors = block.take(held_out), {}
        inner = sample.of_rows(block.take(rows))
        for name, (variant, options) in candidates.items():
            own = within_fold(options, rows)
            fit = tune_model(inner, variant, own)
            resid = test.y - fit.spectrum.predict(test.X, fit.slopes)
            errors[name] = (resid * test.root_weights) ** 2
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

    Returns
    -------
    DataFrame
        A row for each variant and one for ``OLS``: the criterion, the tuning, the EDF and the
        fit statistics; with `cv`, also ``cv_mse`` and its standard error ``cv_se``.
    """
    if isinstance(variants, str | Variant):
        variants = [variants]
    chosen = PAPER_VARIANTS if variants is None else tuple(map(get_variant, variants))
    options = FitOptions.checked(criterion, seed=seed)
    folds = None
    candidates: Candidates = {variant.name: (variant, options) for variant in chosen}
    candidates[_LEAST_SQUARES] = (RIDGE, FitOptions.checked("gcv", fixed={"lambda": 0}))
    if len(candidates) != len(chosen) + 1:
        raise OptionError("variants names the same variant twice, or one called 'OLS'. Rename it.")
    sample = PredictorOptions(RIDGE, standardize, unpenalized, given_factors(penalty_factor)).read(
        formula,
        data,
        is_formula=True,
        namespace=caller_namespace(eval_env, depth=2),
        subset=subset,
        weights=weights,
        missing=missing,
        fit_intercept=fit_intercept,
    )
    if cv is not None or cv_groups is not None:
        splits = read_splits(sample, 10 if cv is None else cv, cv_groups, options.seed, "cv")
        folds = replace(options, splits=splits, cv_folds=len(splits) if splits else int(cv))
        if options.criterion == "cv":
            candidates |= {v.name: (v, replace(options, splits=splits)) for v in chosen}
    rows = [
        _row(tune_model(sample, *how), name != _LEAST_SQUARES) for name, how in candidates.items()
    ]
    table = pd.DataFrame(rows, pd.Index(candidates, name="variant"))
    tuning = list(dict.fromkeys(p.name for variant in chosen for p in variant._parameters))
    order = ["criterion", *tuning, *_STATISTICS]
    if folds is not None:
        errors = _held_out_errors(sample, candidates, folds)
        table["cv_mse"] = errors.mean()
        table["cv_se"] = _between_folds(errors) if folds.splits else errors.sem()
        order += ["cv_mse", "cv_se"]
    table = table[[*order, "note"]]
    table.attrs["note"] = _CAUTION
    return table
