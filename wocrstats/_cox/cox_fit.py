"""Tune and describe Cox's model. All but its statistics of fit are a GLM's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import listing
from .._decompose.spectrum import Spectrum
from .._glm.deviance import DevianceObjective
from .._glm.fitting import GLMTuner
from .._glm.generalized import GLMFit, Goodness
from .._glm.loss import Solved
from .._numeric import Array
from .._tuning import auto
from .._tuning.criteria import CRITERIA
from .._tuning.options import FitOptions
from .._tuning.variants import RIDGE, Variant
from ..exceptions import DataError, OptionError
from .concordance import concordance_of, separating_columns
from .cox_robust import ScoreRobust
from .hazards import Baseline, baseline_of

# A convention. From here up, the table `few` of studies/cox_study.py checks the tests.
FEWEST_EVENTS = 5


def _separation(names: list[Any], among: str, remedy: str) -> str:
    return (
        f"The events are separated by {listing(names) or f'a combination of {among}'}, as they are "
        f"by a level that has none, so the partial likelihood has no maximum. {remedy}, or merge "
        "the level with another."
    )


@dataclass(kw_only=True)
class CoxFit(GLMFit):
    """A tuned fit under the partial likelihood. Its linear predictor is 0 at the mean row."""

    cached_baseline: Baseline | None = None
    cached_concordance: float | None = None
    cached_separating: list[int] | None = None

    loss_name = "partial deviance"
    is_overdispersed = False
    posterior = None

    @property
    def baseline(self) -> Baseline:
        if self.cached_baseline is None:
            self.cached_baseline = baseline_of(self.live_likelihood("survival"), self.eta)
        return self.cached_baseline

    @property
    def concordance(self) -> float:
        if self.cached_concordance is None:
            likelihood = self.live_likelihood("the concordance")
            self.cached_concordance = concordance_of(likelihood, self.eta).value
        return self.cached_concordance

    @property
    def separating(self) -> list[Any]:
        """The predictors that each separate the events by themselves."""
        if self.cached_separating is None:
            X, likelihood = self.sample.block("the notes").X, self.live_likelihood("the notes")
            tests = self.tests  # where maximum likelihood exists, none does
            is_doubtful = not tests or tests.profiles or tests.method == "mixed"
            is_doubtful = is_doubtful and not self.is_wide
            self.cached_separating = separating_columns(likelihood, X) if is_doubtful else []
        return [self.sample.encoder.names[j] for j in self.cached_separating]

    @property
    def separation(self) -> str:  # type: ignore[override]
        remedy = "These estimates are arbitrary, and have no errors. Tune by criterion='reml'"
        return _separation(self.separating, "the predictors", remedy)

    def precompute(self) -> None:
        super().precompute()
        _ = self.baseline, self.concordance, self.separating

    def mean_at(self, eta: Array) -> Array:
        return eta

    def prediction_errors(self) -> tuple[str, Array]:
        """A partial deviance grows with the size of the risk sets, so its ratios mean little."""
        return "", np.full(3, np.nan)

    def leverage(self) -> Array:
        self.covariance("conditional")  # which refuses a fit without errors
        scores = self.spectrum.scores(self.sample.block("the influence measures").X)
        return self.likelihood.leverage(self.eta, scores, self.covariances["bayes"])


class CoxTuner(GLMTuner):
    """Tunes and fits one sample under its `PartialLikelihood`."""

    kind = CoxFit
    robust_kind = ScoreRobust

    def tune(self, variant: Variant, options: FitOptions) -> GLMFit:
        if options.criterion in ("gcv", "loo"):
            raise OptionError(
                f"criterion={options.criterion!r} needs a loss for each row by itself, which the "
                "partial likelihood lacks. Use 'reml', 'aic', 'bic' or 'cv'."
            )
        if self.likelihood.is_constant:
            raise DataError(
                "No event can be compared with a row that outlived it, so there is nothing to fit. "
                "Check the status, and use fewer strata."
            )
        self._check_unshrunk()
        return super().tune(variant, options)

    def _check_unshrunk(self) -> None:
        spectrum, X = self.sample.spectrum(), self.sample.block("the fit").X
        if not (count := spectrum.n_unshrunk):
            return
        solved = self.likelihood.solve(spectrum.scores(X)[:, :count])
        if self.likelihood.is_separated(solved):
            at, names = spectrum.basis.unpenalized.positions, self.sample.encoder.names
            found = [names[j] for j in at[separating_columns(self.likelihood, X[:, at])]]
            raise DataError(_separation(found, "the unpenalised predictors", "Let it be shrunk"))

    def _choice(self, variant: Variant, options: FitOptions, spectrum: Spectrum) -> auto.Choice:
        if variant == RIDGE and options.criterion == "auto":
            return auto.Choice(CRITERIA["reml"])
        return super()._choice(variant, options, spectrum)

    def _goodness(self, spectrum: Spectrum, solved: Solved, df: float) -> Goodness:
        own = self.likelihood
        null = own.deviance(own.offset)
        return Goodness(
            edf=max(df - spectrum.n_unshrunk, 0.0),
            deviance=solved.deviance,
            null_deviance=null,
            pearson_chi2=np.nan,
            scale=1.0,
            llf=own.saturated - solved.deviance / 2,
            converged=solved.converged,
            separated=own.is_separated(solved),
            llnull=own.saturated - null / 2,
            events=own.sample_size,
        )

    def _unbounded(self, objective: DevianceObjective) -> None:
        return None

    def _has_errors(self, goodness: Goodness) -> bool:
        return super()._has_errors(goodness) and self.likelihood.events >= FEWEST_EVENTS
