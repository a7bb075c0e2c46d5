"""The saved format's version, its checksum, and the fields that it holds of each record.

The keys are a file format. Add to them freely. To change or drop one, raise FORMAT_VERSION, and
bring the older form up to date in `migrations.py`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .._cox.hazards import Baseline
from .._cox.outcome import FollowUp, Outcome
from .._data.blocks import Block
from .._decompose.basis import Unpenalized
from .._decompose.kernels import Features
from .._decompose.scaling import Moments, Scaling
from .._decompose.spectrum import Spectra, Spectrum
from .._fit.bandwidth import KernelSample
from .._fit.base import Fit, NewRows, TuningCache
from .._fit.rescaled import AdaptiveFit
from .._fit.several import Ridges
from .._glm.debiased import Debiased
from .._glm.deviance import Profile
from .._glm.firth import Profiles
from .._glm.generalized import GLMFit, Goodness
from .._glm.offsets import Offsets
from .._glm.posterior import Posterior
from .._glm.working import WorkingFit
from .._inference.cr2 import Adjustment
from .._inference.empirical import Residuals
from .._inference.overall import OverallTest
from .._inference.robust import RobustSums
from .._inference.tuning.candidates import Candidates
from .._inference.tuning.intervals import Intervals
from .._inference.tuning.sandwich import Sandwich, ScoreVariance
from .._inference.tuning.sensitivity import Moves
from .._sample.sample import Sample
from .._tuning.groups import GroupTuning
from .._tuning.options import FitOptions
from .._tuning.tune import Tuned
from .._version import __version__
from ..exceptions import SavedResultsError

FORMAT_VERSION = 5

State = dict[str, Any]

# The fields that are saved of each record. Where the key differs, it is key:attribute.
_FIELDS: dict[type, str] = {
    Scaling: "has_intercept standardize penalty_factor precision known_sd axis slope_range "
    "has_baseline",
    Moments: "nobs sum_weights sum_log_weights center norm means",
    Unpenalized: "positions to_scores overlap",
    Spectrum: "nobs d gamma rss0 repeats",
    Block: "X y weights",
    Features: "center multiplier landmarks grand_mean",
    Tuned: "theta setting params value kept:filters jacobian n_components component_df",
    RobustSums: "omega rss0_variance n_groups pooled unmeasured detail overall bias units df_resid "
    "sizes df is_repaired is_whitened",
    Residuals: "knots curve levels ordered sd",
    Spectra: "center norm gamma_fixed gamma rss0 repeats",
    Ridges: "at criterion reason theta value",
    Adjustment: "scores adjusted starts",
    Profiles: "positions values roots",
    Sandwich: "status reason cov",
    ScoreVariance: "meat df",
    Candidates: "points pvalues",
    Posterior: "shares slope_variances means axes variances",
    Moves: "mean largest",
    Intervals: "params edf kept:filters pieces group_edf",
    FitOptions: "criterion fixed bounds max_components intercept_df cv_folds seed inference "
    "splits one_se cv_groups random_x randomized",
    Offsets: "columns total parts in_days",
    Goodness: "edf deviance null_deviance pearson_chi2 scale llf converged separated llnull binary "
    "dispersion events",
    Outcome: "time status entry stratum",
    Baseline: "stratum time log_hazard ends",
    Profile: "theta values slopes edf coordinates gain",
    OverallTest: "kind statistic pvalue df_num obstacle",
    GroupTuning: "theta penalties edf bends domain",
    Debiased: "method known_scale firth runaway randomized weighting_error random",
    FollowUp: "columns",
    Sample: "n_given n_missing weighted by_trials:is_weighted_by_trials trials",
    KernelSample: "params tunes_bandwidth bandwidth_at_end",
    NewRows: "test:label",
    TuningCache: "why_fixed alternatives ends",
    Fit: "form:n_screened cov_type near_copies:cached_near_copies",
    AdaptiveFit: "penalties is_rejected known_learning_df",
    GLMFit: "coordinates covariances unbounded restriction",
    WorkingFit: "known_scale sample_size",
}
# The further fields that are records in their turn, with their kinds.
_INNER: dict[type, dict[str, type]] = {
    RobustSums: {"adjustment": Adjustment},
    Debiased: {"robust": RobustSums, "profiles": Profiles, "overall": OverallTest},
    FollowUp: {"outcome": Outcome},
    NewRows: {
        "spread:score_variance": ScoreVariance,
        "candidates": Candidates,
        "errors": RobustSums,
    },
    TuningCache: {"sandwich": Sandwich, "moves": Moves},
    Fit: {"tuned": Tuned, "groups": GroupTuning, "robust": RobustSums},
    GLMFit: {"group_robust": RobustSums, "posterior:cached_posterior": Posterior},
    WorkingFit: {"profile": Profile},
}


def _plain(value: Any, seen: dict[int, Any]) -> Any:
    """Replace NumPy's objects, whose own pickles differ between its versions.

    An array that stands in several places stays one object, and so is written once.
    """
    if isinstance(value, np.ndarray):
        if id(value) not in seen:
            seen[id(value)] = {
                "__array__": value.dtype.str,
                "shape": value.shape,
                "bytes": value.tobytes(),
            }
        return seen[id(value)]
    if isinstance(value, dict):
        return {key: _plain(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_plain(item, seen) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def _live(value: Any, seen: dict[int, Any]) -> Any:
    if isinstance(value, dict) and "__array__" in value:
        if id(value) not in seen:
            seen[id(value)] = (
                np.frombuffer(value["bytes"], value["__array__"]).reshape(value["shape"]).copy()
            )
        return seen[id(value)]
    if isinstance(value, dict):
        return {key: _live(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_live(item, seen) for item in value)
    return value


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
    packed = {"format": FORMAT_VERSION, "written_by": __version__, **_plain(state, {})}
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
    return _live(state, {})


def _fields(kind: type) -> Iterator[tuple[str, str, type | None]]:
    """Yield each field's key and attribute, and its own kind if it is a record."""
    for item, inner in (dict.fromkeys(_FIELDS[kind].split()) | _INNER.get(kind, {})).items():
        yield item.split(":")[0], item.split(":")[-1], inner


def save_record(record: Any, kind: type | None = None) -> Any:
    """Return the fields that are listed for its own class, or for this one."""
    if record is None:
        return None
    return {
        key: save_record(getattr(record, name)) if inner else getattr(record, name)
        for key, name, inner in _fields(kind or type(record))
    }


def load_fields(kind: type, state: State) -> State:
    """Return a class's arguments, but for those that an earlier file lacks."""
    return {
        name: load_record(inner, state[key]) if inner else state[key]
        for key, name, inner in _fields(kind)
        if key in state
    }


def load_record(kind: Any, state: State | None, **others: Any) -> Any:
    return None if state is None else kind(**load_fields(kind, state) | others)
