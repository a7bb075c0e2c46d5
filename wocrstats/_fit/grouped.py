"""Fits with a penalty for each group of predictors."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data import listing
from .._decompose.blocks import Rows
from .._decompose.spectrum import Spectrum
from .._decompose.svd import rescaled
from .._inference.intervals import Intervals
from .._inference.profile import GroupInference
from .._inference.sandwich import Sandwich, without_error
from .._inference.signs import RowSigns, row_signs
from .._numeric import Array
from .._tuning.auto import leverage_reason, may_be_uneven
from .._tuning.criteria import CRITERIA, Criterion
from .._tuning.groups import GroupFactor, GroupObjective, PenaltyScale, group_objective
from .._tuning.noise import NoiseModel, Pilot
from .._tuning.objective import Domain
from .._tuning.options import FitOptions
from .._tuning.pilot import estimate_noise
from .._tuning.tune import user_ranges
from .._tuning.variants import RIDGE
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from .base import Fit
from .linear import tune_by
from .rescaled import RescaledFit
from .sample import Sample

_NEARER_ZERO = 1e-5  # than the search's end, for a penalty of 0 that the basis must hold
_NO_NOISE_DF = 0.05  # with fewer residual DF, the search's end sets the size of the penalties
_WIDEST_SE = 100.0  # of log(lambda); beyond it the criterion is flat


class GroupTuning(NamedTuple):
    """Its field names are part of the saved format."""

    theta: Array  # (groups,)
    penalties: Array  # (groups,) as reported
    edf: Array  # (groups,)
    bends: tuple[float, float]  # of the `PenaltyScale`
    domain: tuple[Array, Array, Array]

    @classmethod
    def at(cls, objective: GroupObjective, theta: Array, ranges: Array) -> GroupTuning:
        penalties, (lower, upper, _) = objective.scale.reported(theta), objective.domain
        penalties = np.where(
            theta >= upper, ranges[:, 1], np.where(theta <= lower, ranges[:, 0], penalties)
        )
        edf = np.where(np.isinf(penalties), 0.0, objective.edf(theta))
        return cls(theta, penalties, edf, objective.scale, objective.domain)

    def as_ridge(self, sample: Sample) -> tuple[Spectrum, float]:
        """Return a scaling of the predictors, and the one lambda that gives this fit on it."""
        spectrum, penalties, scale = sample.spectrum(), self.penalties, PenaltyScale(*self.bends)
        inside = (penalties > 0) & (penalties < np.inf)
        if np.isinf(penalties).all():
            return spectrum, np.inf
        common, relative = 0.0, np.where(penalties == 0, 1.0, np.inf)
        if inside.any():
            common = float(np.exp(np.log(penalties[inside]).mean()))
            zero = scale.penalties(scale.ends)[0] * (
                _NEARER_ZERO if spectrum.df_least_squares else 1
            )
            relative = np.where(penalties == 0, zero, penalties) / common
        factors = np.ones(len(spectrum.basis.multiplier))
        for columns, factor in zip(group_columns(sample), relative, strict=True):
            factors[columns] = factor
        return rescaled(spectrum, factors), common


def group_columns(sample: Sample) -> list[Array]:
    return list((sample.penalty_groups or {}).values())


def penalty_names(sample: Sample) -> list[str]:
    return [f"lambda[{name}]" for name in sample.penalty_groups or {}]


def group_ranges(sample: Sample, options: FitOptions) -> Array:
    """Return the range (groups, 2) of each penalty. Plain "lambda" stands for all of them."""
    names = penalty_names(sample)
    for option, given in (("fixed", options.fixed), ("bounds", options.bounds)):
        for name in given:
            if name not in ("lambda", *names):
                raise OptionError(
                    f"{option}[{name!r}]: there is no such penalty. {_suggest(name, names)}"
                )

    def own(name: str) -> tuple[float, float]:
        key = name if name in options.fixed or name in options.bounds else "lambda"
        fixed, bounds = (
            {"lambda": given[key]} if key in given else {}
            for given in (options.fixed, options.bounds)
        )
        found = user_ranges(RIDGE, replace(options, fixed=fixed, bounds=bounds))
        return found.get("lambda", (0.0, np.inf))

    return np.array([own(name) for name in names])


def group_criterion(options: FitOptions) -> Criterion:
    """With several penalties GCV has many minima, some of which interpolate. So "auto" is REML."""
    criterion = CRITERIA["reml" if options.criterion == "auto" else options.criterion]
    if criterion.formula is None:
        raise OptionError(
            f"penalty_groups cannot be tuned by criterion={criterion.name!r}, and so take no "
            "folds. Use 'reml', 'gcv' or 'aic'."
        )
    if options.max_components is not None:
        raise OptionError("max_components does not apply to penalty_groups. Leave it out.")
    criterion.check(RIDGE)
    return criterion


def group_pilot(unscaled: Spectrum, own: Pilot) -> Pilot:
    """Without residuals, the noise is better told from the signal under the groups' scaling."""
    pilot = estimate_noise(unscaled)
    return pilot if pilot.from_least_squares else own._replace(from_least_squares=False)


