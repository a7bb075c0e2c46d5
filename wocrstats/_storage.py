"""The saved state of models and fits: versioned, and made of Python's built-in types alone.

The keys written here are a file format. Add to them freely; to change or drop one, raise
FORMAT_VERSION and migrate the older form in `unpack`.
"""

from __future__ import annotations

import hashlib
import pickle
from itertools import chain
from typing import Any

import numpy as np

from ._data import Encoder, index_from_state, index_to_state
from ._decompose.basis import Basis, Unpenalized
from ._decompose.blocks import ArrayRows, Block
from ._decompose.recipe import Recipe
from ._decompose.scaling import Moments, Scaling
from ._decompose.spectrum import Spectrum
from ._fit.linear import Fit
from ._fit.options import FitOptions
from ._fit.posing import request_for
from ._fit.sample import Sample
from ._inference.intervals import Intervals
from ._inference.robust import RobustSums
from ._inference.sandwich import Sandwich
from ._inference.signs import RowSigns
from ._tuning.criteria import CRITERIA
from ._tuning.curves import Curve, Parameter
from ._tuning.tune import Tuned, component_df, pose
from ._tuning.variants import VARIANTS, Variant
from ._version import __version__
from .exceptions import NotAvailableError, SavedResultsError

FORMAT_VERSION = 2

State = dict[str, Any]

_FIELDS: dict[type, tuple[str, ...]] = {
    Scaling: ("has_intercept", "standardize", "penalty_factor", "precision"),
    Recipe: ("rotated", "n_rotated"),
    Moments: (
        "nobs",
        "sum_weights",
        "sum_log_weights",
        "center",
        "norm",
        "y_center",
        "y_norm",
        "means",
    ),
    Unpenalized: ("positions", "to_scores", "overlap", "gamma"),
    Spectrum: ("nobs", "n_fixed", "d", "gamma", "rss0", "repeats"),
    Block: ("X", "y", "weights"),
    Tuned: (
        "theta",
        "setting",
        "params",
        "value",
        "kept",
        "jacobian",
        "n_components",
        "component_df",
    ),
    RobustSums: ("omega", "rss0_variance", "n_groups", "pooled", "unmeasured"),
    Sandwich: ("status", "reason", "cov"),
    RowSigns: ("inflation", "leverage"),
    Intervals: ("params", "edf", "kept", "pieces"),
    FitOptions: (
        "criterion",
        "fixed",
        "bounds",
        "max_components",
        "intercept_df",
        "cv_folds",
        "seed",
        "inference",
    ),
}


def _plain(value: Any) -> Any:
    """Replace NumPy's objects, whose own pickles differ between its versions."""
    if isinstance(value, np.ndarray):
        return {"__array__": value.dtype.str, "shape": value.shape, "bytes": value.tobytes()}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _live(value: Any) -> Any:
    if isinstance(value, dict) and "__array__" in value:
        return np.frombuffer(value["bytes"], value["__array__"]).reshape(value["shape"]).copy()
    if isinstance(value, dict):
        return {key: _live(item) for key, item in value.items()}
    return type(value)(map(_live, value)) if isinstance(value, list | tuple) else value


def _feed(digest: Any, value: Any) -> None:
    """Hash a value's structure and contents, in a way that no version of Python changes."""
    if isinstance(value, dict | list | tuple):
        digest.update(f"{type(value).__name__}{len(value)}:".encode())
        for item in chain.from_iterable(value.items()) if isinstance(value, dict) else value:
            _feed(digest, item)
    elif isinstance(value, bytes):
        digest.update(b"bytes%d:" % len(value))
        digest.update(value)
    elif value is None or isinstance(value, str | int | float | complex):
        digest.update(f"{value!a},".encode())


def _checksum(state: State) -> str:
    digest = hashlib.sha256()
    _feed(digest, {key: item for key, item in state.items() if key not in ("checksum", "model")})
    return digest.hexdigest()


def pack(state: State) -> State:
    packed = {"format": FORMAT_VERSION, "written_by": __version__, **_plain(state)}
    return packed | {"checksum": _checksum(packed)}


def unpack(state: State) -> State:
    if state["format"] > FORMAT_VERSION:
        raise SavedResultsError(
            f"These results have the newer format {state['format']}, written by wocrstats "
            f"{state.get('written_by')}; this is {__version__}, which reads up to format "
            f"{FORMAT_VERSION}. Upgrade wocrstats."
        )
    if (state["format"] != 1 or "checksum" in state) and state.get("checksum") != _checksum(state):
        raise SavedResultsError(
            "These results are damaged: their contents do not match their checksum. Restore the "
            "file from a copy, or fit and save again."
        )
    return _live(state)


def fields_of(record: Any) -> State | None:
    return (
        None if record is None else {name: getattr(record, name) for name in _FIELDS[type(record)]}
    )


def rebuild(kind: Any, state: State | None) -> Any:
    return None if state is None else kind(**state)


def basis_to_state(basis: Basis) -> State:
    return {
        "layout": fields_of(basis.columns.scaling),
        "columns": fields_of(basis.columns),
        "unshrunk": fields_of(basis.unshrunk),
        "spectrum": fields_of(basis.principal),
        "directions": basis.directions,
        "method": basis.method,
        "rotation": basis.rotation,
    }


def basis_from_state(state: State) -> Basis:
    return Basis(
        Moments(Scaling(**state["layout"]), **state["columns"]),
        Unpenalized(**state["unshrunk"]),
        Spectrum(**state["spectrum"]),
        (state["directions"],),
        state["method"],
        state["rotation"],
    )


