"""How each kind of model is refitted to a fold, and how its predictions are scored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.blocks import Block
from ..._fit.base import Fit
from ..._fit.linear import LinearFit
from ..._fit.run import tune_model
from ..._glm.families import check_response, is_binomial
from ..._glm.fitting import GLMTuner
from ..._glm.generalized import GLMFit
from ..._glm.irls import Likelihood, mean_of
from ..._glm.separation import in_the_limit
from ..._numeric import Array
from ..._sample.sample import Sample
from ..._sample.splits import within_fold
from ..._tuning.variants import RIDGE
from ...exceptions import DataError, NotAvailableError
from ..prediction import forecast_of
from .metrics import Metrics, Scored, binary_metrics, deviance_metrics, least_squares_metrics

PURPOSE = "cross-validation"


@dataclass
class Procedure(ABC):
    """All the steps that gave a fit, tuning included, ready to be repeated on some of its rows."""

    fit: Any

    is_binary = False

    @cached_property
    def block(self) -> Block:
        return self.fit.sample.block(PURPOSE)

    @property
    def observed(self) -> Array:
        return self.block.y

    def seen_from(self, train: Array) -> Procedure:
        """Return it with the rows as a refit reads them: a level that `train` lacks is averaged."""
        twin = copy(self)
        twin.block = self.fit.sample.seen_from(self.block, train)
        return twin

    @abstractmethod
    def refit(self, sample: Sample, train: Array) -> Fit:
        """Do all that was done, on the `sample` of these rows."""

    @abstractmethod
    def means(self, fit: Any) -> Array:
        """Return a fit's prediction (n,) at every row."""

    def null_level(self, train: Array | slice) -> float:
        """Return the intercept of the model that has nothing else, but for any offset."""
        return 0.0

    def null_means(self, level: float) -> Array:
        """Return that model's prediction (n,) at every row."""
        return np.full(len(self.observed), level)

    def check(self, observed: Array, name: str) -> None:
        """Refuse a new response that the model could not have been fitted to."""
        if np.isinf(observed).any():
            raise DataError(f"The new response {name!r} has an infinite value. Correct or drop it.")

    def covered(self, fit: Any, rows: Array | slice, predicted: Array) -> Array | None:
        return None

    def details(self, rows: Array | slice) -> Array | None:
        """Return the `Scored.details` of some training rows."""
        return None

    def new_details(self, observed: Array, exog: Any) -> Array | None:
        """Return those of new rows, NaN where any is missing."""
        return None

    def curves(self, rows: Scored) -> dict[str, Any]:
        """Return any curves to plot in place of the observed against the predicted values."""
        return {}

    def losses(self, rows: Scored) -> Array:
        """Return each row's weighted squared error or deviance."""
        return rows.weights * (rows.observed - rows.predicted) ** 2

    def scored(self, rows: Array | slice, predicted: Array) -> Scored:
        """Pair some training rows with their predictions."""
        weights = self.block.root_weights[rows] ** 2
        return Scored(self.observed[rows], predicted, weights, details=self.details(rows))

    @abstractmethod
    def metrics(self, rows: Scored) -> Metrics: ...


@dataclass
class LeastSquaresProcedure(Procedure):
    fit: LinearFit

    def refit(self, sample: Sample, train: Array) -> Fit:
        return tune_model(sample, self.fit.variant, within_fold(self.fit.options, train))

    def means(self, fit: LinearFit) -> Array:
        return fit.spectrum.predict(self.block.X, fit.slopes)

    def null_level(self, train: Array | slice) -> float:
        weights = None if self.block.weights is None else self.block.weights[train]
        return float(np.average(self.observed[train], weights=weights))

    def covered(self, fit: LinearFit, rows: Array | slice, predicted: Array) -> Array | None:
        """The intervals are of the kind that the whole fit gives by default."""
        with suppress(NotAvailableError):
            block, is_robust = self.block.take(rows), self.fit.robust is not None
            found = [fit.prediction_error(piece.X, "auto") for piece in block.split()]
            variance, (_, noise, df) = np.concatenate([x[0] for x in found]), found[0]
            errors = "robust" if is_robust and fit.residuals.has_level(0.05) else "normal"
            forecast = forecast_of(
                fit, predicted, variance, noise, df, block.root_weights**2, errors
            )
            low, high = forecast.conf_int(obs=True).T
            return (low <= block.y) & (block.y <= high)
        return None

    def metrics(self, rows: Scored) -> Metrics:
        return least_squares_metrics(rows)


def retuned(fit: GLMFit, tuner: GLMTuner, train: Array) -> GLMFit:
    """Tune the rows `train` as the whole `fit` was tuned."""
    options = within_fold(fit.options, train)
    if fit.restriction and fit.variant == RIDGE:  # the bound was ours, and not the caller's
        options = replace(options, bounds={})
    return tuner.tune(fit.variant, options)


@dataclass
class GLMProcedure(Procedure):
    fit: GLMFit
    family: Any

    def __post_init__(self) -> None:
        self.is_binary = is_binomial(self.family)

    @cached_property
    def likelihood(self) -> Likelihood:
        found = self.fit.live_likelihood(PURPOSE)
        return replace(found, y=found.observed, limiting=None)

    def refit(self, sample: Sample, train: Array) -> Fit:
        X = sample.block(PURPOSE).X
        likelihood = in_the_limit(self.likelihood.take(train), sample.spectrum(), X)
        return retuned(self.fit, GLMTuner(sample, likelihood), train)

    def means(self, fit: GLMFit) -> Array:
        basis, slopes = fit.spectrum.basis, fit.coefficients[-self.block.X.shape[1] :]
        level = fit.coefficients[0] + basis.moments.center @ slopes if basis.has_intercept else 0.0
        eta = level + basis.times(self.block.X, slopes) + self.likelihood.offset
        return np.clip(mean_of(self.family, eta), *self.likelihood.mean_range)

    def null_level(self, train: Array | slice) -> float:
        part = self.likelihood.take(train)
        return float(part.solve(np.ones((len(part.y), 1))).coordinates[0])

    def null_means(self, level: float) -> Array:
        return mean_of(self.family, level + self.likelihood.offset)

    def check(self, observed: Array, name: str) -> None:
        super().check(observed, name)
        check_response(self.family, observed, name, "Code it as in the training rows.")

    def losses(self, rows: Scored) -> Array:
        return rows.weights * self.family.resid_dev(rows.observed, rows.predicted) ** 2

    def metrics(self, rows: Scored) -> Metrics:
        return binary_metrics(rows) if self.is_binary else deviance_metrics(self.family, rows)
