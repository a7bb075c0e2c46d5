"""One fit: its tuning, and the statistics that follow from it, each worked out when first read."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._decompose.basis import Basis
from .._decompose.spectrum import Spectrum
from .._inference.covariance import (
    Covariance,
    expected_error,
    mean_squared_error,
    posterior,
    propagate,
    with_tuning_response,
)
from .._inference.estimates import Estimates, Fab, LeastSquares, Shrunk
from .._inference.intervals import Intervals, TuningInference
from .._inference.mixed import Mixed
from .._inference.overall import OverallTest, f_test, score_test
from .._inference.robust import RobustSums
from .._inference.sandwich import Sandwich
from .._inference.signs import RowSigns, row_signs, tunes_one_log
from .._numeric import Array
from .._progress import tracker
from .._tuning.criteria import Criterion
from .._tuning.curves import Ridge
from .._tuning.noise import NoiseModel
from .._tuning.pilot import FEWEST_DF, Pilot, RidgePrior, estimate_noise, fit_ridge_prior
from .._tuning.problem import Problem
from .._tuning.tune import Tuned, nearest_shares
from .._tuning.variants import Variant
from ..exceptions import DataError, NotAvailableError
from .options import FitOptions
from .posing import pose_problem
from .sample import Sample

_FEWEST_UNSHRUNK_DF = 5  # with fewer, least squares' tests are exact but have almost no power


@dataclass
class Fit:
    sample: Sample
    variant: Variant
    options: FitOptions
    criterion: Criterion
    form: Any
    tuned: Tuned
    criterion_reason: str = ""  # why "auto" departed from the variant's usual criterion
    cov_type: str = "nonrobust"
    robust: RobustSums | None = None
    # What has been worked out of the tuning's uncertainty. It is saved, so that a loaded fit
    # reports the same figures even without its rows or its own weight function.
    known_sandwich: Sandwich | None = None
    known_intervals: dict[tuple[str, float], Intervals] = field(default_factory=dict)
    known_signs: RowSigns | None = None

    @property
    def basis(self) -> Basis:
        return self.sample.basis(self.form)

    @property
    def spectrum(self) -> Spectrum:
        return self.basis.spectrum

    @cached_property
    def problem(self) -> Problem:
        return pose_problem(self.sample, self.form, self.variant, self.criterion, self.options)

    @cached_property
    def slopes(self) -> Array:
        return self.basis.slopes(self.tuned.kept * self.spectrum.gamma)

    @cached_property
    def coefficients(self) -> Array:
        return self.basis.with_intercept(self.slopes)

    @cached_property
    def fitted(self) -> Array:
        return self.basis.predict(self.sample.block("fitted values and residuals").X, self.slopes)

    @property
    def ssr(self) -> float:
        return self.spectrum.rss0 + float(
            np.sum(((1 - self.tuned.kept) * self.spectrum.gamma) ** 2)
        )

    @property
    def df_resid(self) -> float:
        spared = float(np.sum(1 - self.tuned.component_df))
        return max(self.spectrum.df_least_squares + spared, 0.0)

    @property
    def scale(self) -> float:
        return self.ssr / self.df_resid if self.df_resid > 1e-6 else np.nan

    def leverage(self) -> Array:
        """Return each row's leverage (n,), which lies between 0 and 1."""
        tuned, q = self.tuned, self.spectrum.n_fixed

        def under(jacobian: Array) -> Array:
            parts = []
            for piece in self.sample.block("the influence measures").split():
                scores = self.basis.scores(piece.X) * piece.root_weights[:, None]
                fixed, shrunk = scores[:, :q], scores[:, q:]
                moved = shrunk * jacobian if jacobian.ndim == 1 else shrunk @ jacobian
                parts.append(np.sum(fixed**2, axis=1) + np.sum(moved * shrunk, axis=1))
            return np.concatenate(parts)

        hat = under(tuned.jacobian)
        if self.is_erratic or hat.min() < -1e-9 or hat.max() > 1 + 1e-9:
            hat = under(nearest_shares(tuned.component_df, tuned.edf))
        return np.clip(hat, 0.0, 1.0)

    @property
    def is_erratic(self) -> bool:
        """Whether the Jacobian's trace is not the EDF."""
        return abs(self.tuned.jacobian_trace - self.tuned.edf) > 1e-6 * (1 + self.tuned.edf)

    @property
    def interpolates(self) -> bool:
        """Whether the fit has spent nearly all the rows' degrees of freedom."""
        spectrum = self.spectrum
        spare = self.df_resid - spectrum.repeats
        return spectrum.rank > spectrum.nobs / 2 and spare < max(0.05 * spectrum.nobs, 0.99)

    @property
    def is_exact(self) -> bool:
        """Whether the predictors give the response to within round-off, with rows to spare."""
        spectrum = self.spectrum
        floor = max(2 * self.basis.columns.y_round_off, 1e-22 * spectrum.total)
        return spectrum.df_least_squares > spectrum.repeats and spectrum.rss0 <= floor

    @property
    def is_screened(self) -> bool:
        return self.sample.screen is not None and self.form is not None

    def require_inference(self, what: str) -> None:
        if self.is_screened:
            raise NotAvailableError(
                f"There is no valid {what} after screening: the predictors were picked for "
                "their fit to this same response. Judge the model by its cross-validated error, "
                "or refit the chosen predictors on fresh data."
            )

    @cached_property
    def pilot(self) -> Pilot:
        return estimate_noise(self.basis.principal)

    @cached_property
    def prior(self) -> RidgePrior:
        return fit_ridge_prior(self.basis.principal)

    @cached_property
    def law(self) -> NoiseModel:
        rows = None if self.criterion.formula else self._least_squares_rows
        return NoiseModel(self.spectrum, self.pilot, self.robust, rows)

    def _least_squares_rows(self) -> tuple[Array, Array]:
        return self.basis.least_squares_rows(self.sample.block(f"{self.criterion.name} inference"))

    @cached_property
    def inference(self) -> TuningInference:
        self.require_inference("inference on the tuning")
        return TuningInference(self.problem, self.tuned, self.law, self.options.seed)

    @property
    def sandwich(self) -> Sandwich:
        if self.is_screened:
            reason = "The predictors were screened on this same response."
            return Sandwich("screened", reason, np.full((len(self.tuned.theta),) * 2, np.nan))
        if self.known_sandwich is None:
            self.known_sandwich = self.inference.sandwich
        return self.known_sandwich

    def intervals(self, method: str = "score", alpha: float = 0.05) -> Intervals:
        ways: dict[str, Callable[[], Intervals]] = {
            "score": lambda: self.inference.by_score(alpha),
            "wald": lambda: self.inference.by_wald(alpha),
            "bootstrap": lambda: self.inference.by_bootstrap(alpha, tracker("bootstrap")),
        }
        if (method, alpha) not in self.known_intervals:
            self.known_intervals[method, alpha] = ways[method]()
        return self.known_intervals[method, alpha]

    @property
    def signs(self) -> RowSigns | None:
        """What the rows show of a nonrobust error of log(lambda), if there is one."""
        unchecked = self.known_signs is None and self.robust is None
        if unchecked and self.sandwich.status == "interior" and tunes_one_log(self.variant):
            # The rows may be gone or changed, or a weight function of the user's been lost.
            with suppress(DataError, NotAvailableError):
                rows = self.sample.live_rows("the check of the tuning's error")
                self.known_signs = row_signs(self.basis, rows, self.inference)
        return self.known_signs

    def settle(self) -> None:
        """Work out what the summary needs, while everything that it rests on is at hand."""
        if not self.is_screened:
            self.known_sandwich = self.sandwich
            self.known_signs = self.signs
            self.intervals()

    def without_rows(self) -> Fit:
        self.settle()
        return replace(self, sample=self.sample.without_rows())

    @property
    def df_unshrunk(self) -> int:
        """The residual DF of least squares' tests, or 0 if they are not offered."""
        df, repeats = self.spectrum.df_least_squares, self.spectrum.repeats
        is_least_squares = np.all(self.tuned.kept == 1)
        if self.robust is not None or (is_least_squares and self.options.fixed):
            return df
        return df - repeats if is_least_squares or df - repeats >= _FEWEST_UNSHRUNK_DF else 0

    @cached_property
    def method(self) -> str:
        """How the coefficients are tested. It refuses a method that does not exist for this fit."""
        name, basis = self.options.inference, self.basis
        if name == "auto":
            # Replicated rows leave wide data some residual DF, but no slope to estimate.
            shrunk = np.count_nonzero(basis.multiplier)
            hidden = shrunk >= basis.spectrum.nobs and basis.aliased.sum() == shrunk
            return "unshrunk" if self.robust or (self.df_unshrunk and not hidden) else "mixed"
        self.require_inference(f"inference={name!r}")
        if name in ("unshrunk", "fab") and not self.df_unshrunk:
            raise NotAvailableError(
                f"inference={name!r} rests on least squares, which here has too few residual "
                f"degrees of freedom ({self.spectrum.df_least_squares - self.spectrum.repeats}; "
                f"it needs {_FEWEST_UNSHRUNK_DF}). Use inference='mixed', or fewer predictors."
            )
        if name in ("fab", "mixed") and self.robust is not None:
            raise NotAvailableError(
                f"inference={name!r} assumes independent errors of one variance, and "
                f"cov_type={self.cov_type!r} says that they are not. Use inference='unshrunk'."
            )
        return name

    @cached_property
    def estimates(self) -> Estimates:
        self.require_inference("standard error")
        if self.method == "unshrunk":
            return LeastSquares(self.basis, self.df_unshrunk, self.robust)
        if self.method == "fab":
            return Fab(self.basis, self.df_unshrunk, self.prior)
        return Mixed(self.basis) if self.method == "mixed" else self.shrunk("mse")

    def shrunk(self, kind: str) -> Shrunk:
        covariance = self.covariance(kind)
        return Shrunk(self.basis, self.coefficients, covariance, self.df_inference, self.robust)

    @cached_property
    def overall_test(self) -> OverallTest:
        if self.is_screened:
            return OverallTest("F")
        if self.df_unshrunk:
            return f_test(LeastSquares(self.basis, self.df_unshrunk, self.robust))
        return score_test(self.basis.principal)

    @cached_property
    def noise(self) -> tuple[float, float]:
        """The error variance behind the coefficients' covariance, and its degrees of freedom."""
        repeats = self.spectrum.repeats
        fewest = FEWEST_DF if self.spectrum.df_least_squares == repeats else 1 - 1e-9
        if not self.df_resid - repeats >= fewest:
            return self.pilot.variance, self.pilot.df
        if self.variant._ordering.linear or np.all(self.tuned.kept == 1):
            return self.scale, self.df_resid
        # Weights that follow the response pick up its noise, which leaves the scale too low.
        return max(self.scale, self.pilot.variance), self.df_resid

    @property
    def df_inference(self) -> float:
        if self.robust is not None and self.robust.n_groups is not None:
            return self.robust.n_groups - 1.0
        return self.noise[1]

    @property
    def coordinate_noise(self) -> Array:
        """The covariance of the response's q + m coordinates, or its diagonal."""
        if self.robust is not None:
            return self.robust.omega
        return np.full(self.spectrum.n_fixed + self.spectrum.rank, self.noise[0])

    @property
    def _slope_variance(self) -> float:
        """The prior variance of a scaled slope: ridge's own if it has one, else by REML."""
        if isinstance(self.variant.curve, Ridge) and self.variant._ordering.linear:
            penalty = self.tuned.params[0]
            if penalty > 0 and self.noise[0] == self.scale:
                return self.noise[0] / penalty
        return self.prior.slope_variance

    def covariance(self, kind: str) -> Covariance:
        self.require_inference("standard error")
        kept, noise = self.tuned.kept, self.coordinate_noise
        if kind == "sampling":
            return self._sampling_covariance
        if kind == "bayes":
            outside = 0.0 if self.basis.estimable else self._slope_variance
            return posterior(kept, noise, self.noise[0], outside)
        conditional = propagate(self.tuned.jacobian, noise)
        if kind == "conditional":
            return conditional
        return mean_squared_error(conditional, kept, self.spectrum.gamma, noise)

    @cached_property
    def _sampling_covariance(self) -> Covariance:
        return with_tuning_response(self.inference, self.coordinate_noise)

    def prediction_error(self, X: Array, kind: str) -> tuple[Array, float, float]:
        """Return the fitted mean's squared error (k,) at each row, the noise's variance, and DF."""
        self.require_inference("prediction interval")
        (noise, _), df, spectrum = self.noise, self.df_inference, self.spectrum
        is_least_squares = np.all(self.tuned.kept == 1) and spectrum.df_least_squares > 0
        if kind == "auto" and spectrum.is_crowded and not is_least_squares:
            noise = self.prior.noise_variance
            omega = self.coordinate_noise * (1.0 if self.robust else noise / self.noise[0])
            covariance = expected_error(self.tuned.kept, omega, spectrum, self.prior)
            # The prior's part of the error is estimated from all the rows, however few DF remain.
            df = df if self.robust else max(self.prior.df_resid, spectrum.nobs / 2)
        else:
            covariance = self.covariance("mse" if kind == "auto" else kind)
            if kind in ("auto", "mse") and not self.basis.estimable:  # out there, all is bias
                covariance = covariance._replace(outside=self.prior.slope_variance)
        variance = covariance.quadratic(self.basis.scores(X), guarded=True)
        if covariance.outside:
            variance += covariance.outside * self.basis.outside(X)
        return variance, noise, df