def sample_to_state(sample: Sample) -> State:
    in_memory = isinstance(sample.rows, ArrayRows)
    return {
        "encoder": sample.encoder.to_state(),
        "layout": fields_of(sample.recipe.scaling),
        "recipe": fields_of(sample.recipe),
        "rows": fields_of(sample.block("the saved copy")) if in_memory else None,
        "index": index_to_state(sample.index) if in_memory and sample.index is not None else None,
        "n_missing": sample.n_missing,
        "notes": sample.notes,
        "weighted": sample.weighted,
        "screen": sample.screen,
        "bases": [(form, basis_to_state(basis)) for form, basis in sample.bases.items()],
    }


def sample_from_state(state: State) -> Sample:
    rows = state["rows"]
    if rows and not state["layout"]["has_intercept"]:
        for _, basis in state["bases"]:  # format 1 lacks the means
            if basis["method"] != "kernel" and "means" not in basis["columns"]:
                basis["columns"]["means"] = np.average(rows["X"], 0, rows["weights"])
    return Sample(
        encoder=Encoder.from_state(state["encoder"]),
        recipe=Recipe(Scaling(**state["layout"]), **state["recipe"]),
        rows=state["rows"] and ArrayRows(Block(**state["rows"])),
        index=state["index"] and index_from_state(state["index"]),
        n_missing=state["n_missing"],
        notes=state["notes"],
        weighted=state["weighted"],
        screen=state["screen"],
        bases={form: basis_from_state(basis) for form, basis in state["bases"]},
    )


def function_to_state(function: Any) -> bytes | None:
    """Refer to the user's function by name, or give None for one that has no importable name."""
    if function is _lost_function:
        return None
    try:
        return pickle.dumps(function, protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def function_from_state(state: bytes | None) -> Any:
    try:
        return _lost_function if state is None else pickle.loads(state)
    except (ImportError, AttributeError):
        return _lost_function


def _lost_function(*_: Any, **__: Any) -> Any:
    raise NotAvailableError(
        "This needs a function of your own that was not saved with the results, or cannot be "
        "imported here. Define it at the top level of a module, then fit and save again."
    )


def variant_to_state(variant: Variant) -> str | State:
    if not isinstance(variant.curve, Curve):
        return variant.name
    parameters = [
        (p.name, function_to_state(p.search) if callable(p.search) else tuple(p.search), p.log)
        for p in variant.curve.parameters
    ]
    return {
        "name": variant.name,
        "ordering": variant.ordering,
        "criteria": (variant.criterion, variant.crowded_criterion),
        "weight": function_to_state(variant.curve.weight),
        "parameters": parameters,
    }


def variant_from_state(state: str | State) -> Variant:
    if isinstance(state, str):
        return VARIANTS[state]
    parameters = [
        Parameter(name, search if isinstance(search, tuple) else function_from_state(search), log)
        for name, search, log in state["parameters"]
    ]
    curve = Curve(function_from_state(state["weight"]), parameters)
    return Variant(state["name"], state["ordering"], curve, *state["criteria"])


def options_to_state(options: FitOptions) -> State:
    fixed = {name: float(value) for name, value in options.fixed.items()}
    bounds = {name: tuple(map(float, pair)) for name, pair in options.bounds.items()}
    return {**(fields_of(options) or {}), "fixed": fixed, "bounds": bounds}


def fit_to_state(fit: Fit) -> State:
    fit.settle()
    return {
        "options": options_to_state(fit.options),
        "criterion": fit.criterion.name,
        "criterion_reason": fit.criterion_reason,
        "form": fit.form,
        "tuned": fields_of(fit.tuned),
        "slopes": fit.slopes,
        "cov_type": fit.cov_type,
        "robust": fields_of(fit.robust),
        "sandwich": fields_of(fit.known_sandwich),
        "signs": fields_of(fit.known_signs),
        "intervals": [(*key, fields_of(found)) for key, found in fit.known_intervals.items()],
    }


def _migrate_fit(state: State, sample: Sample, variant: Variant) -> None:
    """Add what format 1 lacks: the components' DF, and the noise's pooled variance."""
    basis, tuned, charged = sample.basis(state["form"]), state["tuned"], None
    spectrum = basis.spectrum
    if tuned["jacobian"].ndim == 2:
        request = request_for(basis, FitOptions(**state["options"]))
        try:
            problem = pose(spectrum, variant, CRITERIA["gcv"], request).at_setting(tuned["setting"])
            charged = problem.edf(problem.observed_components, tuned["theta"][None, None]).item()
        except NotAvailableError:  # the user's own curve was not saved
            charged = tuned["jacobian"].trace()
    tuned["component_df"] = component_df(spectrum, tuned["jacobian"], charged)
    for _, _, found in state["intervals"] if charged is not None else ():
        ends = [*np.clip(found["edf"], 0, spectrum.rank), tuned["component_df"].sum()]
        found["edf"] = np.array([min(ends), max(ends)])
    if state["robust"] is not None:
        state["robust"]["pooled"] = spectrum.rss0 / spectrum.df_least_squares


def fit_from_state(state: State, sample: Sample, variant: Variant) -> Fit:
    if state["format"] == 1:
        _migrate_fit(state, sample, variant)
    fit = Fit(
        sample=sample,
        variant=variant,
        options=FitOptions(**state["options"]),
        criterion=CRITERIA[state["criterion"]],
        criterion_reason=state["criterion_reason"],
        form=state["form"],
        tuned=Tuned(**state["tuned"]),
        cov_type=state["cov_type"],
        robust=rebuild(RobustSums, state["robust"]),
        known_sandwich=rebuild(Sandwich, state["sandwich"]),
        known_signs=rebuild(RowSigns, state.get("signs")),
        known_intervals={
            (way, alpha): Intervals(**found) for way, alpha, found in state["intervals"]
        },
    )
    fit.__dict__["slopes"] = state["slopes"]
    return fit
