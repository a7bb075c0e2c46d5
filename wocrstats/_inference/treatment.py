"""An unpenalised column's effect, adjusted for the shrunk controls that predict the column.

Shrinking the controls hands part of their effect to a treatment t that they predict. So t is itself
fitted on them by the mixed model, and both its strong predictors and its fitted random part become
fixed effects for y. If the controls' effects on t and on y are jointly normal, that is the mean of
y given t. Freeing the strong ones is Belloni, Chernozhukov and Hansen's (2014) double selection.

A vector here has m + 1 coordinates: the components, and then the direction of t that the other
unpenalised columns leave, on which t is 1.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtr, stdtrit

from .._decompose.spectrum import Spectrum
from .._numeric import EPS, Array

FORWARD_LEVEL = 0.05  # over all the shrunk predictors, by Bonferroni's correction
ROWS_PER_STEP = 5  # the forward step frees at most one predictor for this many rows
IN_SPAN = 1e-14  # a predictor with this share of its information left lies in the freed ones' span
_ONE_SD = ndtr(np.array([0.0, -1.0, 1.0]))  # a posterior's median, and an SD to either side


class Controls:
    """The scaled controls (m, p) on the components, which every treatment shares."""

    def __init__(self, spectrum: Spectrum, design: Array) -> None:
        self.spectrum, self.design, self.squares = spectrum, design, design**2
        # From no noise in t to nothing else: the controls' share is within 0.1% of its limits.
        low, high = np.log(spectrum.d[[-1, 0]] ** 2)
        self.log_penalties = np.linspace(low - 7, high + 7, int(high - low + 14) * 3 // 2)


class Treatment:
    """One unpenalised column, fitted on the controls by the mixed model."""

    def __init__(self, controls: Controls, border: Array) -> None:
        """`border` (p,) is the controls' last coordinate."""
        self.controls, self.border, self.d = controls, border, controls.spectrum.d
        self.along = border @ controls.spectrum.directions
        self.beyond = max(border @ border - self.along @ self.along, 0.0)
        self.unit = np.append(np.zeros(len(self.d)), 1.0)

    def _columns(self, which: list[int]) -> Array:
        return np.vstack([self.controls.design[:, which], self.border[which]])

    def _factor(self, penalty: Array) -> tuple[Array, Array]:
        """Return the diagonal (m,) and last row (m + 1,) of W, where W'W inverts I + K / lambda."""
        shrinkage = penalty[..., None] / (self.d**2 + penalty[..., None])
        schur = 1 + (self.beyond + shrinkage @ self.along**2) / penalty
        last = np.append(
            -self.along * self.d * shrinkage / penalty[..., None], 1 + 0 * shrinkage[..., :1], -1
        )
        return np.sqrt(shrinkage), last / np.sqrt(schur)[..., None]

    def whiten(self, penalty: Array, vectors: Array) -> Array:
        root, last = self._factor(penalty)
        return np.append(root[..., None] * vectors[:-1], (last @ vectors)[..., None, :], axis=-2)

    def _back(self, penalty: Array, whitened: Array) -> Array:
        """Multiply (m + 1, k) by W'."""
        root, last = self._factor(penalty)
        return np.append(root, 0.0)[:, None] * whitened + np.outer(last, whitened[-1])

    def _df(self, freed: list[int]) -> int:
        return self.controls.spectrum.nobs - self.controls.spectrum.n_unshrunk + 1 - len(freed)

    def _penalties(self, freed: list[int]) -> Array:
        """Return the treatment's lambda at `_ONE_SD`, under a prior even in its residual DF."""
        from scipy.interpolate import CubicSpline

        logs = self.controls.log_penalties
        table = self.whiten(np.exp(logs), np.column_stack([self._columns(freed), self.unit]))
        pivots = np.log(np.asarray(np.linalg.qr(table, "r")).diagonal(0, 1, 2) ** 2 + EPS**2)
        root, last = self._factor(np.exp(logs))
        values = self._df(freed) * pivots[:, -1] + pivots[:, :-1].sum(axis=1)
        values -= 2 * (np.log(root).sum(axis=1) + np.log(last[:, -1]))
        fine = np.linspace(logs[0], logs[-1], 20 * len(logs))
        values, df_resid = CubicSpline(logs, np.column_stack([values, np.sum(root**2, 1)]))(fine).T
        mass = np.cumsum(np.exp((values.min() - values) / 2) * np.abs(np.gradient(df_resid)))
        return np.exp(np.interp(_ONE_SD * mass[-1], mass, fine))

    def _residual(self, penalty: Array, fixed: Array) -> tuple[Array, Array]:
        """Return whitened t less its fit on fixed effects (m + 1, s), and their axes."""
        table = self.whiten(penalty, np.column_stack([fixed, self.unit]))
        units = table[:, :-1] / (np.linalg.norm(table[:, :-1], axis=0) + EPS**4)
        axes = orth(units, IN_SPAN**0.5) if fixed.size else units
        return table[:, -1] - axes @ (table[:, -1] @ axes), axes

    def _strongest(self, penalty: Array, freed: list[int]) -> int | None:
        """Return the control that predicts t best given the freed ones, if it is significant."""
        controls, (resid, axes) = self.controls, self._residual(penalty, self._columns(freed))
        root, last = self._factor(penalty)
        maps = np.column_stack([last, self._back(penalty, np.column_stack([resid, axes]))])
        edge, score, *known = maps[:-1].T @ controls.design + np.outer(maps[-1], self.border)
        whole = root**2 @ controls.squares + edge**2
        left = whole - np.sum(np.square(known), axis=0)
        left = np.where(left > IN_SPAN**0.5 * whole, left, np.inf)
        variance = resid @ resid / self._df(freed)
        ratios = score**2 / (variance * left * np.maximum(1 - left / penalty, EPS) + EPS**4)
        level = FORWARD_LEVEL / np.count_nonzero(controls.spectrum.basis.multiplier)
        best = int(ratios.argmax())
        return best if ratios[best] > stdtrit(self._df(freed), level / 2) ** 2 else None

    def adjusted(self, penalty: float, strong: list[int]) -> tuple[Array, float]:
        """Return the estimate's loadings (m,) on gamma, and its error from t's own lambda.

        `penalty` and `strong` are the response's lambda and freed predictors. If the fixed effects
        reproduce t, all is NaN.
        """
        spectrum, freed = self.controls.spectrum, list[int]()
        most = min(spectrum.nobs // ROWS_PER_STEP, spectrum.rank - len(strong) - 2)
        own = self._penalties(freed)
        while len(freed) < most and (best := self._strongest(own[0], freed)) is not None:
            freed.append(best)
            if len(freed) < 8 or len(freed) % 4 == 0:
                own = self._penalties(freed)
        found, fixed = [], self._columns(sorted({*strong, *freed}))
        for each in own:
            noise = self._back(each, self._residual(each, self._columns(freed))[0][:, None])
            both = np.hstack([fixed, self.unit[:, None] - noise])
            resid = self._residual(np.array(penalty), both)[0]
            weights = self._back(np.array(penalty), resid[:, None])[:, 0]
            is_left = resid @ resid > IN_SPAN * self._factor(np.array(penalty))[1][-1] ** 2
            found.append(weights[:-1] / (resid @ resid if is_left else np.nan))
        return found[0], float(abs((found[2] - found[1]) @ spectrum.gamma) / 2)
