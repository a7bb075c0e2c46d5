"""WOCR as a scikit-learn regressor. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._tuning.variants import Variant
from .model import WOCR

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "wocrstats.sklearn needs scikit-learn 1.6 or later. Install it, or install wocrstats "
        "with its 'sklearn' extra."
    ) from error


__all__ = ["WOCRRegressor"]


def _renamed(names: Any, new: dict[str, str]) -> Any:
    if isinstance(names, Mapping | pd.Series):
        return {new.get(name, name): value for name, value in names.items()}
    if isinstance(names, str):
        return new.get(names, names)
    return [new.get(name, name) for name in names] if np.iterable(names) else names


class WOCRRegressor(RegressorMixin, BaseEstimator):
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
        options = self.get_params(deep=False)
        tuning = ("criterion", "fixed", "bounds", "max_components", "cv_folds", "seed")
        for_fit = {name: options.pop(name) for name in tuning}
        # To WOCR an unnamed column of ones, or one with these names, would be the intercept.
        given = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])]))
        renamed = {name: f"{name} (feature)" for name in ("const", "Intercept") if name in given}
        for option in ("unpenalized", "penalty_factor") if renamed else ():
            options[option] = _renamed(options[option], renamed)
        frame = pd.DataFrame(X, columns=_renamed(given, renamed), copy=False)
        self.results_ = WOCR(y.astype(float), frame, **options).fit(**for_fit)
        params = self.results_.params.to_numpy(copy=True)
        self.intercept_ = float(params[0]) if self.fit_intercept else 0.0
        self.coef_ = params[-X.shape[1] :]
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
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_
