"""Tune and fit a generalised linear model.

Ridge is tuned exactly, on the deviance. Any other variant is tuned on the quadratic
approximation about the ridge fit, and its weights then become a penalty on the deviance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._decompose.blocks import Block
from .._decompose.spectrum import Spectrum
from .._decompose.svd import decompose
from .._fit.sample import Sample
from .._numeric import Array
from .._tuning.auto import choose_criterion
from .._tuning.criteria import CRITERIA, at_unit_scale
from .._tuning.options import FitOptions
from .._tuning.search import Optimum, minimize
from .._tuning.spectral import SpectralObjective
from .._tuning.tune import make_objective, tune
from .._tuning.variants import RIDGE, Variant
from ..exceptions import OptionError
from .deviance import DevianceObjective
from .generalized import GLMFit, glm_fit
from .irls import Likelihood

_PATIENCE = 100  # components added without improvement before the search stops
_WEAK_PRIOR = 0.16  # the penalty of a normal prior with SD 2.5 on each standardised slope


@dataclass
class GLMTuner:
    sample: Sample
    likelihood: Likelihood

    def fit(self, variant: Variant, options: FitOptions) -> GLMFit:
        if not variant._ordering.singular_components:
            raise OptionError(
                f"{variant.name} is not available for a GLM. Use a ridge or PCR variant."
            )
        if variant != RIDGE:
            return self._about(self._by_reml(FitOptions.checked(), ""), variant, options)
        if options.criterion != "auto":
            return self._ridge(options.criterion, options)
        if self.sample.spectrum().is_crowded:
            reason = "The criterion is REML because the rank is over a fifth of the rows."
        else:
            fit = self._ridge("aic" if self.likelihood.known_scale else "gcv", options)
            if options.fixed or not fit.goodness.separated:
                return fit
            reason = "The criterion is REML because the predictors all but separate the response."
        return self._by_reml(options, reason)

    def _objective(
        self, spectrum: Spectrum, variant: Variant, name: str, options: FitOptions
    ) -> DevianceObjective:
        criterion = CRITERIA[name]
        if criterion.formula is None:
            raise OptionError(
                f"criterion={name!r} is not available for a GLM. Use 'aic', 'bic', 'gcv' or 'reml'."
            )
        criterion.check(variant)
        criterion = at_unit_scale(criterion) if self.likelihood.known_scale else criterion
        rows = self.likelihood, spectrum.scores(self.sample.block("the fit").X)
        return make_objective(DevianceObjective, spectrum, variant, criterion, options, *rows)

    def _by_reml(self, options: FitOptions, reason: str) -> GLMFit:
        fit = self._ridge("reml", options)
        if fit.goodness.separated and not (options.fixed or options.bounds):
            # Even the marginal likelihood can rise all the way to lambda = 0.
            fit = self._ridge("reml", replace(options, bounds={"lambda": (_WEAK_PRIOR, np.inf)}))
            reason += f" To keep the slopes finite, lambda was held at {_WEAK_PRIOR} or more."
        return replace(fit, options=options, criterion_reason=reason)

    def _ridge(self, name: str, options: FitOptions) -> GLMFit:
        objective = self._objective(self.sample.spectrum(), RIDGE, name, options)
        optimum, at_end = minimize(objective), False
        if objective.is_tuned:
            least, greatest = objective.grid().points[[0, -1]]
            at_end = not least < optimum.theta[0] < greatest
            # At lambda = 0 itself the fit may not exist.
            optimum = optimum._replace(theta=np.maximum(optimum.theta, least))
        solved = objective.solve(optimum.theta[0])[1]
        return glm_fit(
            self.sample, objective, options, tune(objective, options, optimum), solved, at_end
        )

    def _best_count(self, objective: DevianceObjective) -> tuple[Optimum, str]:
        """Judge each number of components by its own deviance.

        A fit with few of them is too far from the ridge fit for the quadratic to hold.
        """
        points, q = objective.nested_fits()[1], objective.spectrum.n_fixed
        values: list[float] = []
        start, remark = None, ""
        for filters in objective.filters(points)[0]:
            columns = np.concatenate([np.arange(q), q + np.flatnonzero(filters)])
            if len(columns) == 0:
                columns, filters = np.array([0]), np.zeros(1)
            else:
                filters = filters[filters > 0]
            solved = self.likelihood.solve(
                objective.scores[:, columns], filters, 1 - filters, start
            )
            if values and self.likelihood.is_separated(solved):
                count = len(filters)
                remark = f"Fits with {count} or more components are separated, and were not tried."
                break
            if values and len(values) - np.argmin(values) > _PATIENCE:
                break
            values.append(objective.value_of(solved))
            start = solved.eta
        best = points[:, np.argmin(values)]
        return Optimum(best, np.array([min(values)]), np.array([np.nan])), remark

    def _about(self, pilot: GLMFit, variant: Variant, options: FitOptions) -> GLMFit:
        X, likelihood = self.sample.block("the fit").X, self.likelihood
        eta = pilot.spectrum.scores(X) @ pilot.coordinates + likelihood.offset
        spectrum = working_spectrum(self.sample, likelihood, eta)
        choice = choose_criterion(options.criterion, variant, spectrum, has_rows=False)
        name = choice.criterion.name
        reason = choice.reason and f"The criterion is {name.upper()} because {choice.reason}."
        if options.criterion == "auto" and likelihood.known_scale:  # it needs no small-sample guard
            name, reason = "bic" if variant.curve.selects else "aic", ""
        exact, optimum = self._objective(spectrum, variant, name, options), None
        if exact.is_step and exact.is_tuned:
            optimum, remark = self._best_count(exact)
            reason = f"{reason} {remark}".strip()
        quadratic = make_objective(SpectralObjective, spectrum, variant, exact.criterion, options)
        tuned = tune(quadratic, options, optimum)
        solved = likelihood.solve(exact.scores, tuned.filters, 1 - tuned.filters, eta)
        at_end = tuned.filters.min() > 1 - 1e-7 or tuned.filters.max() < 1e-7
        extra = tuned.edf - float(tuned.filters.sum())  # from weights that follow the response
        if variant.curve.selects:  # the trace is this count, but for round-off
            extra = tuned.n_components + spectrum.n_fixed - solved.df
        fit = glm_fit(self.sample, exact, options, tuned, solved, at_end, extra)
        return replace(fit, criterion_reason=reason)


def working_spectrum(sample: Sample, likelihood: Likelihood, eta: Array) -> Spectrum:
    """Decompose IRLS's weighted least-squares problem, the predictors scaled as for ridge."""
    multiplier = sample.spectrum().basis.multiplier
    factors = np.divide(
        1.0, multiplier**2, out=np.full(len(multiplier), np.inf), where=multiplier > 0
    )
    factors[sample.scaling.unpenalized] = 0.0
    working = Block(sample.block("the fit").X, *likelihood.working(eta))
    return decompose(working, replace(sample.scaling, standardize=False, penalty_factor=factors))[0]