@dataclass(kw_only=True)
class GroupedFit(Fit):
    """What the linear model and the GLM share. Their `tuned` is that of `GroupTuning.as_ridge`."""

    groups: GroupTuning
    group_signs: RowSigns | None = None

    is_rescaled = True

    @cached_property
    @abstractmethod
    def group_inference(self) -> GroupInference: ...

    @abstractmethod
    def unscaled_rows(self) -> Rows:
        """Return the rows of the least-squares problem that the inference is about."""

    @property
    def signs(self) -> RowSigns | None:
        """Evidence in the rows that a nonrobust error of some log(lambda) is too small."""
        if (
            self.group_signs is None
            and self.robust is None
            and np.isfinite(self.sandwich.cov).any()
        ):
            with suppress(DataError, NotAvailableError):  # the rows may be gone or changed
                rows, inference = self.unscaled_rows(), self.group_inference
                filters = 1 - inference.quadratic.solve(self.groups.theta).rest.diagonal()
                setup = rows, inference.noise, filters, self.sandwich.cov
                self.group_signs = row_signs(*setup, lambda x: replace(inference, noise=x).cov)
        return self.group_signs

    def _group_objective(self, spectrum: Spectrum, criterion: Criterion) -> GroupObjective:
        return GroupObjective(
            spectrum,
            criterion,
            self.options.df_offset(spectrum),
            GroupFactor.of(spectrum, group_columns(self.sample)),
            PenaltyScale(*self.groups.bends),
            Domain(*self.groups.domain),
        )

    @property
    def tuning_names(self) -> list[str]:
        return penalty_names(self.sample)

    @property
    def tuning_params(self) -> Array:
        return self.groups.penalties

    @property
    def tuning_logs(self) -> Array:
        return np.ones(len(self.groups.theta), dtype=bool)

    @property
    def is_fixed(self) -> Array:
        """Flag the penalties that the user fixed."""
        return np.equal(*group_ranges(self.sample, self.options).T)

    def named(self, flags: Array) -> str:
        names = list(self.sample.penalty_groups or {})
        return listing([names[g] for g in np.flatnonzero(flags)], 5)

    @property
    def sandwich(self) -> Sandwich:
        if self.known_sandwich is None:
            self.known_sandwich = self._sandwich()
        return self.known_sandwich

    def _tends_to_zero(self, theta: Array) -> bool:
        """Whether these penalties interpolate, so that only their ratios are determined."""
        spectrum, least = self.sample.spectrum(), group_ranges(self.sample, self.options)[:, 0]
        if spectrum.df_least_squares or np.any((least > 0) & (least < np.inf)):
            return False
        return bool(spectrum.rank - self.group_inference.objective.edf(theta).sum() < _NO_NOISE_DF)

    def _sandwich(self) -> Sandwich:
        theta, (lower, upper, _) = self.groups.theta, self.groups.domain
        if self.is_fixed.all():
            return without_error("fixed", "The tuning was fixed, not estimated.", len(theta))
        if self._tends_to_zero(theta):
            reason = "The criterion is least with no noise, where every finite lambda tends to 0."
            return without_error("boundary", reason, len(theta))
        cov, inside = self.group_inference.cov.copy(), (theta > lower) & (theta < upper)
        flat = inside & ~(cov.diagonal() < _WIDEST_SE**2)
        cov[flat], cov[:, flat] = np.nan, np.nan
        at_end, penalties = ~inside & ~self.is_fixed, self.groups.penalties
        cases = {
            "the effects are shrunk to zero (lambda is infinite)": at_end & np.isinf(penalties),
            "the effects are not shrunk (lambda is 0)": at_end & (penalties == 0),
            "lambda is at the bound that was given": at_end
            & (penalties > 0)
            & (penalties < np.inf),
            "the criterion is flat": flat,
        }
        reasons = [f"In {self.named(at)}, {it}." for it, at in cases.items() if at.any()]
        status = "boundary" if at_end.any() else "plateau" if flat.any() else "interior"
        reason = " ".join(reasons) or "The optimum is interior, with real curvature."
        return Sandwich(status, reason, cov)

    def intervals(self, method: str = "score", alpha: float = 0.05) -> Intervals:
        if (method, alpha) not in self.known_intervals:
            self.known_intervals[method, alpha] = self._intervals(method, alpha)
        return self.known_intervals[method, alpha]

    def _intervals(self, method: str, alpha: float) -> Intervals:
        if method == "bootstrap":
            self.require_bootstrap()
        if method == "wald" and self.sandwich.status not in ("interior", "fixed"):
            raise NotAvailableError(
                f"A Wald interval needs a standard error for every penalty. {self.sandwich.reason} "
                "Use method='score'."
            )
        inference, groups = self.group_inference, self.groups
        ends = inference.by_wald(alpha) if method == "wald" else inference.by_score(alpha)
        own, ranges = np.diagonal(ends, axis1=0, axis2=2).T, group_ranges(self.sample, self.options)
        lower, upper = (end[:, None] for end in groups.domain[:2])
        params = np.where(own <= lower, ranges[:, :1], inference.objective.scale.penalties(own))
        params = np.where(own >= upper, ranges[:, 1:], params)
        params = np.where(own == groups.theta[:, None], groups.penalties[:, None], params)
        vanishes = np.array([self._tends_to_zero(theta) for theta in ends[:, 0]])
        params[vanishes, 0] = ranges[vanishes, 0]
        edf = np.column_stack([inference.edf_intervals(ends), np.append(groups.edf, self.edf)])
        edf = np.column_stack([edf.min(axis=1), edf.max(axis=1)])
        edf[np.append(np.isinf(params[:, 0]), False)] = 0.0
        edf[np.append(np.isinf(params[:, 1]), np.isinf(params[:, 1]).all()), 0] = 0.0
        return Intervals(params, edf[-1], np.full((self.spectrum.rank, 2), np.nan), 1, edf[:-1])

    def settle(self) -> None:
        if self.sandwich.status not in ("fixed", "unavailable"):
            self.intervals()
            self.group_signs = self.signs

    def position(self, group: Any) -> int:
        names = list(self.sample.penalty_groups or {})
        for known in (names, self.tuning_names):
            if str(group) in known:
                return known.index(str(group))
        raise OptionError(f"There is no group {group!r}. {_suggest(group, names)}")

    def equality_test(self, first: Any, second: Any) -> tuple[float, float]:
        """Return the statistic for two groups' penalties being equal, and its DF."""
        pair, (lower, upper, chosen) = [*map(self.position, (first, second))], self.groups.domain
        if pair[0] == pair[1]:
            raise OptionError(f"Give two different groups, not {first!r} twice.")
        if chosen[pair].any() or np.any(lower[pair] == upper[pair]):
            raise NotAvailableError(
                "Only penalties that were freely tuned can be compared, and one of these is fixed "
                "or bounded, or its predictors are constant. Fit without fixed= and bounds=."
            )
        return self.group_inference.equality_z(pair), self.group_inference.noise.df


