"""A generalised linear fit, reduced to what can be reported without its rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._fit.base import Fit
from .._fit.sample import Sample
from .._inference.covariance import Covariance
from .._inference.estimates import Estimates, Shrunk
from .._inference.sandwich import without_error
from .._numeric import Array
from .._tuning.noise import NoiseModel
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective
from .._tuning.tune import Tuned
from ..exceptions import NotAvailableError
from .deviance import DevianceObjective
from .families import log_likelihood
from .irls import Solved, mean_of


class Goodness(NamedTuple):
    """Its field names are part of the saved format."""

    edf: float
    deviance: float
    null_deviance: float
    pearson_chi2: float
    scale: float
    llf: float
    converged: bool
    separated: bool


@dataclass(kw_only=True)
class GLMFit(Fit):
    coordinates: Array  # (q + m,)
    goodness: Goodness
    covariances: dict[str, Array]  # empty if the fit has no valid errors

    @cached_property
    def objective(self) -> CurveObjective:
        raise NotAvailableError(
            "The tuning of a GLM has no interval. To gauge it, refit on resampled rows."
        )

    @cached_property
    def noise(self) -> NoiseModel:
        raise NotAvailableError("The components of a GLM have no errors.")

    def settle(self) -> None:
        pass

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
        return Shrunk(self.spectrum, self.coefficients, self.covariance(kind or "mse"), np.inf)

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


def glm_fit(
    sample: Sample,
    objective: DevianceObjective,
    options: FitOptions,
    tuned: Tuned,
    solved: Solved,
    at_end: bool,
    extra_df: float = 0.0,
) -> GLMFit:
    likelihood, spectrum = objective.likelihood, objective.spectrum
    family, y, weights = likelihood.family, likelihood.y, likelihood.weights
    mean, df = mean_of(family, solved.eta), solved.df + extra_df
    pearson = float(np.sum(weights * (y - mean) ** 2 / family.variance(mean)))
    scale = pearson / (len(y) - df) if len(y) - df > 1e-6 else np.nan
    scale = 1.0 if likelihood.known_scale else scale
    # statsmodels profiles the scale out of a normal likelihood, and of no other.
    normal = type(family).__name__ == "Gaussian" and getattr(family.link, "power", 0) == 1
    goodness = Goodness(
        edf=max(df - spectrum.n_fixed, 0.0),
        deviance=solved.deviance,
        null_deviance=likelihood.solve(np.ones((len(y), 1)), np.zeros(0), np.zeros(0)).deviance,
        pearson_chi2=pearson,
        scale=scale,
        llf=log_likelihood(family, y, mean, weights, pearson / len(y) if normal else scale),
        converged=solved.converged,
        separated=likelihood.is_separated(solved),
    )
    z, working = likelihood.working(solved.eta)
    valid = not goodness.separated and np.isfinite(scale)
    value = objective.value_of(solved, extra_df)
    status = "boundary" if at_end else "unavailable"
    status = "fixed" if len(options.fixed) == len(tuned.params) else status
    return GLMFit(
        sample,
        objective.variant,
        options,
        objective.criterion,
        spectrum,
        tuned._replace(value=value if np.isfinite(value) else np.nan),
        known_sandwich=without_error(status, "", len(tuned.theta)),
        coordinates=solved.coordinates,
        goodness=goodness,
        covariances=_covariances(solved, (working * z) @ objective.scores, scale) if valid else {},
    )


def _covariances(solved: Solved, gradient: Array, scale: float) -> dict[str, Array]:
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
