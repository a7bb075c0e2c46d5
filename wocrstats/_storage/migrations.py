"""Bring the states that earlier releases saved up to today's format."""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from .._fit.base import TuningCache
from .._fit.several import ResponseFits, Ridges
from .._fit.uncertainty.weight_curve import has_residual_df
from .._sample.sample import Sample
from .._tuning.auto import UNCHECKED
from .._tuning.criteria import CRITERIA
from .._tuning.options import FitOptions
from .._tuning.tune import Tuned, component_df, weights_of
from .._tuning.variants import Variant
from ..exceptions import NotAvailableError
from .records import State, load_record, save_record

# A program may have pickled any object that it got from a fit. Pickles name classes by module, so
# these give the modules of earlier releases, and where their contents are now.
_MOVED = {
    "core.curves": "_tuning.curves",
    "core.parameters": "_tuning.curves",
    "core.variants": "_tuning.variants",
    "facets.prediction": "results",
    "facets.tuning": "_base_results",
    "report.tables": "_report.tables",
    "_marginal": "_report.effects _postfit.marginal",
    "_glm.error_law": "_glm.prediction_error",
    "_glm.limiting": "_glm.separation",
    "_inference.flips": "_inference.sign_flips",
    "_fit.contrasts": "_postfit.contrasts",
    "_fit.diagnostics": "_postfit.diagnostics",
    "_fit.hypotheses": "_postfit.hypotheses",
    "_fit.latent": "_postfit.latent",
    "_fit.prediction": "_postfit.prediction",
}


def migrate_fit(state: State, sample: Sample, variant: Variant) -> None:
    """Give the state of one fit, in place, the keys that format 3 has."""
    if "record" in state:
        _migrate_glm(state, variant)
    elif state["format"] == 1:
        _migrate_linear(state, sample, variant)
    if state["format"] < 3:
        _migrate_uncertainty(state)
    if text := state.get("criterion_reason"):
        _migrate_reason(state, text)


def migrate_ridges(fits: ResponseFits, ridges: Ridges) -> None:
    """Format 3 held the predictors fixed on wide data and under cv, and worked that out late."""
    if not has_residual_df(fits[ridges.at[0]]):
        reason = "there are too few rows for this many predictors"
    elif CRITERIA[ridges.criterion].refits:
        reason = "criterion='cv' has no error over new rows here"
    else:
        return
    for j in ridges.at.tolist():
        if (cached := fits.cached.setdefault(j, TuningCache())).why_fixed is None:
            cached.why_fixed = reason * (fits.options.random_x is not False)


def _migrate_reason(state: State, text: str) -> None:
    """Earlier files hold the reason as a clause, or for a GLM as whole sentences."""
    if "glm" in state:
        state["glm"]["restriction"] = text
    else:
        state["reason"] = UNCHECKED if text == UNCHECKED.text else ("other", text)


def _migrate_uncertainty(state: State) -> None:
    """Before format 3 the predictors were held fixed, and a GLM's working problem had errors."""
    state["options"]["random_x"] = False
    if (glm := state.get("glm")) is None:
        return
    state["basis"] = glm["basis"]
    if "working" in glm and "groups" not in state:
        state |= {name: glm["working"][name] for name in ("sandwich", "intervals")}


def _migrate_linear(state: State, sample: Sample, variant: Variant) -> None:
    """Add what format 1 lacks: the components' DF, and the noise's pooled variance."""
    spectrum, tuned, charged = sample.spectrum(state["form"]), state["tuned"], None
    if tuned["jacobian"].ndim == 2:
        options = load_record(FitOptions, state["options"])
        try:
            objective = weights_of(spectrum, variant, options).at_setting(tuned["setting"])
            charged = objective.edf(tuned["theta"][None, None]).item()
        except NotAvailableError:  # the user's own curve was not saved
            charged = tuned["jacobian"].trace()
    tuned["component_df"] = component_df(spectrum, tuned["jacobian"], charged)
    for _, _, found in state["intervals"] if charged is not None else ():
        ends = [*np.clip(found["edf"], 0, spectrum.rank), tuned["component_df"].sum()]
        found["edf"] = np.array([min(ends), max(ends)])
    if state["robust"] is not None:
        state["robust"]["pooled"] = spectrum.rss0 / spectrum.df_least_squares


def _migrate_glm(state: State, variant: Variant) -> None:
    """Spread format 1's single record over the keys that every fit now has."""
    record = state["glm"] = state["record"]
    filters, params = record["kept"], record["params"]
    by_name = dict(zip((p.name for p in variant._parameters), params, strict=True))
    theta = np.array([p._to_search(by_name[p.name]) for p in variant.curve.parameters])
    count = int(np.count_nonzero(filters > 1e-12))
    options = FitOptions.checked(
        record["criterion"], {name: by_name[name] for name in record["fixed"]}
    )
    state |= {
        "options": save_record(options),
        "criterion": record["criterion"],
        "criterion_reason": record["reason"],
        "form": None,
        "tuned": save_record(
            Tuned(theta, np.nan, params, record["value"], filters, filters, count, filters)
        ),
        "cov_type": "nonrobust",
        "robust": None,
        "sandwich": None,
        "intervals": [],
    }


def _find(modules: str, name: str) -> Any:
    for module in modules.split() * (not name.startswith("__")):
        if name in (found := vars(importlib.import_module(f"wocrstats.{module}"))):
            return found[name]
    raise AttributeError(name)


for _old, _new in _MOVED.items():
    sys.modules[f"wocrstats.{_old}"] = ModuleType(f"wocrstats.{_old}")
    vars(sys.modules[f"wocrstats.{_old}"])["__getattr__"] = partial(_find, _new)
