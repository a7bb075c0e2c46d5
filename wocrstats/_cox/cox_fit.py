"""Tune and describe Cox's model. All but its statistics of fit are a GLM's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data import listing
from .._decompose.spectrum import Spectrum
from .._glm.debiased import Robust
from .._glm.fitting import GLMTuner
from .._glm.generalized import GLMFit, Goodness
from .._glm.loss import Solved
from .._inference.robust import RobustSums, robust_sums
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning import auto
from .._tuning.criteria import CRITERIA
from .._tuning.folds import FULL_LEVERAGE
from .._tuning.options import FitOptions
from .._tuning.variants import RIDGE, Variant
from ..exceptions import DataError, NotAvailableError, OptionError
from .concordance import concordance_of, separating_columns
from .hazards import Baseline, baseline_of

# A convention. From here up, the table `few` of studies/cox_study.py checks the tests.
FEWEST_EVENTS = 5


@dataclass(frozen=True)
class ScoreRobust(Robust):
    """The sandwich of the score residuals (Lin and Wei 1989), by row or by cluster.

    The working problem supplies only the design: the tests' sizes, and what no residual measures.
    """

    def __post_init__(self) -> None:
        if self.kind.name == "HAC" or np.iscomplexobj(np.asarray(self.groups)):
            raise NotAvailableError(
                "Cox's model has robust errors by row, or by one column of clusters. Use "
                "cov_type='HC3', 'cluster' or 'CR2'."
            )

    def _cr2(self, working: Sample, parts: Array) -> Array:
        """Divide each cluster's part by the root of the information that the others hold."""
        block, order = working.block("cov_type='CR2'"), np.argsort(np.asarray(self.groups))
        scores = (working.spectrum().scores(block.X) * block.root_weights[:, None])[order]
        ends = np.cumsum(np.bincount(np.asarray(self.groups)))[:-1]
        for part, rows in zip(parts, np.split(scores, ends), strict=True):
            _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
            others = np.where(sizes**2 < 1 - FULL_LEVERAGE, 1 - sizes**2, np.inf)
            part += (others**-0.5 - 1) * (axes @ part) @ axes
        return parts

    def sums(self, working: Sample, eta: Array) -> RobustSums:
        """As in R's coxph and statsmodels' PHReg, there is by default no small-sample factor."""
        spectrum, is_cr2 = working.spectrum(), self.kind.name == "CR2"
        scores = self.sample.scores("robust errors", spectrum)
        power = 1.0 if is_cr2 and self.groups is None else self.kind.leverage_power
        parts = self.likelihood.score_parts(eta, scores, self.groups, power)
        if is_cr2 and self.groups is not None:
            parts = self._cr2(working, parts)
        keywords = {"use_correction": self.kind.name == "HC1"} | self.keywords
        rows, tested = self.rows(working), spectrum.coefficient_map
        found = robust_sums(spectrum, rows, self.kind, keywords, tested)
        lost = (1 if found.n_groups else parts.shape[1]) * bool(keywords["use_correction"])
        factor = len(parts) / (len(parts) - lost)
        return replace(found, omega=found.omega - found.measured + factor * parts.T @ parts)

    sums_for_tests = sums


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
        scores = self.sample.scores("the influence measures", self.spectrum)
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

    def _has_errors(self, goodness: Goodness) -> bool:
        return super()._has_errors(goodness) and self.likelihood.events >= FEWEST_EVENTS
