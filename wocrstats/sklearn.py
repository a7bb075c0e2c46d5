"""WOCR as a scikit-learn regressor and classifier. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit, log_softmax
from statsmodels.genmod.families import Binomial

from ._data import NamedSparse, is_sparse, to_dense
from ._tuning.variants import Variant
from .exceptions import DataError
from .glm import GLMWOCR
from .model import WOCR

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "wocrstats.sklearn needs scikit-learn 1.6 or later. Install it, or install wocrstats "
        "with its 'sklearn' extra."
    ) from error


__all__ = ["WOCRClassifier", "WOCRRegressor"]

_FIT_OPTIONS = ("criterion", "fixed", "bounds", "max_components", "cv_folds", "seed", "one_se")
_CHECKS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_min_samples": 3}


def _renamed(names: Any, new: dict[str, str]) -> Any:
    if isinstance(names, Mapping | pd.Series):
        return {new.get(name, name): value for name, value in names.items()}
    if isinstance(names, str):
        return new.get(names, names)
    return [new.get(name, name) for name in names] if np.iterable(names) else names


class _Estimator(BaseEstimator):
    """An estimator whose parameters are the options of a model and of its `fit`."""

    def _fit_model(self, model: Any, X: Any, y: np.ndarray, groups: Any, **options: Any) -> Any:
        options = self.get_params(deep=False) | options
        for_fit = {name: options.pop(name) for name in _FIT_OPTIONS}
        # To WOCR an unnamed column of ones, or one with these names, would be the intercept.
        given = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])]))
        renamed = {name: f"{name} (feature)" for name in ("const", "Intercept") if name in given}
        for option in ("unpenalized", "penalty_factor") if renamed else ():
            options[option] = _renamed(options[option], renamed)
        if renamed and isinstance(sets := options["penalty_groups"], Mapping):
            options["penalty_groups"] = {k: _renamed(v, renamed) for k, v in sets.items()}
        names = _renamed(given, renamed)
        table = (
            NamedSparse(X, names) if is_sparse(X) else pd.DataFrame(X, columns=names, copy=False)
        )
        groups = None if groups is None else np.asarray(groups)  # by position, as X is
        return model(y.astype(float), table, **options).fit(cv_groups=groups, **for_fit)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _coefficients(self, results: Any) -> tuple[float, np.ndarray]:
        """Return the intercept and the slopes."""
        params = results.params.to_numpy(copy=True)
        return float(params[0]) if self.fit_intercept else 0.0, params[-self.n_features_in_ :]

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class WOCRRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """Weighted Orthogonal Components Regression, tuned as it is fitted.

    Parameters
    ----------
    variant, standardize, fit_intercept, unpenalized, penalty_factor, penalty_groups
        As for `wocrstats.WOCR`.
    rotation, n_rotated, screen
        As for `wocrstats.WOCR`.
    criterion, fixed, bounds, max_components, cv_folds, seed, one_se
        As for `wocrstats.WOCR.fit`.

    Attributes
    ----------
    results_ : WOCRResults or MultiWOCRResults
        The full results, with ``summary()``.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    alpha_ : float or ndarray of shape (n_targets,)
        The tuned lambda, for the variants that have one. With ``standardize=False`` it is the
        ``alpha`` of scikit-learn's ``Ridge``. With `penalty_groups` it has a last axis of groups.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the features had names.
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
        cv_folds: Any = 10,
        seed: int = 0,
        one_se: bool = False,
        penalty_groups: Any = None,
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
        self.one_se = one_se
        self.penalty_groups = penalty_groups

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> WOCRRegressor:
        """Tune and fit.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,) or (n_samples, n_targets)
            Each target is tuned for itself.
        sample_weight : float or array_like of shape (n_samples,), optional
            Precisions, as in ``WLS``. A weight of 2 is not the same as a repeated row, which
            would add a residual degree of freedom and so change the tuning.
        groups : array_like of shape (n_samples,), optional
            Rows with the same label stay in one fold; see ``cv_groups`` in `wocrstats.WOCR.fit`.

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=True, **_CHECKS)
        y, weights = to_dense(y, "y") if is_sparse(y) else y, sample_weight
        if weights is not None:
            weights = np.full(len(y), weights) if np.isscalar(weights) else np.asarray(weights)
        self.results_ = found = self._fit_model(WOCR, X, y, groups, weights=weights)
        each = [found] if y[0].size == 1 else [results for _, results in found.items()]
        intercepts, slopes = map(np.array, zip(*map(self._coefficients, each), strict=True))
        shaped = (lambda values: values[0]) if y.ndim == 1 else (lambda values: values)
        self.intercept_, self.coef_ = shaped(intercepts), shaped(slopes)
        if self.penalty_groups is not None:
            self.alpha_ = shaped(np.array([results.tuning_params for results in each]))
        elif "lambda" in each[0].tuning_params:
            self.alpha_ = shaped(np.array([results.tuning_params["lambda"] for results in each]))
        elif hasattr(self, "alpha_"):  # of an earlier fit, by another variant
            del self.alpha_
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._linear_predictor(X)


class WOCRClassifier(ClassifierMixin, _Estimator):
    """Logistic Weighted Orthogonal Components Regression, tuned as it is fitted.

    With more than two classes, each is fitted and tuned against the rest, and the probabilities
    are scaled to sum to one, as by scikit-learn's ``OneVsRestClassifier``.

    Parameters
    ----------
    variant, standardize, fit_intercept, unpenalized, penalty_factor, penalty_groups
        As for `wocrstats.GLMWOCR`.
    criterion, fixed, bounds, max_components, cv_folds, seed, one_se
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
        cv_folds: Any = 10,
        seed: int = 0,
        one_se: bool = False,
        penalty_groups: Any = None,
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
        self.one_se = one_se
        self.penalty_groups = penalty_groups

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> WOCRClassifier:
        """Tune and fit.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            The class labels.
        groups : array_like of shape (n_samples,), optional
            Rows with the same label stay in one fold.

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, **_CHECKS)
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) == 1:
            raise DataError(
                f"y has only one class, {classes.tolist()[0]!r}. Give rows of at least two."
            )
        folds = list(self.cv_folds) if isinstance(self.cv_folds, Iterator) else self.cv_folds
        modelled = classes[1:] if len(classes) == 2 else classes
        fits = [
            self._fit_model(GLMWOCR, X, y == label, groups, family=Binomial(), cv_folds=folds)
            for label in modelled
        ]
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
