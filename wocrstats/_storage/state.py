"""The saved state of samples, variants, families and fits, in plain values and arrays."""

from __future__ import annotations

import copy
import pickle
import warnings
from dataclasses import replace
from inspect import signature
from typing import Any, cast

import numpy as np

from .._cox.cox_fit import CoxFit
from .._cox.hazards import Baseline
from .._cox.outcome import FollowUp
from .._data import Encoder, index_from_state, index_to_state, random_terms
from .._data.blocks import ArrayRows, Block, Rows
from .._decompose.basis import Basis, Unpenalized
from .._decompose.kernels import KERNELS, Features, Kernel, KernelBasis
from .._decompose.scaling import Moments, Scaling
from .._decompose.spectrum import Spectra, Spectrum
from .._decompose.svd import tied_runs
from .._fit.bandwidth import KernelSample
from .._fit.base import Fit, NewRows, TuningCache
from .._fit.grouped import uncertainty_of_groups
from .._fit.linear import LinearFit
from .._fit.random_fit import RandomFit
from .._fit.rescaled import AdaptiveFit, RescaledFit, learned_uncertainty
from .._fit.several import ConstantFit, ResponseFits, Ridges
from .._fit.uncertainty.weight_curve import curve_uncertainty, withheld_if_whitened
from .._glm.debiased import Debiased
from .._glm.families import LostFamily, stock_families
from .._glm.generalized import GLMFit, Goodness
from .._glm.glm_uncertainty import glm_uncertainty
from .._glm.working import WorkingFit, inner_uncertainty
from .._inference.empirical import Residuals
from .._inference.tuning.intervals import Intervals
from .._note import Note, ordinary, serious
from .._sample.sample import Cache, Recipe, Sample
from .._sample.sparse_sample import SparseRows, SparseSample
from .._tuning.auto import Reason
from .._tuning.criteria import CRITERIA
from .._tuning.curves import Curve, Parameter
from .._tuning.options import FitOptions
from .._tuning.variants import VARIANTS, Variant
from ..exceptions import NotAvailableError, SavedResultsError, _warn
from .migrations import migrate_fit, migrate_ridges
from .records import State, load_fields, load_record, save_record

_FAMILY_ARGUMENTS = ("alpha", "var_power", "eql")
_LINK_ARGUMENTS = ("power", "alpha")


def _spectrum_to_state(spectrum: Spectrum) -> State:
    basis, response = spectrum.basis, {"y_center": spectrum.y_center, "y_norm": spectrum.y_norm}
    return {
        "layout": save_record(basis.scaling),
        "columns": save_record(basis.moments) | response,
        "unshrunk": save_record(basis.unpenalized) | {"gamma": spectrum.gamma_fixed},
        "spectrum": save_record(spectrum.principal),
        "directions": spectrum.directions,
        "method": basis.method,
        "rotation": spectrum.rotation,
    }


def _spectrum_from_state(state: State) -> Spectrum:
    columns, fixed = state["columns"], state["unshrunk"]
    moments = load_record(Moments, columns, scaling=load_record(Scaling, state["layout"]))
    d, factors = state["spectrum"]["d"], (state["directions"],)
    basis = Basis(moments, load_record(Unpenalized, fixed), d, factors, state["method"])
    response = {name: columns[name] for name in ("y_center", "y_norm")}
    spectrum = load_record(
        Spectrum, state["spectrum"], basis=basis, gamma_fixed=fixed["gamma"], **response
    )
    return spectrum if state["rotation"] is None else spectrum.rotated(state["rotation"])


def sample_to_state(sample: Sample) -> State:
    in_memory, recipe, cache = sample.in_memory, sample.recipe, sample.cache
    sparse = _sparse_to_state(sample.rows)
    is_labelled = (in_memory or sparse) and sample.index is not None
    saved = save_record(sample, Sample) | {
        "encoder": sample.encoder.to_state(),
        "layout": save_record(recipe.scaling),
        "recipe": {"rotated": recipe.rotated, "n_rotated": recipe.n_rotated},
        "rows": save_record(sample.block("the saved copy")) if in_memory else None,
        "index": index_to_state(sample.index) if is_labelled else None,
        "sparse_rows": sparse,
        "notes": list(map(tuple, sample.notes)),
        "screen": recipe.screen,
        "penalty_groups": recipe.penalty_groups and list(recipe.penalty_groups.items()),
        "adaptive": recipe.adaptive,
    }
    if together := cache.together:
        spectra = save_record(together) | {"first": _spectrum_to_state(together.unturned(0))}
        return saved | {"bases": [], "together": spectra, "own_bases": []}
    own = [(j, _spectra_to_state(x)) for j, x in cache.by_response.items()]
    return saved | {"bases": _spectra_to_state(sample), "together": None, "own_bases": own}


