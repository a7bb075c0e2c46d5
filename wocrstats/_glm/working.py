"""The working problem: the weighted least squares of IRLS's last step (Green 1984).

A GLM gets the linear model's inference through it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, make_dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from .._data.blocks import ArrayRows
from .._decompose.svd import decompose
from .._fit.linear import LinearFit, objective_for
from .._fit.uncertainty.weight_curve import NoUncertainty
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.criteria import CRITERIA, at_unit_scale
from .._tuning.noise import Pilot
from .._tuning.options import FitOptions
from .._tuning.pilot import estimate_noise
from .._tuning.search import Optimum
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import tune, weights_of
from .deviance import DevianceObjective, Profile, has_no_df_left
from .irls import NUDGE
from .loss import Loss

_FAR = 15.0  # in log(lambda) beyond the d**2; further out, the slopes are near round-off


def working_sample(
    sample: Sample, likelihood: Loss, eta: Array, tilt: Array | float = 0.0
) -> Sample:
    """Return the working response and weights at eta, the predictors scaled as for ridge."""
    multiplier = sample.spectrum().basis.multiplier
    factors = np.divide(
        1.0, multiplier**2, out=np.full(len(multiplier), np.inf), where=multiplier > 0
    )
    factors[sample.recipe.scaling.unpenalized] = 0.0
    block = likelihood.working_rows(eta, sample, tilt)
    scaling = replace(sample.recipe.scaling, standardize=False, penalty_factor=factors)
    # Discrete responses repeat by chance, so repeated rows are not taken for copies.
    spectrum = replace(decompose(block, scaling)[0], repeats=0)
    return replace(sample.on(spectrum), rows=ArrayRows(block))


def score_gain(
    likelihood: Loss,
    eta: Array,
    working: Sample,
    move: Array,
    exact: Callable[[Loss], float],
    quadratic: Callable[[Array], float],
) -> float:
    """Return how much more the exact criterion's slope follows the response than the quadratic's.

    The quadratic holds the working weights fixed, but they move with the fit, most of all for a
    binary response. The two slopes, functions of a likelihood and of gamma, are compared along
    `move` (m,), the direction of gamma to which they are most sensitive.
    """
    spectrum = working.spectrum()
    padded = np.pad(move, (spectrum.n_unshrunk, 0))
    d_eta = spectrum.scores_times(working.block("the fit").X, padded[:, None])[:, 0]
    with np.errstate(all="ignore"):
        step = NUDGE * min(
            0.5 / np.abs(d_eta).max(), np.linalg.norm(spectrum.gamma) / np.linalg.norm(move)
        )
        nudged = likelihood.nudged(eta, step * d_eta)
    if not nudged:
        return 1.0
    up, down = (
        [exact(moved), quadratic(spectrum.gamma + sign * step * move)]
        for moved, sign in zip(nudged, (1, -1), strict=True)
    )
    by_exact, by_quadratic = np.subtract(up, down)
    # A gain under 1 is not used, since other directions may make up for it.
    return float(np.fmax(by_exact / by_quadratic, 1.0)) if by_quadratic else 1.0


def ridge_gain(exact: DevianceObjective, fit: WorkingFit, eta: Array, estimate: float) -> float:
    quadratic, spectrum = cast(SpectralObjective, fit.quadratic), fit.spectrum
    ends = np.log(spectrum.d[[-1, 0]] ** 2) + np.array([-_FAR, _FAR])
    theta = np.clip([[estimate]], *ends)

    def by_exact(likelihood: Loss) -> float:
        moved = replace(exact, likelihood=likelihood)
        moved.fits, moved.latest = dict(exact.fits), exact.latest
        return moved.gradient(theta[None], [0])[1].item()

    def by_quadratic(gamma: Array) -> float:
        moved = quadratic.for_responses(spectrum.observed._replace(gamma=gamma[None]))
        return moved.gradient(theta[None], [0])[1].item()

    move = quadratic.gradient_forms(theta, 0)[0, :-1] * spectrum.gamma
    return score_gain(exact.likelihood, eta, fit.sample, move, by_exact, by_quadratic)


@dataclass(kw_only=True)
class Corrected(CurveObjective):
    """The working problem's criterion in log(lambda), plus its difference from the exact one."""

    spline: Any  # of the difference in the criterion
    edf_gaps: Array  # the difference in the EDF, at the spline's knots
    gain: float = 1.0

    is_formula_alone = False

    def _difference(self, theta: Array) -> tuple[Array, Array]:
        """Past the knots, its slope is in proportion to lambda below and 1 / lambda above."""
        inside = np.clip(theta[..., 0], *self.spline.x[[0, -1]])
        slope, beyond = self.spline(inside, 1), theta[..., 0] - inside
        value = self.spline(inside) - slope * np.sign(beyond) * np.expm1(-np.abs(beyond))
        return value, slope * np.exp(-np.abs(beyond))

    def values(self, theta: Array) -> Array:
        return super().values(theta) + self._difference(theta)[0]

    def gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        (values, gradient), (gap, slope) = super().gradient(theta, which), self._difference(theta)
        return values + gap, gradient + slope[..., None]

    def edf(self, theta: Array) -> Array:
        gaps = np.interp(theta[..., 0], self.spline.x, self.edf_gaps)
        return np.maximum(super().edf(theta) + gaps, 0.0)


