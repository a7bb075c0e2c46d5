"""A least-squares fit: its goodness, its noise, and the errors of its coefficients."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.blocks import Block
from .._decompose.qr import Triangle, merge_triangles, triangle_of
from .._decompose.spectrum import Spectrum
from .._inference.covariance import (
    Covariance,
    expected_error,
    mean_squared_error,
    posterior,
    propagate,
    with_tuning_response,
)
from .._inference.empirical import Residuals, residuals_of
from .._inference.estimates import Estimates, Fab, LeastSquares, Shrunk
from .._inference.mixed import Mixed, RobustMixed
from .._inference.overall import OverallTest, by_flips, f_test, score_test
from .._inference.robust import WHITENED
from .._numeric import Array
from .._sample.fold_rows import fold_rows, left_out_rows
from .._sample.sample import Sample
from .._tuning.criteria import Criterion
from .._tuning.curves import Ridge
from .._tuning.folds import CrossValidation, FoldRows, LeastSquaresRows, LeaveOneOut
from .._tuning.noise import NoiseModel, Pilot
from .._tuning.options import FitOptions
from .._tuning.pilot import FEWEST_DF, RidgePrior, estimate_noise, predictive_prior, ridge_prior
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import make_objective, nearest_shares, tune
from .._tuning.variants import RIDGE, Variant
from ..exceptions import DataError, NotAvailableError
from .base import Fit
from .uncertainty.weight_curve import curve_uncertainty

_NEAR_ZERO = 1e-8  # times the least d**2; at 0 itself, a row of leverage 1 has no held-out error
_FEWEST_UNSHRUNK_DF = 5  # with fewer, least squares' tests are exact but have almost no power


@dataclass
class LinearFit(Fit):
    """A tuned fit under squared error."""

    cached_residuals: Residuals | None = None

    @cached_property
    def objective(self) -> CurveObjective:
        return objective_for(
            self.sample, self.spectrum, self.variant, self.criterion, self.options, self.n_screened
        )

    @cached_property
    def slopes(self) -> Array:
        return self.spectrum.slopes(self.tuned.filters * self.spectrum.gamma)

    @cached_property
    def coefficients(self) -> Array:
        return self.spectrum.with_intercept(self.slopes)

    @property
    def ssr(self) -> float:
        return self.spectrum.rss0 + float(
            np.sum(((1 - self.tuned.filters) * self.spectrum.gamma) ** 2)
        )

    @property
    def df_resid(self) -> float:
        df_shrunk = float(np.sum(1 - self.tuned.component_df))
        return max(self.spectrum.df_least_squares + df_shrunk, 0.0)

    @property
    def scale(self) -> float:
        return self.ssr / self.df_resid if self.df_resid > 1e-6 else np.nan

    @property
    def llf(self) -> float:
        if np.isnan(self.scale) or self.ssr == 0:
            return np.nan
        nobs, weights = self.spectrum.nobs, self.spectrum.basis.moments.sum_log_weights
        return float(weights - nobs * (np.log(2 * np.pi * self.ssr / nobs) + 1)) / 2

    @property
    def centered_tss(self) -> float:
        if self.spectrum.has_constant:
            return self.spectrum.tss
        rows = self.sample.live_rows("centered_tss in a model without a constant")
        factor = rows.reduce(_response_triangle, merge_triangles).R
        return float(factor[1, 1] ** 2)

    @property
    def rsquared(self) -> float:
        return 1 - self.ssr / self.spectrum.tss

    @property
    def rsquared_adj(self) -> float:
        return (
            1 - self.scale * (self.spectrum.nobs - self.spectrum.has_constant) / self.spectrum.tss
        )

    @property
    def aicc(self) -> float:
        df_denom = self.df_resid - 2 if self.df_resid > 2 else np.nan
        return -2 * self.llf + 2 * (self.df + 1) * self.spectrum.nobs / df_denom

    @property
    def gcv(self) -> float:
        return self.spectrum.nobs * self.scale / self.df_resid if self.df_resid > 0 else np.nan

    def prediction_errors(self) -> tuple[str, Array]:
        spectrum, cached = self.data_spectrum, self.uncertainty.cached
        df = np.array([spectrum.df_least_squares or np.nan, spectrum.nobs - spectrum.n_unshrunk])
        if self.criterion.formula or self.is_rescaled or self.is_screened:
            ends = spectrum.nobs * np.array([spectrum.rss0, spectrum.total]) / df**2
            return "gcv", np.append(self.gcv, ends)
        if cached.ends is None and self.sample.rows is not None:
            with suppress(DataError, NotAvailableError):
                cached.ends = self._held_out_ends() + 0 * df
        return self.criterion.name, np.append(
            self.tuned.value, df * np.nan if cached.ends is None else cached.ends
        )

    def _held_out_ends(self) -> Array:
        """Return ridge's held-out error, on the same folds, with no shrinkage and with all."""
        own: Any = self.objective
        options = replace(self.options, fixed={}, bounds={}, max_components=None)
        ridge = make_objective(
            type(own), self.spectrum, RIDGE, own.criterion, options, rows=own.rows
        )
        return ridge.values(np.log([[[_NEAR_ZERO * self.spectrum.d[-1] ** 2], [np.inf]]]))[0]

    def precompute(self) -> None:
        super().precompute()
        self.prediction_errors()

    @property
    def interpolates(self) -> bool:
        """Whether the fit has spent nearly all the rows' degrees of freedom."""
        return bool(interpolates(self.spectrum, self.df_resid - self.spectrum.repeats))

    @property
    def linearized(self) -> LinearFit:
        return self

    @property
    def has_errors(self) -> bool:
        return not self.is_screened

    @cached_property
    def pilot(self) -> Pilot:
        return estimate_noise(self.spectrum)

    @property
    def prior(self) -> RidgePrior:
        return ridge_prior(self.spectrum)

    @cached_property
    def noise(self) -> NoiseModel:
        model = NoiseModel.spherical if self.robust is None else self.robust.noise_model
        rows = None if self.criterion.formula else self._least_squares_rows
        return replace(model(self.spectrum, self.pilot), least_squares_rows=rows)

    def _least_squares_rows(self) -> tuple[Array, Array]:
        if not (isinstance(self.objective, CrossValidation) and self.objective.rows.are_stand_ins):
            block = self.sample.block(f"{self.criterion.name} inference")
            return self.spectrum.least_squares_rows(block)
        # The folds' stand-ins mix many rows each, so their errors have the pooled variance.
        scores = self.spectrum.least_squares_rows(self.objective.rows.block)[0]
        return scores, np.full(len(scores), np.sqrt(self.spectrum.rss0 / len(scores)))

    @property
    def df_unshrunk(self) -> int:
        """The residual DF of least squares' tests, or 0 if they are not offered."""
        df, repeats = self.spectrum.df_least_squares, self.spectrum.repeats
        is_least_squares = np.all(self.tuned.filters == 1)
        if self.robust is not None and self.robust.is_whitened:
            return 0
        if self.robust is not None or (is_least_squares and self.options.fixed):
            return df
        return df - repeats if is_least_squares or df - repeats >= _FEWEST_UNSHRUNK_DF else 0

    @cached_property
    def method(self) -> str:
        """How the coefficients are tested. It refuses a method that does not exist for this fit."""
        name, spectrum = self.options.inference, self.spectrum
        if name == "auto":
            # Replicated rows leave wide data some residual DF, but no slope to estimate.
            shrunk = np.count_nonzero(spectrum.basis.multiplier)
            hidden = shrunk >= spectrum.nobs and spectrum.basis.aliased.sum() == shrunk
            return "unshrunk" if self.df_unshrunk and (self.robust or not hidden) else "mixed"
        self.require_inference(f"inference={name!r}")
        if name in ("unshrunk", "fab") and not self.df_unshrunk:
            raise NotAvailableError(
                f"inference={name!r} rests on least squares, which here has too few residual "
                f"degrees of freedom ({self.spectrum.df_least_squares - self.spectrum.repeats}; "
                f"it needs {_FEWEST_UNSHRUNK_DF}). Use inference='mixed', or fewer predictors."
            )
        if name == "mse" and self.robust is not None and self.robust.is_whitened:
            raise NotAvailableError(f"{WHITENED} Leave out inference='mse'.")
        if name in ("fab", "mixed") and self.robust is not None and self.df_unshrunk:
            raise NotAvailableError(
                f"inference={name!r} assumes independent errors of one variance, and "
                f"cov_type={self.cov_type!r} says that they are not. Use inference='unshrunk'."
            )
        return name

    def estimates(self, kind: str | None = None) -> Estimates:
        self.require_inference("standard error")
        if kind is None:
            return self._tested
        covariance = self.covariance(kind)
        return Shrunk(self.spectrum, self.coefficients, covariance, self.df_inference, self.robust)

    @cached_property
    def _tested(self) -> Estimates:
        if self.method == "unshrunk":
            return LeastSquares(self.spectrum, self.df_unshrunk, self.robust)
        if self.method == "fab":
            return Fab(self.spectrum, self.df_unshrunk)
        if self.method == "mse":
            return self.estimates("mse")
        if self.robust is not None:
            return RobustMixed(self.spectrum, self.robust, self.options.randomized)
        return Mixed(self.spectrum, None, self.options.randomized)

    @cached_property
    def overall_test(self) -> OverallTest:
        if self.is_screened:
            return OverallTest("F")
        if self.robust is not None and self.robust.overall is not None:
            return by_flips(*self.robust.overall)
        if self.df_unshrunk:
            return f_test(LeastSquares(self.spectrum, self.df_unshrunk, self.robust))
        return score_test(self.spectrum.principal)

    @cached_property
    def error_variance(self) -> tuple[float, float]:
        """The error variance behind the coefficients' covariance, and its degrees of freedom."""
        repeats = self.spectrum.repeats
        fewest = FEWEST_DF if self.spectrum.df_least_squares == repeats else 1 - 1e-9
        if not self.df_resid - repeats >= fewest:
            return self.pilot.variance, self.pilot.df
        if self.variant._ordering.linear or np.all(self.tuned.filters == 1):
            return self.scale, self.df_resid
        # Weights that follow the response pick up its noise, which leaves the scale too low.
        return max(self.scale, self.pilot.variance), self.df_resid

    @property
    def df_inference(self) -> float:
        if self.robust is not None and self.robust.n_groups is not None:
            return self.robust.n_groups - 1.0
        return self.error_variance[1]

    @property
    def coordinate_noise(self) -> Array:
        """The covariance of the response's q + m coordinates, or its diagonal."""
        if self.robust is not None:
            return self.robust.noise
        return np.full(self.spectrum.n_unshrunk + self.spectrum.rank, self.error_variance[0])

    @property
    def _slope_variance(self) -> float:
        """The prior variance of a scaled slope: ridge's own if it has one, else by REML."""
        if isinstance(self.variant.curve, Ridge) and self.variant._ordering.linear:
            penalty = self.tuned.params[0]
            if penalty > 0 and self.error_variance[0] == self.scale:
                return self.error_variance[0] / penalty
        return self.prior.slope_variance

    def covariance(self, kind: str) -> Covariance:
        self.require_inference("standard error")
        filters, noise = self.tuned.filters, self.coordinate_noise
        if kind == "sampling":
            return self._sampling_covariance
        if kind == "bayes":
            outside = 0.0 if self.spectrum.basis.full_rank else self._slope_variance
            return posterior(filters, noise, self.error_variance[0], outside)
        conditional = propagate(self.tuned.jacobian, noise)
        if kind == "conditional":
            return conditional
        return mean_squared_error(conditional, filters, self.spectrum.gamma, noise)

    @cached_property
    def _sampling_covariance(self) -> Covariance:
        inference = self.uncertainty.curve(self)
        return with_tuning_response(inference, self.sandwich.status, self.coordinate_noise)

    @cached_property
    def _predictive(self) -> RidgePrior:
        return predictive_prior(self.spectrum)

    @property
    def _predicts_by_prior(self) -> bool:
        is_least_squares = np.all(self.tuned.filters == 1) and self.spectrum.df_least_squares > 0
        return self.spectrum.is_crowded and not is_least_squares

    @property
    def residuals(self) -> Residuals:
        """The law of the noise, from the fit against which `prediction_error` is measured."""
        if self.cached_residuals is None:
            rows, spectrum = self.sample.live_rows("errors='empirical'"), self.spectrum
            filters = self.tuned.filters
            shares = nearest_shares(self.tuned.component_df, self.tuned.edf)
            if self._predicts_by_prior:
                spectrum = spectrum.principal
                filters = shares = self._predictive.weights(spectrum.d)
            self.cached_residuals = residuals_of(spectrum, rows, filters, shares)
        return self.cached_residuals

    def precompute_from_rows(self) -> None:
        super().precompute_from_rows()
        with suppress(NotAvailableError, DataError):
            _ = self.has_errors and self.residuals

    def prediction_error(self, X: Array, kind: str) -> tuple[Array, float, float]:
        """Return the fitted mean's squared error (k,) at each row, the noise's variance, and DF."""
        self.require_inference("prediction interval")
        (noise, _), df, spectrum = self.error_variance, self.df_inference, self.spectrum
        if kind == "auto" and self._predicts_by_prior:
            noise = self._predictive.noise_variance
            omega = self.coordinate_noise * (1.0 if self.robust else noise / self.error_variance[0])
            covariance = expected_error(self.tuned.filters, omega, spectrum, self._predictive)
            # The prior's part of the error is estimated from all the rows, however few DF remain.
            df = df if self.robust else max(self._predictive.df_resid, spectrum.nobs / 2)
        else:
            covariance = self.covariance("mse" if kind == "auto" else kind)
            if kind in ("auto", "mse") and not spectrum.basis.full_rank:  # all is bias out there
                covariance = covariance._replace(outside=self._predictive.slope_variance)
        if covariance.outside:
            scores, outside = spectrum.scores_and_outside(X)
            variance = covariance.quadratic(scores, guarded=True) + covariance.outside * outside
        else:
            variance = covariance.quadratic(spectrum.scores(X), guarded=True)
        if kind != "conditional" and self.sample.is_linear:
            variance += spectrum.unforeseen_variance(X)
        return variance, noise, df