def _sparse_to_state(rows: Rows | None) -> State | None:
    if not (isinstance(rows, SparseRows) and rows.is_encoded):
        return None
    X: Any = rows.block.X
    return save_record(rows.block) | {"X": ((X.data, X.indices, X.indptr), X.shape)}


def _sparse_from_state(saved: State) -> SparseRows:
    from scipy.sparse import csr_matrix

    return SparseRows(load_record(Block, saved, X=csr_matrix(*saved["X"])), is_encoded=True)


def _spectra_to_state(sample: Sample) -> list[tuple[int | None, State]]:
    return [(size, _spectrum_to_state(found)) for size, found in sample.cache.spectra.items()]


def _spectra_from_state(bases: list[tuple[int | None, State]]) -> dict[int | None, Spectrum]:
    return {size: _spectrum_from_state(saved) for size, saved in bases}


def _note_from_state(saved: str | tuple[int, str, str]) -> Note:
    if not isinstance(saved, str):
        return Note(*saved)
    # Earlier files hold the text alone, in these words.
    if saved.startswith("Missing values cost"):
        return serious("rows lost", saved)
    return (serious if "depends on other rows" in saved else ordinary)("data", saved)


def sample_from_state(state: State) -> Sample:
    rows = state["rows"]
    if rows and not state["layout"]["has_intercept"]:
        for _, saved in state["bases"]:  # format 1 lacks the means
            if saved["method"] != "kernel" and "means" not in saved["columns"]:
                saved["columns"]["means"] = np.average(rows["X"], 0, rows["weights"])
    recipe = Recipe(
        scaling=load_record(Scaling, state["layout"]),
        screen=state["screen"],
        penalty_groups=dict(state.get("penalty_groups") or {}) or None,
        adaptive=state.get("adaptive", False),
        **state["recipe"],
    )
    state.setdefault("by_trials", state.get("trials") is not None)
    sample = Sample(
        **load_fields(Sample, state),
        encoder=Encoder.from_state(state["encoder"]),
        rows=rows and ArrayRows(load_record(Block, rows)),
        index=state["index"] and index_from_state(state["index"]),
        notes=list(map(_note_from_state, state["notes"])),
        recipe=recipe,
        cache=Cache(_spectra_from_state(state["bases"])),
    )
    if sparse := state.get("sparse_rows"):
        sample = SparseSample.wrapping(sample, _sparse_from_state(sparse))
    if together := state.get("together"):
        basis = _spectrum_from_state(together["first"]).basis
        sample.cache.together = load_record(
            Spectra, together, basis=replace(basis, ties=tied_runs(basis.d))
        )
    # Format 2 has a basis for each response.
    for j, bases in state.get("own_bases") or enumerate(state.get("by_response") or ()):
        sample.cache.by_response[j] = sample.of_response(j, _spectra_from_state(bases))
    return sample


def kernel_to_state(sample: KernelSample) -> State:
    kernel, spectrum = sample.kernel, sample.cache.spectra.get(None)
    saved = save_record(sample)
    saved["kernel"] = kernel.name if kernel.name in KERNELS else function_to_state(kernel.function)
    if spectrum is not None and isinstance(basis := spectrum.basis, KernelBasis):
        saved |= {"features": save_record(basis.features), "row_weights": basis.row_weights}
    return saved


def kernel_from_state(saved: State, sample: Sample) -> KernelSample:
    named = saved["kernel"]
    kernel = (
        KERNELS[named] if isinstance(named, str) else Kernel("custom", function_from_state(named))
    )
    if "features" in saved:
        features = load_record(
            Features, saved["features"], function=kernel.function, params=saved["params"]
        )
        spectrum = sample.cache.spectra[None]
        basis = KernelBasis(
            **vars(spectrum.basis), features=features, row_weights=saved["row_weights"]
        )
        sample.cache.spectra[None] = replace(spectrum, basis=basis)
    return load_record(KernelSample, saved, **sample.fields(), kernel=kernel)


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


def family_to_state(family: Any) -> State:
    if isinstance(family, LostFamily):
        return family.saved
    families, link = stock_families(), family.link
    name, link_name = type(family).__name__, type(link).__name__
    saved: State = {"name": name, "link": link_name}
    if getattr(families.links, link_name, None) is type(link) and link_name != "CDFLink":
        taken = signature(type(link)).parameters
        saved["link_arguments"] = {
            key: getattr(link, key) for key in _LINK_ARGUMENTS if key in taken
        }
        if getattr(families, name, None) is type(family):
            arguments = {key: vars(family)[key] for key in _FAMILY_ARGUMENTS if key in vars(family)}
            return saved | {"arguments": arguments}
    return saved | {"pickled": function_to_state(family)}


