"""A generalised linear fit, reduced to what can be reported without its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._decompose.basis import Basis
from .._inference.covariance import Covariance
from .._numeric import Array
from .._storage import State, basis_from_state, basis_to_state
from ..exceptions import NotAvailableError
from .errors import glm_covariances
from .families import log_likelihood
from .fitting import GLMFit, GLMTuner
from .irls import mean_of


@dataclass(frozen=True)
class GLMRecord:
    """Its field names are part of the saved format."""

    basis: Basis
    coordinates: Array
    kept: Array
    params: Array
    fixed: list[str]
    status: str
    criterion: str
    value: float
    reason: str
    edf: float
    deviance: float
    null_deviance: float
    pearson_chi2: float
    scale: float
    llf: float
    converged: bool
    separated: bool
    covariances: dict[str, Array]  # empty if the fit has no valid errors

    @classmethod
    def of(cls, fit: GLMFit, tuner: GLMTuner, fixed: list[str]) -> GLMRecord:
        basis, solved, likelihood = fit.basis, fit.solved, tuner.likelihood
        family, y, weights = likelihood.family, likelihood.y, likelihood.weights
        scores = basis.scores(tuner.sample.block("the fit").X)
        mean = mean_of(family, solved.eta)
        df, separated = solved.df + fit.extra_df, tuner.is_separated(solved)
        pearson = float(np.sum(weights * (y - mean) ** 2 / family.variance(mean)))
        scale = (
            1.0 if tuner.known_scale else pearson / (len(y) - df) if len(y) - df > 1e-6 else np.nan
        )
        # statsmodels profiles the scale out of a normal likelihood, and of no other.
        normal = type(family).__name__ == "Gaussian" and getattr(family.link, "power", 0) == 1
        llf = log_likelihood(family, y, mean, weights, pearson / len(y) if normal else scale)
        null = likelihood.solve(np.ones((len(y), 1)), np.zeros(0), np.zeros(0)).deviance
        z, working = likelihood.working(solved.eta)
        valid = not separated and np.isfinite(scale)
        return cls(
            basis=basis,
            coordinates=solved.coordinates,
            kept=fit.kept,
            params=fit.params,
            fixed=fixed,
            status="fixed"
            if len(fixed) == len(fit.params)
            else "boundary"
            if fit.at_boundary
            else "unavailable",
            criterion=fit.criterion,
            value=fit.value if np.isfinite(fit.value) else np.nan,
            reason=fit.reason,
            edf=max(df - basis.spectrum.n_fixed, 0.0),
            deviance=solved.deviance,
            null_deviance=null,
            pearson_chi2=pearson,
            scale=scale,
            llf=float(llf),
            converged=solved.converged,
            separated=separated,
            covariances=glm_covariances(solved, (working * z) @ scores, scale) if valid else {},
        )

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
        if kind == "bayes" and not self.basis.estimable:
            raise NotAvailableError(
                "kind='bayes' for a GLM needs predictors of full rank. Use kind='mse'."
            )
        return Covariance(
            self.covariances[kind], bias=self.covariances["bias"] if kind == "mse" else None
        )

    def to_state(self) -> State:
        return vars(self) | {"basis": basis_to_state(self.basis)}

    @classmethod
    def from_state(cls, saved: State) -> GLMRecord:
        saved["basis"] = basis_from_state(saved["basis"])
        return cls(**saved)