def interpolates(spectrum: Spectrum, df_resid: Array | float) -> Array:
    return np.less(df_resid, max(0.05 * spectrum.nobs, 0.99)) & (spectrum.rank > spectrum.nobs / 2)


def _response_triangle(block: Block) -> Triangle:
    return triangle_of(block._replace(X=block.X[:, :0]))


def objective_for(
    sample: Sample,
    spectrum: Spectrum,
    variant: Variant,
    criterion: Criterion,
    options: FitOptions,
    n_screened: int | None = None,
    folds: Callable[[], FoldRows] | None = None,
) -> CurveObjective:
    """`folds` gives folds that have been decomposed already."""
    rows: FoldRows | LeastSquaresRows
    if criterion.formula is not None:
        return make_objective(SpectralObjective, spectrum, variant, criterion, options)
    if criterion.refits:
        rows = folds() if folds else fold_rows(sample, n_screened, options)
        return make_objective(CrossValidation, spectrum, variant, criterion, options, rows=rows)
    rows = left_out_rows(sample, spectrum, sample.block("criterion='loo'"), n_screened)
    return make_objective(LeaveOneOut, spectrum, variant, criterion, options, rows=rows)


def tune_by(
    sample: Sample,
    n_screened: int | None,
    variant: Variant,
    criterion: Criterion,
    options: FitOptions,
    folds: Callable[[], FoldRows] | None = None,
) -> LinearFit:
    spectrum = sample.spectrum(n_screened)
    objective = objective_for(sample, spectrum, variant, criterion, options, n_screened, folds)
    tuned = tune(objective, options)
    uncertainty = curve_uncertainty(options, n_screened)
    fit = LinearFit(sample, variant, options, criterion, spectrum, tuned, uncertainty, n_screened)
    fit.objective = objective  # folds are costly to make again
    return fit
