"""From a user's options to an objective, and from its optimum to the weights."""

from __future__ import annotations

from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._checks import whole_number
from .._decompose.spectrum import Spectrum
from .._numeric import TINY, ZERO_WEIGHT, Array
from ..exceptions import OptionError, _suggest
from .criteria import CRITERIA, Criterion
from .curves import Range, Support, Threshold
from .folds import simplest_within_one_se
from .objective import Domain
from .options import FitOptions
from .orderings import DEFAULT_KRYLOV_LENGTH
from .pilot import estimate_noise
from .search import Optimum, minimize
from .spectral import CurveObjective, SameCurve, SpectralObjective
from .variants import Variant


class Tuned(NamedTuple):
    """The optimal parameters, and their filter factors."""

    theta: Array  # (t,) on the search scale
    setting: float
    params: Array  # every tuning parameter, as reported
    value: float  # of the criterion, for the final fit
    filters: Array  # (m,) the filter factors: the share of each gamma that the fit keeps
    jacobian: Array  # (m,) or (m, m): d(filters * gamma)/d(gamma) at this tuning
    n_components: int
    component_df: Array  # (m,) each component's part in the EDF

    @property
    def jacobian_trace(self) -> float:
        return float(self.jacobian.sum() if self.jacobian.ndim == 1 else self.jacobian.trace())

    @property
    def edf(self) -> float:
        return float(self.component_df.sum())


