"""Ridge's lambda by REML over new rows, where least squares leaves no residuals.

The restricted likelihood without a row has a closed form, so the jackknife gives the variance of
its score. The likelihood ratio is then scaled by that variance over the model's own (Royall and
Tsou 2003, doi:10.1111/1467-9868.00392).
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..._data.blocks import Rows
from ..._decompose.spectrum import Spectrum
from ..._numeric import Array
from ..._tuning.folds import FULL_LEVERAGE
from ..._tuning.spectral import CurveObjective
from ...exceptions import NotAvailableError
from .intervals import CurveInference
from .regions import Inverter, Region, on_grid_ends, root_excess
from .sandwich import ScoreVariance, variance_by_jackknife


def _weights(objective: CurveObjective, log_penalty: float) -> tuple[Array, Array]:
    """Return 1 - w on all n - q contrasts, and w, less its mean if the scale is estimated."""
    spectrum = objective.spectrum
    ratio = np.pad(spectrum.d**2 / np.exp(log_penalty), (0, spectrum.df_least_squares))
    shrinkage = 1 / (1 + ratio)
    if objective.criterion.known_scale:
        return shrinkage, ratio * shrinkage
    # w and w - 1 differ by a constant, so take whichever does not cancel.
    weight = -shrinkage if shrinkage.mean() < 0.5 else ratio * shrinkage
    return shrinkage, weight - weight.mean()


def _stacked(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.vstack([first[0], second[0]]), np.append(first[1], second[1])


def _contrasts(spectrum: Spectrum, rows: Rows) -> tuple[Array, Array]:
    """Return orthonormal axes (n, n - q), the components first, and the response's coordinates."""
    scores, resid = rows.reduce(spectrum.least_squares_rows, _stacked)
    others = np.zeros((len(scores), 0))
    if spectrum.df_least_squares:
        spanned = scores
        if spectrum.basis.scaling.has_baseline:
            spanned = np.column_stack([scores, rows.in_memory("the jackknife").root_weights])
        others = np.linalg.qr(spanned, "complete")[0][:, spanned.shape[1] :]
    axes = np.hstack([scores[:, spectrum.n_unshrunk :], others])
    return axes, np.append(spectrum.gamma, resid @ others)


def variance_under_reml(objective: CurveObjective, rows: Rows, log_penalty: float) -> ScoreVariance:
    """Return the variance of REML's score over new rows.

    In the coordinates x = sqrt(1 - w) gamma the model's noise is white, and the score is
    x'Wx / scale - tr W. Deleting a row projects out its own direction a. The jackknife overstates
    the variance of such a quadratic form (Efron and Stein 1981). If the model is right, its mean
    is the sum of the information that each deletion loses. That part gives way to the model's own.
    """
    axes, gamma = _contrasts(objective.spectrum, rows)
    (shrinkage, w), is_known = _weights(objective, log_penalty), objective.criterion.known_scale
    x, df = np.sqrt(shrinkage) * gamma, len(gamma) - 1
    # A row that the unshrunk columns fit by themselves is in no contrast.
    a = axes[np.einsum("ij,ij->i", axes, axes) > FULL_LEVERAGE] * np.sqrt(shrinkage)
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    left, own = (x - (a @ x)[:, None] * a) ** 2, a**2 @ w
    trace, squares = w.sum() - own, w @ w - 2 * a**2 @ w**2 + own**2  # of what is left of W

    def variance(trace: Array, squares: Array, df: int) -> Array:
        return 2 * squares if is_known else 2 * (squares - trace**2 / df) * df / (df + 2)

    with np.errstate(all="ignore"):
        scores = left @ w * (1.0 if is_known else df / left.sum(axis=1)) - trace
    if df < 2 or (found := variance_by_jackknife(scores[:, None], np.ones((1, 1)))) is None:
        raise NotAvailableError("the criterion is flat without a row")
    information_loss = variance(w.sum(), w @ w, df + 1) - variance(trace, squares, df)
    kept = 1 - 1 / len(a)
    # The centred sum of squares, less its mean.
    excess = found.meat / kept - information_loss.sum() * kept
    return found._replace(meat=np.maximum(excess, 0.0) + 2 * w @ w)


class RatioInference(CurveInference):
    """The region is where the scaled likelihood ratio is not significant."""

    label = "LR"

    @property
    def _information(self) -> float:
        """The criterion's expected curvature, which is half the model's variance of its score."""
        weight = _weights(self.objective, self.score_point[0])[1]
        return float(weight @ weight)

    def covariance(self) -> Array | None:
        assert self.score_variance is not None
        curvature = self._information
        if self.objective.criterion.known_scale:
            # A binomial or Poisson criterion is far flatter than its working problem's.
            curvature = self.objective.hessian(self.tuned.theta).item()
        return self.score_variance.meat / (self._information * curvature) if curvature > 0 else None

    def _region(self, alpha: float) -> list[Region]:
        assert self.score_variance is not None
        widening = np.sqrt(self.score_variance.meat.item() / (2 * self._information))
        critical = max(-ndtri(alpha / 2), widening * self.score_variance.critical_value(0, alpha))
        theta = on_grid_ends(self.objective, self.tuned.theta)
        inverter = Inverter(self.objective, theta, critical, root_excess(self.objective, theta))
        return [region for region in [inverter.region(self.tuned.theta[None])] if region]
