"""The WOCR model."""

from __future__ import annotations

from typing import Any

from ._base_model import LeastSquaresModel, PredictorOptions
from ._checks import suggests_keywords
from ._data import caller_namespace
from ._fit.several import fit_each_response
from ._tuning.options import FitOptions
from ._tuning.variants import Variant, get_variant
from .multi_results import MultiWOCRResults
from .results import WOCRResults

__all__ = ["WOCR"]


class WOCR(LeastSquaresModel[WOCRResults]):
    """Weighted Orthogonal Components Regression.

    The fit puts a weight on each singular component of the predictors. The weights lie on a
    curve, whose parameters `fit` tunes.

    Parameters
    ----------
    endog : array_like of shape (n,) or (n, r)
        The response, or several. With several, `fit` returns `MultiWOCRResults`.
    exog : array_like, sparse matrix or DataFrame of shape (n, p)
        The predictors. A column of ones from ``add_constant`` is taken as the intercept. Dask
        arrays are fitted without collecting their rows, and a tall sparse matrix stays sparse.
    variant : str or Variant, default "RR.d.lambda"
        ``"RR.d.lambda"`` (ridge), ``"RR.gamma.lambda"``, ``"PCR.d.c"`` (principal components
        regression), ``"PCR.gamma.c"``, ``"PCR.d.a.c"``, ``"PCR.gamma.a.c"``, ``"PLS.k"``,
        ``"PLS.a.c"`` or ``"CR.alpha.k"``, in any case; or a `Variant` of your own.
    weights : array_like of shape (n,) or column name, optional
        Observation weights, inverse to the error variances as in ``WLS``.
    missing : {"raise", "drop"}, default "raise"
        What to do about rows with missing values.
    standardize : bool, default True
        Scale the predictors to unit variance before shrinking. Either way the coefficients are
        reported in the data's units.
    fit_intercept : bool, default True
        Fit an intercept, which is never shrunk. Without one nothing is centred.
    unpenalized : list of names or positions, optional
        Predictors that are not shrunk. A categorical's name stands for all its dummies.
    penalty_factor : array_like of shape (p,), dict, "adaptive" or "smooth", optional
        Generalised ridge: the penalty on each scaled predictor is multiplied by its factor.
        0 leaves it unshrunk and inf leaves it out. A dict's other predictors have 1.
        ``"adaptive"`` learns the factors from the data, for ridge. ``"smooth"`` lets ridge's
        slopes change smoothly along the columns' order, as for a spectrum or a distributed lag.
    penalty_groups : dict or "terms", optional
        Tune a ridge penalty for each of up to 50 groups, given as ``{"name": [columns or
        terms]}``. The predictors in none form the group ``"other"``. ``"terms"`` makes a group of
        each term.
    rotation : {"varimax"}, optional
        Rotate the leading components, for the variants that are ordered by gamma.
    n_rotated : int, optional
        How many to rotate. By default those of more than average variance, and at least two.
    screen : int or "cv", optional
        Keep only this many predictors, those that correlate most with the response, or choose
        the number by cross-validation. No standard error is valid afterwards.

    References
    ----------
    WOCR is from Su, Wonkye, Wang and Yin (2017), arXiv:1709.04135; the DF of PLS from Kraemer and
    Sugiyama (2011), JASA 106, 697; and continuum regression from de Jong, Wise and Ricker (2001),
    J. Chemometrics 15, 85. ``s()`` is the cubic regression spline of Wood (2017), Generalized
    Additive Models, section 5.3.1. The adaptive penalties are this package's own.

    Examples
    --------
    >>> from wocrstats import WOCR, datasets
    >>> results = WOCR.from_formula("compressive_strength ~ .", datasets.load_concrete()).fit()
    >>> round(float(results.tuning_params["lambda"]), 4)
    0.9756
    """

    _results = WOCRResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        variant: str | Variant = "RR.d.lambda",
        *,
        weights: Any = None,
        missing: str = "raise",
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
        rotation: str | None = None,
        n_rotated: int | None = None,
        screen: int | str | None = None,
    ) -> None:
        self._variant = get_variant(variant)
        predictors = PredictorOptions(
            self._variant,
            standardize,
            unpenalized,
            penalty_factor,
            penalty_groups,
            rotation,
            n_rotated,
            screen,
        )
        self._sample = predictors.read(
            endog,
            exog,
            in_pieces=True,
            weights=weights,
            missing=missing,
            fit_intercept=fit_intercept,
            several=True,
        )

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        variant: str | Variant = "RR.d.lambda",
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        weights: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
        rotation: str | None = None,
        n_rotated: int | None = None,
        screen: int | str | None = None,
    ) -> WOCR:
        """Build a model from a formula. A formula is code: use only formulas you trust.

        Parameters
        ----------
        formula : str
            In patsy's language, with ``.`` for every column that is not on the left.
            ``"fat + water ~ ."`` has two responses. ``s(x)`` or ``s(x, k=10)`` gives x a
            smooth effect, and ``s(.)`` every column that can take one. ``re(g)`` gives each level
            of g a random effect, and ``re(g, K)`` has their covariance in the labelled frame K.
        data : DataFrame
            A pandas, polars or Dask frame, or a dict of columns.
        variant : str or Variant, default "RR.d.lambda"
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        missing : {"drop", "raise"}, default "drop"
            What to do about rows with a missing value in a column that the formula uses.
        eval_env : int or dict, default 0
            Where names that are not columns are sought: how many frames above the caller, or
            a dict.
        weights, standardize, fit_intercept, unpenalized, penalty_factor, penalty_groups
            As for `WOCR`.
        rotation, n_rotated, screen
            As for `WOCR`.

        Returns
        -------
        WOCR
        """
        model = cls.__new__(cls)
        model._variant = get_variant(variant)
        predictors = PredictorOptions(
            model._variant,
            standardize,
            unpenalized,
            penalty_factor,
            penalty_groups,
            rotation,
            n_rotated,
            screen,
        )
        model._sample = predictors.read(
            formula,
            data,
            in_pieces=True,
            namespace=caller_namespace(eval_env, depth=2),
            subset=subset,
            weights=weights,
            missing=missing,
            fit_intercept=fit_intercept,
            several=True,
        )
        return model

    def _fit_with(self, options: FitOptions, cov_type: str, cov_kwds: Any) -> Any:
        if not self._sample.encoder.response.parts:
            return super()._fit_with(options, cov_type, cov_kwds)
        fits = fit_each_response(self._sample, self._variant, options, cov_type, cov_kwds)
        return MultiWOCRResults(self, fits)
