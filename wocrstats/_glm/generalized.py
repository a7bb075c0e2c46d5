"""A tuned generalised linear fit: its goodness, its tests and its covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._data.blocks import Block
from .._decompose.spectrum import Spectrum
from .._fit.base import Fit
from .._inference.covariance import Covariance
from .._inference.estimates import Estimates, Shrunk
from .._inference.overall import OverallTest
from .._inference.robust import RobustSums
from .._inference.tuning.sensitivity import Moves, Shifts
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.folds import FULL_LEVERAGE
from .._tuning.noise import NoiseModel, Pilot
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import make_objective
from ..exceptions import NotAvailableError
from .debiased import FEWEST_SCALE_DF, Debiased, debias
from .deviance import DevianceObjective
from .families import SEPARATION, has_known_scale, is_binomial, log_likelihood
from .irls import Likelihood, mean_of
from .loss import Solved, row_variances
from .posterior import Posterior, posterior_of
from .score_influence import deviance_influence
from .separation import Limited
from .working import Search, WorkingFit

_OVERDISPERSED = 1.25  # at this dispersion a 95% interval covers 0.92
_EVERYWHERE = np.array([-np.inf, np.inf])


class Goodness(NamedTuple):
    """A GLM's statistics of fit. Its field names are part of the saved format."""

    edf: float
    deviance: float
    null_deviance: float
    pearson_chi2: float
    scale: float
    llf: float
    converged: bool
    separated: bool
    llnull: float = np.nan
    binary: bool = False  # the response is, and so cannot be overdispersed
    dispersion: float | None = None  # see `_dispersion`; None in a file that predates it
    events: float = np.nan  # of a binomial response


def weights_caution(sample: Sample, likelihood: Any) -> str | None:
    """Warn of weights that a family of known scale takes for counts, but that cannot be."""
    weights = likelihood.weights / (1.0 if sample.trials is None else sample.trials)
    is_counted = sample.trials is not None or not np.any(likelihood.observed % 1)
    is_whole = np.allclose(weights, weights.round(), 1e-12, 0.0)
    if not (likelihood.known_scale and is_counted) or is_whole or 0.5 < weights.mean() < 2:
        return None
    return (
        f"The weights are not whole numbers, and average {weights.mean():.4g}, but this model "
        "counts each row as often as its weight. So the tuning and the errors depend on their "
        "units. For sampling weights, divide them by their mean, and use cov_type='HC0'."
    )


def why_unavailable(goodness: Goodness) -> str:
    if goodness.separated:
        return "The fit is separated, or did not converge."
    return "These results were saved by an earlier release. Fit the model again."


