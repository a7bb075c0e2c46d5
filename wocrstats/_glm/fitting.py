"""Tune and fit a generalised linear model.

Ridge is tuned exactly, on the deviance. Any other variant is tuned on the quadratic
approximation about the ridge fit, and its weights then become a penalty on the deviance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._decompose.basis import Basis
from .._decompose.blocks import Block
from .._decompose.svd import decompose
from .._fit.options import FitOptions
from .._fit.posing import request_for
from .._fit.sample import Sample
from .._numeric import Array
from .._progress import tracker
from .._tuning.auto import choose_criterion
from .._tuning.criteria import CRITERIA, Candidate, Criterion, at_unit_scale
from .._tuning.grid import nested_fits
from .._tuning.problem import Problem
from .._tuning.search import Optimum
from .._tuning.tune import describe, pose, tune
from .._tuning.variants import RIDGE, Variant
from ..exceptions import OptionError
from .deviance import RidgePath
from .irls import Likelihood, Solved

_PATIENCE = 100  # components added without improvement before the search stops
_WEAK_PRIOR = 0.16  # the penalty of a normal prior with SD 2.5 on each standardised slope


class GLMFit(NamedTuple):
    basis: Basis
    solved: Solved
    params: Array  # of the tuning
    kept: Array  # (m,)
    extra_df: float  # what weights that follow the response add to the trace
    criterion: str
    value: float
    reason: str  # a note on how the search departed from the usual one
    at_boundary: bool


@dataclass
class GLMTuner:
    sample: Sample
    likelihood: Likelihood
    known_scale: bool

    def _criterion(self, name: str) -> Criterion:
        if CRITERIA[name].formula is None:
            raise OptionError(
                f"criterion={name!r} is not available for a GLM. Use 'aic', 'bic', 'gcv' or 'reml'."
            )
        return at_unit_scale(CRITERIA[name]) if self.known_scale else CRITERIA[name]

    def _value(
        self,
        basis: Basis,
        solved: Solved,
        criterion: Criterion,
        options: FitOptions,
        extra_df: float = 0.0,
    ) -> float:
        spectrum = basis.spectrum
        size = solved.df + extra_df - spectrum.n_fixed
        room = spectrum.nobs - request_for(basis, options).df_offset - size
        loss = max(solved.deviance, 1e-300)
        if criterion.likelihood:
            loss, size = loss + solved.penalty, solved.log_det
        assert criterion.formula is not None
        candidate = Candidate(
            np.array(loss),
            np.array(size),
            np.array(room),
            spectrum.nobs,
            spectrum.n_fixed,
            spectrum.rank,
        )
        with np.errstate(all="ignore"):
            value = float(criterion.formula(candidate).value)
        return np.inf if np.isnan(value) else value

    def fit(self, variant: Variant, options: FitOptions) -> GLMFit:
        if not variant._ordering.singular_components:
            raise OptionError(
                f"{variant.name} is not available for a GLM. Use a ridge or PCR variant."
            )
        if variant == RIDGE:
            return self._ridge(options)
        pilot = self._by_reml(FitOptions.checked(), "")
        return self._about(pilot, variant, options)

    def _ridge(self, options: FitOptions) -> GLMFit:
        if options.criterion != "auto":
            return self._ridge_by(options.criterion, options)
        if self.sample.basis().spectrum.is_crowded:
            reason = "The criterion is REML because the rank is over a fifth of the rows."
        else:
            fit = self._ridge_by("aic" if self.known_scale else "gcv", options)
            if options.fixed or not self.is_separated(fit.solved):
                return fit
            reason = "The criterion is REML because the predictors all but separate the response."
        return self._by_reml(options, reason)

    def _by_reml(self, options: FitOptions, reason: str) -> GLMFit:
        fit = self._ridge_by("reml", options)
        if self.is_separated(fit.solved) and not (options.fixed or options.bounds):
            # Even the marginal likelihood can rise all the way to lambda = 0.
            fit = self._ridge_by("reml", replace(options, bounds={"lambda": (_WEAK_PRIOR, np.inf)}))
            reason += f" To keep the slopes finite, lambda was held at {_WEAK_PRIOR} or more."
        return fit._replace(reason=reason)

    def is_separated(self, solved: Solved) -> bool:
        """Whether the fit runs away, or reproduces a binary response."""
        saturated = solved.deviance < 1.0 and np.isin(self.likelihood.y, (0, 1)).all()
        return bool(saturated) or not solved.converged or (self.known_scale and solved.runs_away)

    def _ridge_by(self, name: str, options: FitOptions) -> GLMFit:
        basis, criterion = self.sample.basis(), self._criterion(name)
        problem = pose(basis.spectrum, RIDGE, criterion, request_for(basis, options))
        criterion.check(RIDGE)
        path = RidgePath(
            problem,
            self.likelihood,
            basis.scores(self.sample.block("the fit").X),
            lambda solved: self._value(basis, solved, criterion, options),
        )
        best, at_end = path.search(tracker("tuning"))
        params = np.array([options.fixed.get("lambda", np.exp(best.log_penalty))], dtype=float)
        return GLMFit(basis, best.solved, params, best.kept, 0.0, name, best.value, "", at_end)

    def _best_rung(
        self, problem: Problem, basis: Basis, scores: Array, options: FitOptions
    ) -> tuple[Optimum, str]:
        """Judge each number of components by its own deviance.

        A fit with few of them is too far from the ridge fit for the quadratic to hold.
        """
        ladder = nested_fits(problem, basis.spectrum.observed)[1]
        q = basis.spectrum.n_fixed
        values: list[float] = []
        start, remark = None, ""
        for kept in problem.kept(problem.observed_components, ladder)[0]:
            columns = np.concatenate([np.arange(q), q + np.flatnonzero(kept)])
            if len(columns) == 0:
                columns, kept = np.array([0]), np.zeros(1)
            else:
                kept = kept[kept > 0]
            solved = self.likelihood.solve(scores[:, columns], kept, 1 - kept, start)
            if values and self.is_separated(solved):
                remark = (
                    f"Fits with {len(kept)} or more components are separated, and were not tried."
                )
                break
            if values and len(values) - np.argmin(values) > _PATIENCE:
                break
            values.append(self._value(basis, solved, problem.criterion, options))
            start = solved.eta
        best = ladder[:, np.argmin(values)]
        return Optimum(best, np.array([min(values)]), np.array([np.nan])), remark

    def _about(self, pilot: GLMFit, variant: Variant, options: FitOptions) -> GLMFit:
        X = self.sample.block("the fit").X
        scaling = self.sample.recipe.scaling
        multiplier = pilot.basis.multiplier
        # The predictors keep the scaling that they have in the ridge fit.
        factors = np.divide(
            1.0, multiplier**2, out=np.full(len(multiplier), np.inf), where=multiplier > 0
        )
        factors[scaling.unpenalized] = 0.0
        working = Block(X, *self.likelihood.working(pilot.solved.eta))
        basis = decompose(working, replace(scaling, standardize=False, penalty_factor=factors))
        choice = choose_criterion(options.criterion, variant, basis.spectrum, has_rows=False)
        name = choice.criterion.name
        reason = choice.reason and f"The criterion is {name.upper()} because {choice.reason}."
        if options.criterion == "auto" and self.known_scale:  # which needs no small-sample guard
            name, reason = "bic" if variant.curve.selects else "aic", ""
        criterion, request = self._criterion(name), request_for(basis, options)
        problem = pose(basis.spectrum, variant, criterion, request)
        scores = basis.scores(X)
        if problem.is_step and problem.is_tuned:
            optimum, remark = self._best_rung(problem, basis, scores, options)
            tuned = describe(problem, request, optimum)
            reason = f"{reason} {remark}".strip()
        else:
            tuned = tune(problem, request)
        solved = self.likelihood.solve(scores, tuned.kept, 1 - tuned.kept, pilot.solved.eta)
        at_end = tuned.kept.min() > 1 - 1e-7 or tuned.kept.max() < 1e-7
        extra = tuned.edf - float(tuned.kept.sum())
        if variant.curve.selects:  # the trace is this count, but for round-off
            extra = tuned.n_components + basis.spectrum.n_fixed - solved.df
        value = self._value(basis, solved, criterion, options, extra)
        return GLMFit(basis, solved, tuned.params, tuned.kept, extra, name, value, reason, at_end)