@dataclass(kw_only=True)
class GroupedLinearFit(GroupedFit, RescaledFit):
    def unscaled_rows(self) -> Rows:
        return self.sample.live_rows("the check of the penalties' errors")

    @cached_property
    def group_inference(self) -> GroupInference:
        plain, theta = self.plain, self.groups.theta
        objective = self._group_objective(plain.spectrum, self.criterion)
        pilot = group_pilot(plain.spectrum, self.pilot)
        model = NoiseModel.spherical if plain.robust is None else plain.robust.noise_model
        return GroupInference(
            objective, objective, theta, model(plain.spectrum, pilot), np.ones(len(theta))
        )


def tune_groups(sample: Sample, options: FitOptions) -> GroupedLinearFit:
    criterion, ranges = group_criterion(options), group_ranges(sample, options)
    plain = tune_by(sample, None, RIDGE, CRITERIA["reml"], replace(options, fixed={}, bounds={}))
    if not ranges.any():  # least squares, whose tests are then offered with any residual DF
        plain = tune_by(sample, None, RIDGE, criterion, replace(plain.options, fixed={"lambda": 0}))
    shared = float(plain.tuned.params[0])
    objective = group_objective(
        plain.spectrum, group_columns(sample), criterion, options, ranges, shared
    )
    theta, value = objective.minimize(objective.starts(shared))
    groups = GroupTuning.at(objective, theta, ranges)
    spectrum, common = groups.as_ridge(sample)
    held = replace(plain.options, fixed={"lambda": common})
    tuned = tune_by(sample.on(spectrum), None, RIDGE, criterion, held).tuned
    setup = sample, RIDGE, options, criterion, spectrum, tuned._replace(value=value)
    fit = GroupedLinearFit(*setup, plain=plain, groups=groups)
    if sample.rows is not None and may_be_uneven(plain.spectrum):
        sample.extremes = found = sample.extremes or sample.count_extremes(plain.spectrum)
        if found.full or (found.extreme and not criterion.likelihood):
            fit.criterion_reason = leverage_reason(found.extreme)
    return fit
