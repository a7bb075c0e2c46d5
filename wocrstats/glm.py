"""WOCR for generalised linear models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ._base_model import Model, PredictorOptions, given_factors
from ._checks import choice, suggests_keywords
from ._data import caller_namespace
from ._glm.families import (
    check_family,
    check_response,
    has_known_scale,
    has_log_link,
    is_binomial,
    mean_range,
)
from ._glm.fitting import GLMTuner
from ._glm.irls import Likelihood
from ._glm.offsets import Offsets
from ._glm.separation import in_the_limit
from ._progress import clock
from ._sample.sample import Sample
from ._storage.records import State, load_record, save_record
from ._storage.state import family_from_state, family_to_state
from ._tuning.options import FitOptions
from ._tuning.variants import Variant, get_variant
from .exceptions import OptionError
from .glm_results import GLMWOCRResults

__all__ = ["GLMWOCR"]


def _one_of(weights: Any, var_weights: Any) -> Any:
    if weights is not None and var_weights is not None:
        raise OptionError("weights and var_weights are two names for one option. Give only one.")
    return var_weights if weights is None else weights


class GLMWOCR(Model):
    """WOCR for a generalised linear model.

    For ridge it minimises the deviance plus lambda times the squared length of the standardised
    slopes. The other variants are tuned on a quadratic approximation about that fit.

    Parameters
    ----------
    endog : array_like of shape (n,) or (n, 2)
        The response. For the binomial family: 0 and 1, two labels (the later one is modelled),
        two columns of successes and failures, or proportions with the trials as `weights`.
    exog : array_like or DataFrame of shape (n, p)
    variant : str or Variant, default "RR.d.lambda"
        A ridge or PCR variant.
    family : statsmodels family, optional
        Such as ``sm.families.Binomial()``. By default Gaussian.
    offset : array_like of shape (n,) or column name, optional
        Added to the linear predictor. A named column is left out of the predictors.
    exposure : array_like of shape (n,) or column name, optional
        Its log is added to the linear predictor. It needs the log link. Durations count in
        days.
    weights, var_weights : array_like of shape (n,) or column name, optional
        Two names for statsmodels' ``var_weights``: each row's variance is divided by its weight.
    missing, standardize, fit_intercept, unpenalized, penalty_factor, penalty_groups
        As for `WOCR`, but the factors cannot be ``"adaptive"``.

    Attributes
    ----------
    family : statsmodels family

    References
    ----------
    The correction for few events is from Firth (1993), Biometrika 80, 27; the weak prior's scale
    from Gelman and others (2008), Ann. Appl. Stat. 2, 1360; and the check of dispersion from
    Fletcher (2012), Biometrika 99, 230.
    """

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        variant: str | Variant = "RR.d.lambda",
        family: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        var_weights: Any = None,
        missing: str = "raise",
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
    ) -> None:
        options = self._options(
            variant, family, standardize, unpenalized, penalty_factor, penalty_groups
        )
        weights = _one_of(weights, var_weights)
        reading = {"weights": weights, "missing": missing, "fit_intercept": fit_intercept}
        given = {"offset": offset, "exposure": exposure}
        reading |= {"binary_response": is_binomial(self.family), "offsets": given}
        self._adopt(options.read(endog, exog, **reading), given)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        variant: str | Variant = "RR.d.lambda",
        family: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        weights: Any = None,
        var_weights: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
    ) -> GLMWOCR:
        """Build a model from a formula; see `WOCR.from_formula` and `GLMWOCR`."""
        model = cls.__new__(cls)
        options = model._options(
            variant, family, standardize, unpenalized, penalty_factor, penalty_groups
        )
        weights = _one_of(weights, var_weights)
        reading = {"weights": weights, "missing": missing, "fit_intercept": fit_intercept}
        reading |= {"subset": subset, "namespace": caller_namespace(eval_env, depth=2)}
        given = {"offset": offset, "exposure": exposure}
        reading |= {"binary_response": is_binomial(model.family), "offsets": given}
        model._adopt(options.read(formula, data, **reading), given)
        return model

    def _options(
        self, variant: Any, family: Any, standardize: bool, free: Any, factors: Any, groups: Any
    ) -> PredictorOptions:
        if hasattr(variant, "link"):
            raise OptionError("The third argument is the variant. Pass the family as family=.")
        self._variant, self.family = get_variant(variant), check_family(family)
        factors = given_factors(factors, "a GLM", allowed="smooth")
        return PredictorOptions(self._variant, standardize, free, factors, groups)

    def _adopt(self, sample: Sample, per_row: Mapping[str, Any]) -> None:
        y = sample.block("a GLM").y
        check_response(self.family, y, sample.encoder.response_name)
        if per_row["exposure"] is not None and not has_log_link(self.family):
            raise OptionError("exposure needs a family with the log link. Use offset instead.")
        self._sample = sample
        self._offsets = Offsets.learn(per_row, sample.align, len(y))

    @suggests_keywords
    def fit(
        self,
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        intercept_df: float = 1,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        scale: str | None = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        one_se: bool = False,
        seed: int = 0,
        inference: str = "auto",
        random_x: bool | None = None,
        randomized: Any = None,
        start_params: Any = None,
    ) -> GLMWOCRResults:
        """Tune the weights by minimising a criterion of the deviance.

        Parameters
        ----------
        criterion : str, default "auto"
            As for `WOCR.fit`. ``"cv"`` is the held-out deviance, stratified for a binary response,
            and ``"loo"`` approximates it by one Newton step a row. For ridge, ``"auto"`` is AIC
            where the family fixes the scale and GCV elsewhere, as in mgcv; it is REML if the rank
            is over a fifth of the rows, some rows have extreme leverage, or the fit is separated.
        fixed, bounds, max_components, intercept_df, cov_type, cov_kwds, seed
            As for `WOCR.fit`.
        cv_folds, cv_groups, one_se, random_x, randomized, start_params
            As for `WOCR.fit`.
        scale : {"X2"}, optional
            Estimate the dispersion from Pearson's statistic even where the family fixes it, as
            for overdispersed counts. The criterion then uses it too.
        inference : {"auto", "unshrunk", "fab", "mixed", "mse"}
            As for `WOCR.fit`. ``"unshrunk"`` is maximum likelihood, with Firth's correction where
            a tuned binomial fit has under 8 events for each predictor. ``"auto"`` turns to
            ``"mixed"`` for wide or separated data.

        Returns
        -------
        GLMWOCRResults
        """
        options = FitOptions.checked(
            criterion, fixed, bounds, max_components, intercept_df, seed, inference, random_x
        )
        options = self._completed(options, cv_folds, cv_groups, one_se, randomized)
        estimated = scale is not None and choice(scale, "scale", ("X2",))
        with clock("fit"):
            tuner = GLMTuner(self._sample, self._likelihood(bool(estimated)))
            fit = tuner.fit_and_warn(self._variant, options, cov_type, cov_kwds)
        return GLMWOCRResults(self, fit)

    def _fitted(self, variant: Variant, options: FitOptions, scale: float = 1.0) -> GLMWOCRResults:
        """Return the results under any variant, with the usual errors and without warnings."""
        tuner = GLMTuner(self._sample, self._likelihood(estimate_scale=scale != 1))
        return GLMWOCRResults(self, tuner.fit(variant, options, "nonrobust", None))

    def _likelihood(self, estimate_scale: bool = False) -> Likelihood:
        block, family, offset = self._sample.block("a fit"), self.family, self._offsets.total
        assert offset is not None
        known_scale = has_known_scale(family) and not estimate_scale
        rows = block.y, block.root_weights**2, offset
        likelihood = Likelihood(family, *rows, mean_range(family), known_scale)
        return in_the_limit(likelihood, self._sample.spectrum(), block.X)

    def _state(self) -> State:
        return super()._state() | {
            "family": family_to_state(self.family),
            "offsets": save_record(self._offsets),
        }

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self.family = family_from_state(saved["family"])
        self._offsets = load_record(Offsets, saved["offsets"])
