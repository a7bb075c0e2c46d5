"""WOCR as a scikit-learn regressor and classifier. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.special import log_expit, log_softmax, logit
from statsmodels.genmod.families import Binomial

from ._data import NamedSparse, counted, is_dask, is_sparse, refuse_dask, to_dense
from ._numeric import is_constant
from ._progress import tracker
from ._tuning.variants import Variant
from .exceptions import DataError, OptionError, _ConstantFoldError, _warn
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


def _blank(X: Any) -> Any:
    """Return no rows of Dask data, with their columns."""
    if X.ndim != 2:
        raise DataError("X must have two dimensions. Reshape it to one row for each sample.")
    if not hasattr(X, "columns"):
        return np.empty((0, X.shape[1]))
    if text := [name for name, dtype in X.dtypes.items() if dtype.kind not in "biuf"]:
        raise DataError(f"The feature {text[0]!r} is not numeric. Encode it, or use WOCR.")
    return pd.DataFrame(columns=X.columns)


def _named(X: Any, names: list[Any]) -> Any:
    if is_sparse(X):
        return NamedSparse(X, names)
    if not is_dask(X):
        return pd.DataFrame(X, columns=names, copy=False)
    if hasattr(X, "columns"):
        return X.rename(columns=dict(zip(X.columns, names, strict=True)))
    return X.to_dask_dataframe(columns=names)


def _warn_if_ambiguous(options: dict[str, Any], names: list[str], labels: list[Any]) -> None:
    """Warn where an option picks another of the unnamed features than it would in WOCR."""
    groups, factors = options["penalty_groups"], options["penalty_factor"]
    lists = [options["unpenalized"], *(groups.values() if isinstance(groups, Mapping) else ())]
    lists += [factors.keys()] if isinstance(factors, Mapping | pd.Series) else []
    items = [x for each in lists for x in (each if is_list_like(each) else [each])]
    for item in items:
        if isinstance(item, str) and item in names and "x0" not in items:
            rule = "unnamed features are called x0, x1, ... as in scikit-learn, and not from x1"
            position = names.index(item)
        elif isinstance(item, Integral) and item in labels and labels.index(item) != item:
            rule, position = "scikit-learn ignores column labels that are not text", int(item)
        else:
            continue
        _warn(
            f"{item!r} is taken as the feature at position {position}, counting from 0: {rule}. To "
            "be sure, give a DataFrame with text names, and use those."
        )
        return


class _Estimator(BaseEstimator):
    """An estimator whose parameters are the options of a model and of its `fit`."""

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any, dict[str, Any]]:
        """Return the features under names that WOCR leaves alone, the target and the options."""
        labels, options = getattr(X, "columns", None), self.get_params(deep=False)
        if is_dask(X):
            validate_data(self, _blank(X), skip_check_array=True)
        else:
            X, y = validate_data(self, X, y, **_CHECKS, **checks)
        # To WOCR an unnamed column of ones, or one with these names, would be the intercept.
        given = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])]))
        if not hasattr(self, "feature_names_in_"):
            _warn_if_ambiguous(options, given, given if labels is None else list(labels))
        renamed = {name: f"{name} (feature)" for name in ("const", "Intercept") if name in given}
        for option in ("unpenalized", "penalty_factor") if renamed else ():
            options[option] = _renamed(options[option], renamed)
        if renamed and isinstance(sets := options["penalty_groups"], Mapping):
            options["penalty_groups"] = {k: _renamed(v, renamed) for k, v in sets.items()}
        return _named(X, _renamed(given, renamed)), y, options

    def _fit_model(
        self, model: Any, table: Any, y: Any, groups: Any, options: dict[str, Any]
    ) -> Any:
        """Return the results, or None if no feature varies."""
        for_model = {name: value for name, value in options.items() if name not in _FIT_OPTIONS}
        for_fit = {name: options[name] for name in _FIT_OPTIONS}
        groups = None if groups is None else np.asarray(groups)  # by position, as X is
        built = model(y, table, **for_model)
        return None if self._is_constant(table) else built.fit(cv_groups=groups, **for_fit)

    def _is_constant(self, table: Any) -> bool:
        if is_dask(table) or not self.fit_intercept:
            return False
        if isinstance(table, NamedSparse):
            return not (table.matrix.max(axis=0) - table.matrix.min(axis=0)).count_nonzero()
        X = table.to_numpy()
        return bool(np.all(X[1] == X[0]) and np.all(X[0] == X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _coefficients(self, results: Any) -> tuple[float, np.ndarray]:
        """Return the intercept and the slopes."""
        params = results.params.to_numpy(copy=True)
        return float(params[0]) if self.fit_intercept else 0.0, params[-self.n_features_in_ :]

    def _linear_predictor(self, X: Any) -> Any:
        check_is_fitted(self)
        if is_dask(X):
            validate_data(self, _blank(X), skip_check_array=True, reset=False)
            X = X.astype(float).to_dask_array(lengths=True) if hasattr(X, "columns") else X
            return X @ self.coef_.T + self.intercept_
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
        The full results, with ``summary()``. None if every feature is constant.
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
        table, y, options = self._validated(X, y, y_numeric=True, multi_output=True)
        y, weights = to_dense(y, "y") if is_sparse(y) else y, sample_weight
        if weights is not None and not is_dask(table):
            weights = np.full(len(y), weights) if np.isscalar(weights) else np.asarray(weights)
        y = y.astype(float) if is_dask(y) else np.asarray(y, dtype=float)
        is_single = y.ndim == 1 or y.shape[1] == 1
        # WOCR refuses a lone constant response as a mistake, but takes one of several.
        is_doubled = is_single and not is_dask(y) and is_constant(y.ravel())
        target = np.column_stack([y, y]) if is_doubled else y
        found = self._fit_model(WOCR, table, target, groups, options | {"weights": weights})
        self.results_ = found = found[0] if is_doubled and found else found
        if found is None:
            each, intercepts = [], np.atleast_1d(np.average(y, axis=0, weights=weights))
            slopes = np.zeros((len(intercepts), self.n_features_in_))
        else:
            each = [found] if is_single else [results for _, results in found.items()]
            intercepts, slopes = map(np.array, zip(*map(self._coefficients, each), strict=True))
        shaped = (lambda values: values[0]) if y.ndim == 1 else (lambda values: values)
        self.intercept_, self.coef_ = shaped(intercepts), shaped(slopes)
        if each and self.penalty_groups is not None:
            self.alpha_ = shaped(np.array([results.tuning_params for results in each]))
        elif each and "lambda" in each[0].tuning_params:
            self.alpha_ = shaped(np.array([results.tuning_params["lambda"] for results in each]))
        elif hasattr(self, "alpha_"):  # of an earlier fit, by another variant
            del self.alpha_
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the response.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        return_std : bool, default False
            Also return the standard error of each prediction as a forecast of one new
            observation, as ``BayesianRidge`` does.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets), or a pair of them
        """
        means = self._linear_predictor(X)
        if not return_std:
            return means
        refuse_dask(X, "X")
        if self.results_ is None:
            raise DataError("Every feature was constant, so there is no model of the error.")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        each = (
            [x for _, x in self.results_.items()]
            if hasattr(self.results_, "items")
            else [self.results_]
        )
        errors = [
            np.zeros(X.shape[0]) if x.tuning_status == "constant" else x.get_prediction(X).se_obs
            for x in each
        ]
        return means, np.column_stack(errors).reshape(means.shape)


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
        refuse_dask(X, "X")
        table, y, options = self._validated(X, y)
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) == 1:
            raise DataError(
                f"y has only one class, {classes.tolist()[0]!r}. Give rows of at least two."
            )
        folds = list(self.cv_folds) if isinstance(self.cv_folds, Iterator) else self.cv_folds
        modelled = classes[1:] if len(classes) == 2 else classes
        options |= {"family": Binomial(), "cv_folds": folds}
        fits, found = [], []
        for label in tracker("classes")(modelled.tolist()):
            members = y == label
            try:
                fits.append(self._fit_model(GLMWOCR, table, members * 1.0, groups, options))
            except _ConstantFoldError as error:
                rare = label if members.mean() < 0.5 else classes.tolist()[0]
                size = counted(int(np.sum(y == rare)), "row")
                raise OptionError(f"The class {rare!r} has {size}. {error}") from None
            empty = logit(members.mean()), np.zeros(self.n_features_in_)
            found.append(empty if fits[-1] is None else self._coefficients(fits[-1]))
        self.classes_, self.results_ = classes, fits[0] if len(fits) == 1 else fits
        self.intercept_, self.coef_ = map(np.array, zip(*found, strict=True))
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