@dataclass(kw_only=True)
class GLMFit(Fit):
    """A tuned fit under a `Loss`, which here is a family's deviance."""

    coordinates: Array  # (q + m,)
    goodness: Goodness
    covariances: dict[str, Array]  # of the shrunk fit; empty if it has no valid errors
    unbounded: Array | None = None  # (1 + p, r) directions in which the estimates are infinite
    restriction: str = ""  # how the search was cut short to avoid separation, as a sentence
    group_robust: RobustSums | None = None  # on the working problem without the groups' scaling
    likelihood: Any = None  # the `Loss`; None once the data have been removed
    cached_working: WorkingFit | None = None
    search: Search | None = None  # of ridge, from which the working problem is made
    held_out: DevianceObjective | None = None  # of cv or loo, until its candidates are tested
    cached_tests: Debiased | None = None
    cached_posterior: Posterior | None = None

    loss_name = "deviance"
    separation = SEPARATION  # what is said of a fit that is separated

    @property
    def working(self) -> WorkingFit | None:
        """None if the fit did not settle, or is from format 1."""
        with self.lock.held:
            if self.cached_working is None and self.search is not None:
                self.cached_working = self.search.working_ridge(self.eta, self.tuned.theta[0])
                if self.search.objective.is_scanned:  # there is nothing left to trace
                    self.search = None
        return self.cached_working

    def trace(self, reach: Array = _EVERYWHERE) -> bool:
        """Extend ridge's exact criterion over a range (2,) of log(lambda). Say whether it grew."""
        with self.lock.held:
            if not (self.working and (known := self.working.profile) and self.search):
                return False
            found = self.search.objective.profile(self.tuned.theta[0], reach)
            if has_grown := len(found.theta) > len(known.theta):
                profile = found._replace(gain=known.gain)
                self.cached_working = replace(self.linearized, profile=profile)
                self.uncertainty = replace(self.uncertainty)  # which keeps only its results
            return has_grown

    @property
    def linearized(self) -> WorkingFit:
        if self.working is None:
            raise NotAvailableError(
                f"The tuning and the components have no inference. {why_unavailable(self.goodness)}"
            )
        return self.working

    # Before Python 3.12 a cached property has a lock of its own, which could deadlock with ours.
    @property
    def objective(self) -> CurveObjective:
        return self.linearized.objective

    @property
    def noise(self) -> NoiseModel:
        return self.linearized.noise

    @property
    def pilot(self) -> Pilot:
        return self.linearized.pilot

    @property
    def y_norm(self) -> float:
        # The working residuals, which one badly fitted row can swamp, give way to the deviance.
        spectrum, filters = self.linearized.spectrum, self.linearized.tuned.filters
        residual = max(self.goodness.deviance - np.sum(((1 - filters) * spectrum.gamma) ** 2), 0)
        return float(np.sqrt(max(spectrum.y_norm**2 - spectrum.rss0, 0) + residual))

    @property
    def is_separated(self) -> bool:
        return self.goodness.separated

    @property
    def is_wide(self) -> bool:
        """Whether the predictors leave too few rows to tell overdispersion from their effects."""
        return self.spectrum.df_least_squares < FEWEST_SCALE_DF

    @property
    def is_overdispersed(self) -> bool:
        """Whether the response clearly varies more than the inference assumes."""
        df = self.spectrum.nobs if self.is_wide else self.df_resid
        if self.scale != 1 or self.cov_type != "nonrobust" or self.goodness.binary or df < 1:
            return False
        return bool(self.dispersion > _OVERDISPERSED and chdtrc(df, df * self.dispersion) < 0.01)

    @property
    def dispersion(self) -> float:
        found = self.goodness.dispersion
        return self.goodness.pearson_chi2 / self.df_resid if found is None else found

    @property
    def is_unshrunk(self) -> bool:
        """Whether the user fixed the tuning at maximum likelihood."""
        return bool(self.options.fixed) and bool(np.all(self.tuned.filters == 1))

    @property
    def tests(self) -> Debiased | None:
        """The coefficients' tests, or None if only the shrunk fit's errors exist."""
        if self.cached_tests is None and self.likelihood is not None and self.has_errors:
            self.cached_tests = debias(self.sample, self.likelihood, self.options, self.is_unshrunk)
        return self.cached_tests

    def prediction_errors(self) -> tuple[str, Array]:
        """AIC's estimate of the deviance. That of maximum likelihood is the working problem's."""
        if self.working is None:
            return super().prediction_errors()
        spectrum, (_, deviance, null, *_) = self.working.spectrum, self.goodness
        least = deviance - np.sum(((1 - self.working.tuned.filters) * spectrum.gamma) ** 2)
        least = np.nan if self.data_spectrum.is_crowded or least <= 0 else least
        df = np.array([self.df, spectrum.n_unshrunk + self.data_spectrum.rank, 1])
        return "aic", np.array([deviance, least, null]) + 2 * self.scale * df

    @cached_property
    def overall_test(self) -> OverallTest:
        return OverallTest("score") if self.tests is None else self.tests.overall

    def precompute(self) -> None:
        self.cached_tests = self.tests
        self.cached_working = self.working
        super().precompute()

    @property
    def predicts_by_prior(self) -> bool:
        """Whether there are too few rows to spare for a prediction's own mean squared error."""
        is_plain = not (self.is_unshrunk or self.cov_type != "nonrobust")
        return self.spectrum.is_crowded and is_plain and self.working is not None

    @property
    def posterior(self) -> Posterior | None:
        """That of a model which predicts by the prior, and whose likelihood can be trusted.

        Counts are often overdispersed, which on wide data cannot be seen, and so they get none.
        """
        own = self.likelihood
        if self.cached_posterior is None and own and self.predicts_by_prior:
            is_plain = own.known_scale and is_binomial(own.family) and not self.is_overdispersed
            if is_plain or not has_known_scale(own.family):
                X = self.sample.block("the intervals").X
                self.cached_posterior = posterior_of(own, self.spectrum, X, self.eta)
        return self.cached_posterior

    def precompute_from_rows(self) -> None:
        self.trace()
        super().precompute_from_rows()
        _ = self.posterior

    def without_rows(self) -> GLMFit:
        bare = super().without_rows()
        working, tests = self.working and self.working.without_rows(), self.cached_tests
        if tests is not None and tests.spectrum is not None:
            robust = tests.robust and tests.robust.without_rows()
            tests = tests._replace(spectrum=tests.spectrum.without_rows(), robust=robust)
        bare.likelihood = bare.held_out = bare.search = None
        return replace(bare, cached_working=working, cached_tests=tests)

    @cached_property
    def coefficients(self) -> Array:
        return self.spectrum.coefficient_map @ self.coordinates

    @property
    def has_errors(self) -> bool:
        return bool(self.covariances)

    @property
    def edf(self) -> float:
        return self.goodness.edf

    @property
    def scale(self) -> float:
        return self.goodness.scale

    @property
    def llf(self) -> float:
        return self.goodness.llf

    def estimates(self, kind: str | None = None) -> Estimates:
        if kind is None and self.tests is not None and self.tests.method != "mse":
            return self._tested
        covariance = self.covariance(kind or "mse")
        return self._limited(Shrunk(self.spectrum, self.coefficients, covariance, np.inf))

    def _limited(self, estimates: Estimates) -> Estimates:
        return estimates if self.unbounded is None else Limited(estimates, self.unbounded)

    @cached_property
    def _tested(self) -> Estimates:
        assert self.tests is not None
        return self._limited(self.tests.estimates())

    def scores_and_likelihood(self, purpose: str) -> tuple[Array, Likelihood]:
        return self.sample.scores(purpose, self.spectrum), self.live_likelihood(purpose)

    def live_likelihood(self, purpose: str) -> Any:
        self.sample.live_rows(purpose)
        if self.likelihood is None:
            raise NotAvailableError("This needs a family of your own that was not saved.")
        return self.likelihood

    @property
    def eta(self) -> Array:
        """The linear predictor (n,) of the training rows."""
        X, offset = self.sample.block("the fit").X, self.live_likelihood("the fit").offset
        return self.spectrum.scores_times(X, self.coordinates[:, None])[:, 0] + offset

    def mean_at(self, eta: Array) -> Array:
        return mean_of(self.live_likelihood("the fitted means").family, eta)

    def moves_under(self, shifts: Shifts) -> Moves:
        changes = shifts(self.sample.block("the fitted means").X)
        lengths = np.ptp(self.mean_at(self.eta + changes), axis=0)
        return Moves(float(lengths.mean()), float(lengths.max()))

    def influence(self, block: Block, penalties: Array, groups: Array) -> Array:
        """Return the rows' influences (n, t) on the criterion's slope: see `deviance_influence`."""
        likelihood = self.live_likelihood("the rows' influence")
        criterion = likelihood.adapt(self.criterion)
        options = replace(self.options, fixed={}, bounds={})
        objective = make_objective(
            SpectralObjective, self.unscaled, self.variant, criterion, options
        )
        scores = self.sample.scores("the rows' influence", self.unscaled)
        return deviance_influence(objective, likelihood, block, scores, self.eta, penalties, groups)

    def require_bootstrap(self) -> None:
        super().require_bootstrap()
        self.trace()
        if self.is_overdispersed and not self.is_wide:
            raise NotAvailableError(
                "The response is overdispersed, so draws from this family would not be like it. "
                "Refit with scale='X2'."
            )

    def leverage(self) -> Array:
        """Return each fitted mean's derivative by its own response, at this tuning."""
        scores, likelihood = self.scores_and_likelihood("the influence measures")
        eta = scores @ self.coordinates + likelihood.offset
        weights = likelihood.weight_slopes(eta)[0]
        if weights.min() < 0:  # a non-canonical link's observed information can be negative
            weights = likelihood.working(eta)[1]
        filters = np.concatenate([np.ones(self.spectrum.n_unshrunk), self.tuned.filters])
        design = scores * np.sqrt(filters) * np.sqrt(weights)[:, None]
        axes = np.linalg.qr(np.vstack([design, np.diag(np.sqrt(1 - filters))]))[0]
        return np.sum(axes[: len(eta)] ** 2, axis=1)

    def covariance(self, kind: str) -> Covariance:
        if not self.covariances:
            raise NotAvailableError(
                "This fit has no standard errors: it is separated, did not converge, or leaves "
                "no residual degrees of freedom. See the summary's notes."
            )
        if kind not in self.covariances:
            raise NotAvailableError(
                f"A GLM has no kind={kind!r}. Use one of mse, conditional, bayes."
            )
        if kind == "bayes" and not self.spectrum.basis.full_rank:
            raise NotAvailableError(
                "kind='bayes' for a GLM needs predictors of full rank. Use kind='mse'."
            )
        return Covariance(
            self.covariances[kind], bias=self.covariances["bias"] if kind == "mse" else None
        )