def family_from_state(saved: State) -> Any:
    families = stock_families()
    if saved.get("link") == "nbinom" and not saved["link_arguments"]:
        saved["link_arguments"] = {"alpha": saved.get("arguments", {}).get("alpha", 1.0)}
        _warn("This file lacks its link's alpha, so the family's is used. If not the same, refit.")
    if "pickled" in saved:
        family = function_from_state(saved["pickled"])
        if isinstance(family, families.Family):
            return family
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warned of this link when it was made
        if "link_arguments" in saved:
            link = getattr(families.links, saved["link"])(**saved["link_arguments"])
        else:
            link = type(saved.get("link", "Link"), (LostFamily,), {})()
        if "pickled" in saved:  # the link alone serves the summary and the predictions
            return type(
                saved.get("name", "Family"), (LostFamily,), {"link": link, "saved": saved}
            )()
        return getattr(families, saved["name"])(link=link, check_link=False, **saved["arguments"])


def follow_up_to_state(own: FollowUp) -> State:
    return save_record(own) | {"levels": None if own.levels is None else index_to_state(own.levels)}


def follow_up_from_state(saved: State) -> FollowUp:
    levels = saved["levels"] and index_from_state(saved["levels"])
    return load_record(FollowUp, saved, levels=levels)


def fit_to_state(fit: Fit) -> State:
    if not isinstance(fit.sample.rows, ArrayRows):  # the rows will not be in the file
        fit.precompute_from_rows()
    fit.precompute()
    return _fit_to_state(fit)


def _options_to_state(options: FitOptions) -> State:
    fixed = {name: float(value) for name, value in options.fixed.items()}
    bounds = {name: tuple(map(float, pair)) for name, pair in options.bounds.items()}
    return save_record(options) | {"fixed": fixed, "bounds": bounds}


def several_to_state(fits: ResponseFits) -> State:
    if not isinstance(fits.sample.rows, ArrayRows):
        fits.precompute_from_rows()
    cached = fits.cached
    if fits.ridges is not None and CRITERIA[fits.ridges.criterion].formula:
        # Their errors and intervals follow from these, without the rows.
        cached = {j: TuningCache(x.new_rows, x.why_fixed, moves=x.moves) for j, x in cached.items()}
    return {
        "own": [(j, fit_to_state(fit)) for j, fit in fits.own.items()],
        "options": _options_to_state(fits.options),
        "ridges": save_record(fits.ridges),
        "known": [(j, _cache_to_state(found)) for j, found in cached.items()],
        "from_rows": [(j, copies, save_record(law)) for j, (copies, law) in fits.from_rows.items()],
        "held_out": fits.cached_held_out,
    }


def several_from_state(state: State, sample: Sample, variant: Variant) -> ResponseFits:
    own = {}
    for j, saved in state["own"] if "own" in state else enumerate(state["fits"]):  # or format 2
        sample.cache.by_response[j] = sample.response(j)
        own[j] = fit_from_state(saved | {"format": state["format"]}, sample.response(j), variant)
    fits = ResponseFits(
        sample,
        variant,
        load_record(FitOptions, state.get("options")) or own[0].options,
        cast(dict[int, LinearFit], own),
        load_record(Ridges, state.get("ridges")),
        {j: _cache_from_state(found) for j, found in state.get("known", ())},
        {j: (copies, load_record(Residuals, law)) for j, copies, law in state.get("from_rows", ())},
        state.get("held_out"),
    )
    if state["format"] == 3 and fits.ridges is not None:
        migrate_ridges(fits, fits.ridges)
    return fits


def _fit_to_state(fit: Fit) -> State:
    is_shared = fit.spectrum is fit.sample.cache.spectra.get(None)  # and saved with the model
    saved = save_record(fit, Fit) | {
        "options": _options_to_state(fit.options),
        "criterion": fit.criterion.name,
        "reason": tuple(fit.reason),
        "basis": None if is_shared else _spectrum_to_state(fit.spectrum),
        **_cache_to_state(fit.uncertainty.cached),
    }
    if isinstance(fit, GLMFit):
        return saved | {"glm": _glm_to_state(fit)}
    assert isinstance(fit, LinearFit)
    if fit.tested is not fit:
        saved["plain"] = _fit_to_state(fit.tested)
    if isinstance(fit, AdaptiveFit):
        saved["adaptive"] = save_record(fit)
    saved["residuals"] = save_record(fit.cached_residuals)
    return saved | {"slopes": fit.slopes, "constant": isinstance(fit, ConstantFit)}


def _cache_to_state(cached: TuningCache) -> State:
    intervals = [(*key, save_record(found)) for key, found in cached.intervals.items()]
    absent = dict.fromkeys(["test", "spread", "candidates", "errors"])
    return save_record(cached) | (save_record(cached.new_rows) or absent) | {"intervals": intervals}