def _number(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise OptionError(f"{what} must be a number, not {value!r}.")
    return float(value)


def user_ranges(variant: Variant, options: FitOptions) -> dict[str, Range]:
    """Return the range that `fixed` or `bounds` gives each parameter that they name."""
    names, ranges = [parameter.name for parameter in variant._parameters], {}
    for option, given in (("fixed", options.fixed), ("bounds", options.bounds)):
        for name, value in given.items():
            what = f"{option}[{name!r}]"
            if option == "fixed" and name == "k" and isinstance(variant.curve, Threshold):
                continue
            if name not in names:
                raise OptionError(
                    f"{what}: {variant.name} has no such parameter. "
                    + _suggest(name, names, option=True)
                )
            if name in ranges:
                raise OptionError(f"{name!r} is in both fixed and bounds. Give only one.")
            if option == "bounds" and name in variant.curve.held:
                raise OptionError(f"{variant.name} does not tune {name!r}. Set it with fixed=.")
            pair = (value, value) if option == "fixed" else value
            if np.shape(pair) != (2,) and option == "bounds":
                raise OptionError(f"{what} must be a pair (lower, upper), not {value!r}.")
            low, high = (_number(end, what) for end in pair)
            if option == "bounds" and not low < high:
                raise OptionError(f"{what} is {value!r}. Put the smaller end first, or use fixed=.")
            for end in (low, high):
                if wanted := _objection(variant, name, end, option == "bounds"):
                    raise OptionError(f"{what} must be {wanted}, not {end!r}.")
            ranges[name] = (low, high)
    return ranges


def _objection(variant: Variant, name: str, value: float, as_bound: bool) -> str | None:
    setting = variant._ordering.setting
    if setting is not None and name == setting.name:
        low, high = setting._range(np.zeros(0))
        return None if low <= value <= high else f"between {low:g} and {high:g}"
    which = [parameter.name for parameter in variant.curve.parameters].index(name)
    return variant.curve.check(which, value, as_bound)


def _component_limit(
    variant: Variant, options: FitOptions, ranges: dict[str, Range], rank: int
) -> int | None:
    if not variant.curve.counts or (wanted := ranges.get(variant.curve.parameters[0].name)) is None:
        return options.max_components
    most = min(options.max_components or rank, rank)
    if wanted[0] > most:
        raise OptionError(
            f"{wanted[0]:g} components were asked for, but at most {most} exist here."
        )
    if np.isinf(wanted[1]):
        return int(min(max(wanted[0], DEFAULT_KRYLOV_LENGTH), most))
    return int(np.clip(wanted[1], 1, most))


def _fixed_count(
    variant: Variant, options: FitOptions, spectrum: Spectrum
) -> tuple[int, float] | None:
    """Return the number of components that fixed={"k": ...} asks of a threshold, and its c."""
    if not isinstance(variant.curve, Threshold) or "k" not in options.fixed:
        return None
    if "c" in options.fixed or "c" in options.bounds:
        raise OptionError("fixed['k'] sets the threshold c. Give only one of them.")
    count = whole_number(options.fixed["k"], "fixed['k']", 0)
    if count > (most := min(options.max_components or spectrum.rank, spectrum.rank)):
        raise OptionError(f"{count} components were asked for, but at most {most} exist here.")
    least, usual, _ = variant.curve.cut_points(variant._ordering.z(spectrum, None)[None])
    if count and np.isposinf(least[0, count]) and variant._ordering.linear:
        counts = np.append(0, np.flatnonzero(least[0] < np.inf))
        raise OptionError(
            f"Components {count} and {count + 1} have the same variance, as in a balanced design, "
            f"so there are no first {count}. Keep {counts[counts < count].max()} or "
            f"{counts[counts > count].min()}, or use ridge."
        )
    return count, float(usual[0, count])


def make_objective(
    kind: type[SameCurve],
    spectrum: Spectrum,
    variant: Variant,
    criterion: Criterion,
    options: FitOptions,
    **fields: Any,
) -> SameCurve:
    """Set up an objective of this kind. `fields` are those that the kind adds."""
    ordering = variant._ordering
    curve = variant.curve
    ranges = user_ranges(variant, options)
    limit = _component_limit(variant, options, ranges, spectrum.rank)
    if (fixed := _fixed_count(variant, options, spectrum)) is not None:
        # In folds, whose z differ, the limit alone keeps the count.
        count, cut = fixed
        if criterion.refits:
            cut = 0.0 if count else 1e150
        limit = count or None
        ranges["c"] = cut, cut
    settings = ordering.settings
    if ordering.setting is not None and ordering.setting.name in ranges:
        low, high = ranges[ordering.setting.name]
        settings = tuple(sorted({low, high, *(value for value in settings if low < value < high)}))

    @cache
    def unit() -> float:
        return estimate_noise(spectrum).variance if ordering.z_is_energy else 1.0

    support = Support(ordering.z(spectrum, limit), unit, spectrum.df_least_squares == 0)
    ends = np.empty((len(curve.parameters), 2))
    for i, parameter in enumerate(curve.parameters):
        natural = ranges.get(parameter.name) or curve.default_range(i, support)
        ends[i] = parameter._to_search(np.array(natural))
    domain = Domain(ends[:, 0], ends[:, 1], np.array([p.name in ranges for p in curve.parameters]))
    return kind(
        spectrum=spectrum,
        variant=variant,
        criterion=criterion,
        domain=domain,
        support=support,
        df_offset=options.df_offset(spectrum),
        limit=limit,
        settings=settings,
        responses=spectrum.observed,
        **fields,
    )


def weights_of(spectrum: Spectrum, variant: Variant, options: FitOptions) -> SpectralObjective:
    """Return an objective of which only the weights and the DF are read. It needs no rows."""
    return make_objective(SpectralObjective, spectrum, variant, CRITERIA["aic"], options)


def search(objective: CurveObjective, options: FitOptions) -> Optimum:
    if options.one_se and not objective.domain.free:
        raise OptionError("one_se has no tuning to move, as it is fixed. Leave out one of the two.")
    best = minimize(objective)
    return simplest_within_one_se(objective, best) if options.one_se else best


def tune(objective: CurveObjective, options: FitOptions, optimum: Optimum | None = None) -> Tuned:
    """Find the observed response's optimum, unless it is given, and describe the fit there."""
    optimum = optimum or search(objective, options)
    theta = optimum.theta[0]
    setting = float(optimum.setting[0])
    value = float(optimum.value[0])
    if objective.is_tuned and not np.isfinite(value):
        raise OptionError(
            f"criterion={objective.criterion.name!r} cannot be computed anywhere in the search "
            f"range, because too few of the {objective.spectrum.nobs} rows are left over. Widen "
            "the bounds, or use criterion='gcv'."
        )
    branch = objective.at_setting(setting)
    curve = objective.curve
    ordering = objective.ordering
    final, rank = curve.final(theta)[None, None], objective.spectrum.rank
    if curve.selects and not objective.is_step:
        value = float(branch.values(final)[0, 0])
    parts = branch.components
    weight, _, slope = branch.weights(final)
    weight = np.where(weight > ZERO_WEIGHT, weight, 0.0)
    slope = np.zeros_like(weight) if slope is None else np.where(weight > 0, slope, 0.0)

    params = objective.reported(theta[None], np.array([setting]))[0]
    params[-len(theta) :] = curve.reported(params[-len(theta) :], objective.support)
    for i, parameter in enumerate(objective.variant._parameters):
        params[i] = options.fixed.get(parameter.name, params[i])  # exactly as typed
    if (fixed := _fixed_count(objective.variant, options, objective.spectrum)) is not None:
        params[-1] = fixed[1]
    jacobian = ordering.jacobian(parts, weight[0, 0], slope[0, 0], rank)
    charged = None if parts.cost is None else float(weight[0, 0] @ parts.cost[0])
    return Tuned(
        theta=theta,
        setting=setting,
        params=params,
        value=value if np.isfinite(value) else np.nan,
        filters=ordering.filters(parts, weight, rank)[0, 0],
        jacobian=jacobian,
        n_components=int(np.count_nonzero(weight > 1e-12)),
        component_df=component_df(objective.spectrum, jacobian, charged),
    )


def component_df(spectrum: Spectrum, jacobian: Array, charged: float | None) -> Array:
    """Share out the EDF, which is the Jacobian's trace unless the criteria charged another DF."""
    if charged is not None:
        return nearest_shares(jacobian.diagonal(), charged)
    # Steep weights that follow the response can have a trace above the number of rows.
    most = spectrum.nobs - spectrum.n_unshrunk
    return jacobian * (most / max(jacobian.sum(), most))


def nearest_shares(values: Array, total: float) -> Array:
    """Return the nearest numbers between 0 and 1 that have this total, or as much as fits."""
    shifts = np.sort(np.concatenate([-values, 1 - values]))
    low, high = 0, len(shifts) - 1
    while high - low > 1:  # the sum is linear between these shifts
        middle = (low + high) // 2
        enough = np.clip(values + shifts[middle], 0, 1).sum() >= total
        low, high = (low, middle) if enough else (middle, high)
    below, above = (np.clip(values + shifts[i], 0, 1) for i in (low, high))
    step = (total - below.sum()) / max(above.sum() - below.sum(), TINY)
    return below + np.clip(step, 0, 1) * (above - below)