def goodness_of(
    sample: Sample, likelihood: Likelihood, spectrum: Spectrum, solved: Solved, df: float
) -> Goodness:
    family, y, weights = likelihood.family, likelihood.y, likelihood.weights
    mean = mean_of(family, solved.eta)
    pearson = float(np.sum(weights * (y - mean) ** 2 / family.variance(mean)))
    scale = pearson / (len(y) - df) if len(y) - df > 0.99 else np.nan
    scale = 1.0 if likelihood.known_scale else scale
    # statsmodels profiles the scale out of a normal likelihood, and of no other.
    normal = type(family).__name__ == "Gaussian" or getattr(family, "var_power", None) == 0
    normal &= getattr(family.link, "power", 0) == 1
    null = likelihood.solve(np.ones((len(y), 1)))
    is_wide = spectrum.df_least_squares < FEWEST_SCALE_DF
    llf = partial(log_likelihood, family, y, weights, sample.trials)
    return Goodness(
        edf=max(df - spectrum.n_unshrunk, 0.0),
        deviance=solved.deviance,
        null_deviance=null.deviance,
        pearson_chi2=pearson,
        scale=scale,
        llf=llf(mean, pearson / len(y) if normal else scale),
        converged=solved.converged,
        separated=likelihood.is_separated(solved),
        llnull=llf(mean_of(family, null.eta), scale),
        binary=likelihood.is_binary and (sample.trials is None or sample.trials.max() == 1),
        dispersion=_dispersion(likelihood, solved, df, is_wide)
        if likelihood.known_scale
        else scale,
        events=_events(sample, likelihood) if is_binomial(family) else np.nan,
    )