@cache
def _corrected(kind: type) -> type[Corrected]:
    return make_dataclass(f"Corrected{kind.__name__}", [], bases=(Corrected, kind))


@dataclass(kw_only=True)
class WorkingFit(LinearFit):
    """The working problem at the tuning that was found.

    It says how the criterion varies from sample to sample. Its criterion is only a quadratic
    approximation, so for ridge it is corrected to the exact one, which was found by the search.
    """

    known_scale: bool
    profile: Profile | None = None
    sample_size: int | None = None  # see `Loss`

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(1.0, np.inf, True) if self.known_scale else estimate_noise(self.spectrum)

    def precompute_from_rows(self) -> None:
        """Do nothing: only the GLM that this approximates is summarised, or predicts."""

    @cached_property
    def quadratic(self) -> CurveObjective:
        known = at_unit_scale(self.criterion, self.sample_size)
        criterion = known if self.known_scale else self.criterion
        return objective_for(self.sample, self.spectrum, self.variant, criterion, self.options)

    @cached_property
    def objective(self) -> CurveObjective:
        from scipy.interpolate import CubicHermiteSpline

        objective = self.quadratic
        if self.profile is None:
            return objective
        theta, values, slopes, edf, _, gain = self.profile
        own, own_slopes = objective.gradient(theta[None, :, None], [0])
        gaps = np.array([values - own[0], slopes - own_slopes[0, :, 0]])
        # Toward either end the criterion flattens, until its changes are round-off.
        sloped = np.abs(slopes) > 1e-6 * np.abs(values)
        sloped &= ~has_no_df_left(self.spectrum, edf)
        usable = np.logical_or.accumulate(sloped) & np.logical_or.accumulate(sloped[::-1])[::-1]
        if (usable := usable & np.isfinite(gaps).all(axis=0)).sum() < 2:
            return objective
        spline = CubicHermiteSpline(theta[usable], *gaps[:, usable])
        edf = edf - objective.edf(theta[None, :, None])[0]
        same = {item.name: getattr(objective, item.name) for item in fields(objective) if item.init}
        return _corrected(cast(Any, type(objective)))(
            **same, spline=spline, edf_gaps=edf[usable], gain=gain
        )


def inner_uncertainty() -> NoUncertainty:
    """Return that of a pilot fit or a working problem. Only the final GLM has any."""
    return NoUncertainty("unavailable", "This fit is only a step toward another.")


class Search(NamedTuple):
    """What a GLM's search found, from which its working problem is made when first needed."""

    sample: Sample
    options: FitOptions
    objective: DevianceObjective
    optimum: Optimum

    def working_fit(self, working: Sample, profile: Profile | None = None) -> WorkingFit:
        spectrum, variant, options = working.spectrum(), self.objective.variant, self.options
        return WorkingFit(
            working,
            variant,
            options,
            CRITERIA[self.objective.criterion.name],
            spectrum,
            tune(weights_of(spectrum, variant, options), options, self.optimum),
            inner_uncertainty(),
            known_scale=self.objective.likelihood.known_scale,
            profile=profile,
            sample_size=self.objective.likelihood.sample_size,
        )

    def working_ridge(self, eta: Array, estimate: float) -> WorkingFit:
        """Return ridge's working problem at the fit, whose log(lambda) is `estimate`."""
        objective = self.objective
        profile = objective.profile(estimate, np.full(2, estimate)) if objective.is_tuned else None
        working = self.working_fit(working_sample(self.sample, objective.likelihood, eta), profile)
        # With many predictors for the rows, the errors are already on the large side.
        if profile and objective.criterion.formula and not objective.spectrum.is_crowded:
            working.profile = profile._replace(gain=ridge_gain(objective, working, eta, estimate))
        return working
