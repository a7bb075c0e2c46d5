"""The summaries of validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .tables import Report, Table, decimals, significant

_LABELS = {
    "rmse": "RMSE",
    "r2": "R-squared",
    "mae": "Mean absolute error",
    "bias": "Bias",
    "rpd": "RPD",
    "coverage": "95% intervals cover",
    "correlation": "Correlation",
    "auc": "AUC",
    "auc_within_folds": "AUC, within folds",
    "concordance": "Concordance",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
    "deviance": "Mean deviance",
}
_IN_UNITS = ("rmse", "mae", "bias", "deviance")


def _key(found: Any) -> list[str]:
    own = "Apparent is on the training rows."
    if found.n_folds:
        own += " Validated is on held-out rows, with the tuning done anew in each fold."
    own += " Null is a model without the predictors."
    return [own + " Bias is predicted less observed." * ("bias" in found.metrics.index)]


def validation_summary(found: Any) -> Report:
    rows = [
        [_LABELS[name], *map(significant if name in _IN_UNITS else decimals, values)]
        for name, values in found.metrics.iterrows()
        if name != "rpd" or found._is_of_spectra
    ]
    key = _key(found)
    if "rmse" in found.metrics.index and found._is_of_spectra:
        name = "RMSECV" if found.n_folds else "RMSEP"
        key.insert(0, f"RMSEC is {rows[0][1]}, and {name} is {rows[0][2]}.")
    if "auc_within_folds" in found.metrics.index:
        key.append("The AUC within folds is the mean of each fold's own. With few rows, prefer it.")
    header = ["", "apparent", "validated", "[0.025", "0.975]", "null"]
    return Report(
        [Table(rows, header, f"Validation of {found._name}, {found._method}", key)], found.notes
    )


def several_validations(each: Mapping[str, Any]) -> Report:
    rows, first = [], next(iter(each.values()))
    for name, found in each.items():
        shares = found.metrics.loc[["r2", "coverage"], "validated"]
        rows.append([name, *map(significant, found.metrics.loc["rmse"]), *map(decimals, shares)])
    names = ["RMSEC", "RMSECV" if first.n_folds else "RMSEP"]
    names = names if first._is_of_spectra else ["apparent", "RMSE"]
    header = ["Response", *names, "[0.025", "0.975]", "null"]
    key = [
        f"The column {names[0]} is on the training rows, and the rest on held-out ones. Null has "
        "no predictors."
    ]
    notes = dict.fromkeys(note for found in each.values() for note in found.notes)
    return Report(
        [Table(rows, [*header, "R-squared", "cover"], f"Validation {first._method}", key)], [*notes]
    )