def _events(sample: Sample, likelihood: Likelihood) -> float:
    """The weights of proportions are their trials. Those of a 0 or 1 are no counts."""
    y, trials = likelihood.observed, sample.trials
    if trials is None:
        trials = np.ones(len(y)) if likelihood.is_binary else likelihood.weights
    return float(np.round(trials @ y, 6))


def _dispersion(likelihood: Likelihood, solved: Solved, df: float, is_wide: bool) -> float:
    """Return Fletcher's (2012) estimate: Pearson's, less the part that skewness explains.

    Where many means are tiny, as in survival data, one event can double Pearson's own. A wide fit
    can absorb any excess, so there each row is left out, to first order.
    """
    variance, y = likelihood.family.variance, likelihood.y
    mean = mean_of(likelihood.family, solved.eta)
    with np.errstate(all="ignore"):
        squares = likelihood.weights * (y - mean) ** 2 / variance(mean)
        if is_wide:
            leverage = (
                row_variances(solved.scores, solved.posterior) * likelihood.working(solved.eta)[1]
            )
            kept = leverage < 1 - FULL_LEVERAGE
            return float(np.sum((squares / (1 - leverage) ** 2)[kept]) / kept.sum())
        skew = np.mean(variance.deriv(mean) / variance(mean) * (y - mean))
        return float(squares.sum() / (len(y) - df) / max(1 + skew, 0.1))


def covariances_of(solved: Solved, gradient: Array, scale: float) -> dict[str, Array]:
    """Return each kind of covariance of the coordinates, and their estimated bias.

    `gradient` (q + m,) is the scores' weighted product with the working response.
    """
    variance = scale * solved.posterior @ solved.information @ solved.posterior
    # In these coordinates the noise is white and the fit is a weight on each, as in the linear
    # model. The faint slope only settles the directions among equal weights.
    information = solved.information
    root = np.linalg.cholesky(information + 1e-14 * np.trace(information) * np.eye(len(gradient)))
    smoother = root.T @ solved.posterior @ root
    filters, axes = np.linalg.eigh(smoother + 1e-9 * np.diag(np.linspace(0, 1, len(root))))
    back = np.linalg.solve(root.T, axes)
    bias = (1 - filters) ** 2 * np.maximum((gradient @ back) ** 2, scale)
    mse = variance + back * bias @ back.T
    shift = back @ ((1 - filters) * (gradient @ back))
    return {"bias": shift, "mse": mse, "conditional": variance, "bayes": scale * solved.posterior}
