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

from ._base_model import given_factors
from ._checks import choice
from ._data import NamedSparse, counted, is_dask, is_sparse, refuse_dask, to_dense
from ._fit.discriminant import fit_discriminant
from ._glm.multinomial import fit_multinomial
from ._numeric import is_constant
from ._progress import tracker
from ._sample.splits import with_folds
from ._tuning.options import FitOptions
from ._tuning.variants import RIDGE, Variant, get_variant
from .exceptions import DataError, OptionError, _ConstantFoldError, _warn
from .glm import GLMWOCR
from .model import WOCR

try:
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        MultiOutputMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils import TransformerTags
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "wocrstats.sklearn needs scikit-learn 1.6 or later. Install it, or install wocrstats "
        "with its 'sklearn' extra."
    ) from error


__all__ = ["WOCRClassifier", "WOCRRegressor", "named_results"]

_MULTINOMIAL_FOLDS = 5  # as in LogisticRegressionCV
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


def _row_weights(y: np.ndarray, sample_weight: Any, class_weight: Any) -> np.ndarray | None:
    if sample_weight is None and class_weight is None:
        return None
    given = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=float)
    if given.shape not in ((), y.shape):
        raise DataError(
            f"sample_weight has the shape {given.shape}. Give one for each of the {len(y)} rows."
        )
    weights = np.broadcast_to(given, y.shape)
    if class_weight != "balanced":
        return weights * compute_sample_weight(class_weight, y)
    codes = np.unique(y, return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    return weights * totals.mean() / np.where(totals > 0, totals, 1.0)[codes]


def named_results(pipeline: Any) -> Any:
    """Return the results of a fitted pipeline's last step, under its features' names.

    A sparse matrix carries no names, so the estimator itself calls its features x0, x1, ...

    Parameters
    ----------
    pipeline : sklearn.pipeline.Pipeline
        Its last step is one of these estimators, and the others have ``get_feature_names_out``.

    Returns
    -------
    A copy of ``results_``.
    """
    check_is_fitted(estimator := pipeline[-1])
    if (found := estimator.results_) is None:
        raise OptionError("This fit has no results to name. Pair coef_ with the names instead.")
    names = list(map(str, pipeline[:-1].get_feature_names_out()))
    if isinstance(found, list):
        return [x._with_names(names) for x in found]
    return found._with_names(names)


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

    def _coefficients(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Part coefficients (r, 1 + p) into the intercepts and the slopes."""
        intercepts = params[:, 0].copy() if self.fit_intercept else np.zeros(len(params))
        return intercepts, params[:, -self.n_features_in_ :].copy()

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
            tuning = pd.DataFrame()
            intercepts = np.atleast_1d(np.average(y, axis=0, weights=weights))
            slopes = np.zeros((len(intercepts), self.n_features_in_))
        else:
            tuning = found.tuning_params.to_frame().T if is_single else found.tuning_params
            intercepts, slopes = self._coefficients(np.atleast_2d(found.params.to_numpy().T))
        shaped = (lambda values: values[0]) if y.ndim == 1 else (lambda values: values)
        self.intercept_, self.coef_ = shaped(intercepts), shaped(slopes)
        if len(tuning) and self.penalty_groups is not None:
            self.alpha_ = shaped(tuning.to_numpy(copy=True))
        elif "lambda" in tuning:
            self.alpha_ = shaped(tuning["lambda"].to_numpy(copy=True))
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
        found = self.results_
        each = [x for _, x in found.items()] if hasattr(found, "items") else [found]
        errors = [
            np.zeros(X.shape[0]) if x.tuning_status == "constant" else x.get_prediction(X).se_obs
            for x in each
        ]
        return means, np.column_stack(errors).reshape(means.shape)


class _Scores(TransformerMixin, BaseEstimator):
    """PLS-DA's transform. The mixin that labels it would give every classifier that method."""

    def __init__(self, fitted: WOCRClassifier) -> None:
        self.fitted = fitted

    def get_feature_names_out(self) -> np.ndarray:
        return self.fitted.get_feature_names_out()

    def transform(self, X: Any) -> np.ndarray:
        X = validate_data(self.fitted, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(X @ self.fitted._to_scores[1:] + self.fitted._to_scores[0])


class WOCRClassifier(ClassifierMixin, _Estimator):
    """Logistic Weighted Orthogonal Components Regression, tuned as it is fitted.

    ``variant="PLS.k"`` is PLS-DA: a linear discriminant on PLS components that all the classes
    share. Their number is chosen by cross-validation, and `transform` gives their scores.

    Parameters
    ----------
    variant, standardize, fit_intercept, unpenalized, penalty_factor, penalty_groups
        As for `wocrstats.GLMWOCR`.
    criterion, fixed, bounds, max_components, cv_folds, seed, one_se
        As for `wocrstats.GLMWOCR.fit`.
    multi_class : {"ovr", "multinomial"}, default "ovr"
        For more than two classes. ``"ovr"`` fits each against the rest, with its own inference,
        and scales the probabilities to sum to one. ``"multinomial"`` fits one softmax by ridge,
        which is quicker and usually predicts better. It is tuned by the held-out log loss: of five
        stratified folds, unless you give a `criterion` of ``"cv"`` or other `cv_folds`.
    class_weight : dict or "balanced", optional
        Multiplies each row's weight, as in scikit-learn.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    results_ : GLMWOCRResults, or a list of them
        The full results for ``classes_[1]``, or with more than two classes for each. None for
        a multinomial fit or PLS-DA. A pickled copy holds no training rows.
    alpha_ : float
        The lambda of a multinomial fit. With ``standardize=False`` it is ``1 / C``.
    n_components_ : int
        Of PLS-DA.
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
        multi_class: str = "ovr",
        class_weight: Any = None,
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
        self.multi_class = multi_class
        self.class_weight = class_weight

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> WOCRClassifier:
        """Tune and fit.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            The class labels.
        sample_weight : float or array_like of shape (n_samples,), optional
            A row counts as this many in the likelihood. Folds still hold it out whole. Weights
            that average under 1 are scaled up to that, unless the tuning is fixed or bounded.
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
        if isinstance(self.cv_folds, Iterator):
            options["cv_folds"] = list(self.cv_folds)
        options["weights"] = _row_weights(y, sample_weight, options.pop("class_weight"))
        codes = np.searchsorted(classes, y)
        if not (totals := np.bincount(codes, options["weights"])).all():
            raise DataError(
                f"The weights of the class {classes.tolist()[np.abs(totals).argmin()]!r} are all "
                "zero. Give it some weight, or leave its rows out."
            )
        kind = choice(options.pop("multi_class"), "multi_class", ("ovr", "multinomial"))
        for name in ("alpha_", "n_components_", "_to_scores"):  # of an earlier fit
            if hasattr(self, name):
                delattr(self, name)
        self.classes_ = classes
        is_joint = self._is_discriminant() or (kind == "multinomial" and len(classes) > 2)
        self._is_softmax = is_joint and not self._is_constant(table)
        fit = self._fit_jointly if self._is_softmax else self._fit_each
        self.intercept_, self.coef_ = self._coefficients(fit(table, codes, groups, options))
        if is_joint and not (self._is_softmax or self._is_discriminant()):
            self.alpha_ = np.inf  # no feature varies
        return self

    def _is_discriminant(self) -> bool:
        return isinstance(self.variant, str) and self.variant.lower() == "pls.k"

    def _fit_each(
        self, table: Any, codes: np.ndarray, groups: Any, options: dict[str, Any]
    ) -> np.ndarray:
        count, fits, found = len(self.classes_), [], []
        if self._is_discriminant():  # no feature varies
            options["variant"] = RIDGE
        if (weights := options["weights"]) is not None and not (self.fixed or self.bounds):
            # Shares, such as boosting gives, would make all the rows count as one.
            options["weights"] = weights / min(weights[weights > 0].mean(), 1.0)
        for code in tracker("classes")(range(int(count == 2), count)):
            members, binomial = codes == code, {"family": Binomial()}
            try:
                fit = self._fit_model(GLMWOCR, table, members * 1.0, groups, options | binomial)
            except _ConstantFoldError as error:
                rare = code if members.mean() < 0.5 else 0
                size = counted(int(np.sum(codes == rare)), "row")
                raise OptionError(
                    f"The class {self.classes_.tolist()[rare]!r} has {size}. {error}"
                ) from None
            level = logit(np.average(members, weights=options["weights"]))
            fits.append(fit)
            found.append([level, *np.zeros(self.n_features_in_)] if fit is None else fit.params)
        self.results_ = fits[0] if len(fits) == 1 else fits
        return np.array(found)

    def _fit_jointly(
        self, table: Any, codes: np.ndarray, groups: Any, given: dict[str, Any]
    ) -> np.ndarray:
        is_pls, count = self._is_discriminant(), len(self.classes_)
        refused = {
            "one_se": self.one_se,
            "penalty_groups": self.penalty_groups is not None,
            f"criterion={self.criterion!r}": str(self.criterion).lower() not in ("auto", "cv"),
            f"variant={self.variant!r}": not is_pls and get_variant(self.variant) != RIDGE,
            "max_components": not is_pls and self.max_components is not None,
            "fit_intercept=False": is_pls and not self.fit_intercept,
        }
        given["penalty_factor"] = given_factors(given["penalty_factor"], "a joint classifier")
        sample = WOCR(
            codes, table, **{k: v for k, v in given.items() if k not in _FIT_OPTIONS}
        )._sample
        refused["unpenalized"] = is_pls and len(sample.recipe.scaling.unpenalized) > 0
        if wrong := [name for name, is_given in refused.items() if is_given]:
            what = "PLS-DA" if is_pls else "multi_class='multinomial'"
            raise OptionError(f"{wrong[0]} does not apply to {what}. Leave it out.")
        options = FitOptions.checked(
            "cv", self.fixed, self.bounds, self.max_components, seed=self.seed
        )
        folds, groups = given["cv_folds"], None if groups is None else np.asarray(groups)
        if not is_pls and self.criterion == "auto" and isinstance(folds, Integral) and folds == 10:
            folds = _MULTINOMIAL_FOLDS
        options, self.results_ = with_folds(options, sample, folds, groups, False), None
        if not is_pls:
            coefficients, self.alpha_ = fit_multinomial(sample, count, options)
            return coefficients
        coefficients, self._to_scores = fit_discriminant(sample, count, options)
        self.n_components_ = self._to_scores.shape[1]
        return np.diff(coefficients, axis=0) if count == 2 else coefficients

    @available_if(_is_discriminant)
    def transform(self, X: Any) -> Any:
        """Return the rows' scores (n_samples, n_components) under PLS-DA."""
        check_is_fitted(self, "n_components_")
        return _Scores(self).set_output(**getattr(self, "_sklearn_output_config", {})).transform(X)

    @available_if(_is_discriminant)
    def set_output(self, *, transform: str | None = None) -> WOCRClassifier:
        """Have `transform` return a frame of ``"pandas"`` or ``"polars"``, or the ``"default"``."""
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # `clone` copies this name
        return self

    @available_if(_is_discriminant)
    def fit_transform(self, X: Any, y: Any, **options: Any) -> np.ndarray:
        """Fit PLS-DA, and return the training rows' scores."""
        return self.fit(X, y, **options).transform(X)

    @available_if(_is_discriminant)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names (n_components,) of PLS-DA's scores."""
        check_is_fitted(self, "n_components_")
        return np.array([f"wocrclassifier{k}" for k in range(self.n_components_)], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags() if self._is_discriminant() else None
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if (found := state.get("results_")) is not None:
            each = found if isinstance(found, list) else [found]
            bare = [x and x._without_rows() for x in each]
            state["results_"] = bare if isinstance(found, list) else bare[0]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"multi_class": "ovr", "class_weight": None} | state)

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
        scores = self._log_odds(X)
        is_softmax = getattr(self, "_is_softmax", False) and len(self.classes_) > 2
        return np.asarray(log_softmax(scores if is_softmax else log_expit(scores), axis=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (n_samples, n_classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each row, (n_samples,)."""
        best = self._log_odds(X).argmax(axis=1)
        return self.classes_[best]