def _cache_from_state(state: State) -> TuningCache:
    label = state.get("test", state.get("spread") and "score")  # format 3 has no other
    new_rows = label and load_record(NewRows, state, label=label)
    intervals = {
        (method, alpha): load_record(Intervals, ends) for method, alpha, ends in state["intervals"]
    }
    return load_record(TuningCache, state, new_rows=new_rows, intervals=intervals)


def _glm_to_state(fit: GLMFit) -> State:
    saved = save_record(fit.goodness) | save_record(fit, GLMFit)
    fit.trace()
    if (working := fit.working) is not None:
        rows = working.sample.rows and working.sample.block("the saved copy")
        saved["working"] = _fit_to_state(working) | {
            **save_record(working),
            "basis": _spectrum_to_state(working.spectrum),
            "rows": rows and (rows.y, rows.weights),
        }
        if rows and rows.X is not fit.sample.block("the saved copy").X:
            saved["working"]["X"] = rows.X
    if isinstance(fit, CoxFit):
        saved["cox"] = save_record(fit.baseline), fit.concordance, fit.cached_separating
    if (tests := fit.cached_tests) is not None:
        basis = tests.spectrum and _spectrum_to_state(tests.spectrum)
        saved["tests"] = save_record(tests) | {"basis": basis}
    return saved


def fit_from_state(state: State, sample: Sample, variant: Variant) -> Fit:
    migrate_fit(state, sample, variant)
    read = _glm_from_state if "glm" in state else _linear_from_state
    fit = read(state, sample, variant)
    cached = fit.uncertainty.cached = _cache_from_state(state)
    if state["format"] < 4 and cached.why_fixed is None:  # it had no interval, and gets none
        cached.why_fixed = ""
    if isinstance(fit, LinearFit):
        fit.uncertainty = withheld_if_whitened(fit)
    return fit


def _shared_fields(state: State, sample: Sample, variant: Variant) -> State:
    if state["criterion"] not in CRITERIA:
        raise SavedResultsError(
            f"These results were tuned by {state['criterion']!r}, which this release does not "
            "have. Upgrade wocrstats."
        )
    own = state.get("basis")
    return load_fields(Fit, state) | {
        "sample": sample,
        "variant": variant,
        "options": load_record(FitOptions, state["options"]),
        "criterion": CRITERIA[state["criterion"]],
        "spectrum": _spectrum_from_state(own) if own else sample.spectrum(state["form"]),
        "reason": Reason(*state.get("reason", ())),
    }


def _linear_from_state(state: State, sample: Sample, variant: Variant) -> LinearFit:
    fields = _shared_fields(state, sample, variant)
    if "plain" in state:
        fields["plain"] = _linear_from_state(state["plain"], sample, variant)
    fit: LinearFit
    if state.get("constant"):
        fit = ConstantFit.of(sample, variant, fields["options"])
    elif "adaptive" in state:
        fit = AdaptiveFit(**fields, **state["adaptive"], uncertainty=learned_uncertainty())
    elif fields.get("groups") is not None:
        kind = RandomFit if random_terms(sample.encoder) else RescaledFit
        fit = kind(**fields, uncertainty=uncertainty_of_groups(fields["criterion"]))
    elif "plain" in state:
        fit = RescaledFit(**fields, uncertainty=curve_uncertainty(fields["options"], None))
    else:
        fit = LinearFit(**fields, uncertainty=curve_uncertainty(fields["options"], state["form"]))
    fit.slopes = state["slopes"]
    fit.cached_residuals = load_record(Residuals, state.get("residuals"))
    return fit


def _glm_from_state(state: State, sample: Sample, variant: Variant) -> GLMFit:
    glm = state["glm"]
    fit = (CoxFit if "cox" in glm else GLMFit)(
        **_shared_fields(state, sample, variant),
        **load_fields(GLMFit, glm),
        uncertainty=inner_uncertainty(),
        goodness=load_record(Goodness, glm),
    )
    if isinstance(fit, CoxFit):
        baseline, fit.cached_concordance, fit.cached_separating = glm["cox"]
        fit.cached_baseline = load_record(Baseline, baseline)
    if (saved := glm.get("working")) is not None:
        fields = _shared_fields(saved, sample, variant)
        if rows := saved["rows"]:
            rows = ArrayRows(Block(saved.get("X", sample.block("loading").X), *rows))
        fields["sample"] = replace(sample.on(fields["spectrum"]), rows=rows)
        fields["uncertainty"] = inner_uncertainty()
        fit.cached_working = load_record(WorkingFit, saved, **fields)
    if (saved := glm.get("tests")) is not None:
        spectrum = saved["basis"] and _spectrum_from_state(saved["basis"])
        fit.cached_tests = load_record(Debiased, saved, spectrum=spectrum)
    fit.uncertainty = glm_uncertainty(fit)
    return fit


class CopiesAttributes:
    """Copies attribute by attribute. Going through the saved state would lose lambdas."""

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin
