"""WOCR as a scikit-learn regressor and classifier. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit, log_softmax
from statsmodels.genmod.families import Binomial

from ._tuning.variants import Variant
from .exceptions import DataError
from .glm import GLMWOCR
from .model import WOCR

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "wocrstats.sklearn needs scikit-learn 1.6 or later. Install it, or install wocrstats "
        "with its 'sklearn' extra."
    ) from error


__all__ = ["WOCRClassifier", "WOCRRegressor"]

_FIT_OPTIONS = ("criterion", "fixed", "bounds", "max_components", "cv_folds", "seed")


def _renamed(names: Any, new: dict[str, str]) -> Any:
    if isinstance(names, Mapping | pd.Series):
        return {new.get(name, name): value for name, value in names.items()}
    if isinstance(names, str):
        return new.get(names, names)
    return [new.get(name, name) for name in names] if np.iterable(names) else names


class _Estimator(BaseEstimator):
    """An estimator whose parameters are the options of a model and of its `fit`."""

    def _fit_model(self, model: Any, X: np.ndarray, y: np.ndarray, **options: Any) -> Any:
        options |= self.get_params(deep=False)
        for_fit = {name: options.pop(name) for name in _FIT_OPTIONS}
        # To WOCR an unnamed column of ones, or one with these names, would be the intercept.
        given = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])]))
        renamed = {name: f"{name} (feature)" for name in ("const", "Intercept") if name in given}
        for option in ("unpenalized", "penalty_factor") if renamed else ():
            options[option] = _renamed(options[option], renamed)
        frame = pd.DataFrame(X, columns=_renamed(given, renamed), copy=False)
        return model(y.astype(float), frame, **options).fit(**for_fit)

    def _coefficients(self, results: Any) -> tuple[float, np.ndarray]:
        """Return the intercept and the slopes."""
        params = results.params.to_numpy(copy=True)
        return float(params[0]) if self.fit_intercept else 0.0, params[-self.n_features_in_ :]

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class WOCRRegressor(RegressorMixin, _Estimator):
    """Weighted Orthogonal Components Regression, tuned as it is fitted.

    Parameters
    ----------
    variant, standardize, fit_intercept, unpenalized, penalty_factor, rotation, n_rotated, screen
        As for `wocrstats.WOCR`.
    criterion, fixed, bounds, max_components, cv_folds, seed
        As for `wocrstats.WOCR.fit`.

    Attributes
    ----------
    results_ : WOCRResults
        The full results, with ``summary()``.
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the features had names.

    Notes
    -----
    There is no ``sample_weight``. scikit-learn reads it as a count of repeated rows, and the
    weights of `wocrstats.WOCR` are precisions, which tune differently.
    """

    def __init__(
        self,
        variant: str | Variant = "RR.d.lambda",
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        rotation: str | None = None,
        n_rotated: int | None = None,
        screen: int | str | None = None,
        cv_folds: int = 10,
        seed: int = 0,
    ) -> None:
        self.variant = variant
        self.criterion = criterion
        self.fixed = fixed
        self.bounds = bounds
        self.max_components = max_components
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.unpenalized = unpenalized
        self.penalty_factor = penalty_factor
        self.rotation = rotation
        self.n_rotated = n_rotated
        self.screen = screen
        self.cv_folds = cv_folds
        self.seed = seed

    def fit(self, X: Any, y: Any) -> WOCRRegressor:
        """Tune and fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)

        Returns
        -------
        self
        """
        X, y = validate_data(
            self, X, y, dtype=[np.float64, np.float32], y_numeric=True, ensure_min_samples=3
        )
        self.results_ = self._fit_model(WOCR, X, y)
        self.intercept_, self.coef_ = self._coefficients(self.results_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._linear_predictor(X)


class WOCRClassifier(ClassifierMixin, _Estimator):
    """Logistic Weighted Orthogonal Components Regression, tuned as it is fitted.

    With more than two classes, each is fitted and tuned against the rest, and the probabilities
    are scaled to sum to one, as by scikit-learn's ``OneVsRestClassifier``.

    Parameters
    ----------
    variant, standardize, fit_intercept, unpenalized, penalty_factor
        As for `wocrstats.GLMWOCR`.
    criterion, fixed, bounds, max_components, cv_folds, seed
        As for `wocrstats.GLMWOCR.fit`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    results_ : GLMWOCRResults, or a list of them
        The full results for ``classes_[1]``, or with more than two classes for each.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the features had names.

    Notes
    -----
    There is no ``sample_weight``; see `WOCRRegressor`.
    """

    def __init__(
        self,
        variant: str | Variant = "RR.d.lambda",
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        cv_folds: int = 10,
        seed: int = 0,
    ) -> None:
        self.variant = variant
        self.criterion = criterion
        self.fixed = fixed
        self.bounds = bounds
        self.max_components = max_components
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.unpenalized = unpenalized
        self.penalty_factor = penalty_factor
        self.cv_folds = cv_folds
        self.seed = seed

    def fit(self, X: Any, y: Any) -> WOCRClassifier:
        """Tune and fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            The class labels.

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, dtype=[np.float64, np.float32], ensure_min_samples=3)
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) == 1:
            raise DataError(
                f"y has only one class, {classes.tolist()[0]!r}. Give rows of at least two."
            )
        modelled = classes[1:] if len(classes) == 2 else classes
        fits = [self._fit_model(GLMWOCR, X, y == label, family=Binomial()) for label in modelled]
        self.classes_, self.results_ = classes, fits[0] if len(fits) == 1 else fits
        self.intercept_, self.coef_ = map(
            np.array, zip(*map(self._coefficients, fits), strict=True)
        )
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds of ``classes_[1]``, (n_samples,), or of each of several classes."""
        log_odds = self._linear_predictor(X)
        return log_odds[:, 0] if len(self.classes_) == 2 else log_odds

    def _log_odds(self, X: Any) -> np.ndarray:
        """Return the log odds of each class against the rest, (n_samples, n_classes)."""
        log_odds = self._linear_predictor(X)
        return np.hstack([-log_odds, log_odds]) if len(self.classes_) == 2 else log_odds

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the log of `predict_proba`, which is finite even where that rounds to zero."""
        return np.asarray(log_softmax(log_expit(self._log_odds(X)), axis=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (n_samples, n_classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each row, (n_samples,)."""
        best = self._log_odds(X).argmax(axis=1)
        return self.classes_[best]
