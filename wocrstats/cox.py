"""WOCR for Cox's proportional hazards model."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ._base_model import Model, PredictorOptions, given_factors
from ._checks import choice, suggests_keywords
from ._cox.cox_fit import CoxTuner
from ._cox.outcome import FollowUp, per_row_arguments
from ._cox.partial_likelihood import PartialLikelihood
from ._data import caller_namespace, listing
from ._note import serious
from ._postfit.terms import listed_slopes
from ._progress import clock
from ._sample.sample import Sample
from ._storage.records import State
from ._storage.state import follow_up_from_state, follow_up_to_state
from ._tuning.options import FitOptions
from ._tuning.variants import Variant, get_variant
from .cox_results import CoxWOCRResults
from .exceptions import FormulaError

__all__ = ["CoxWOCR"]


class CoxWOCR(Model):
    """WOCR for Cox's proportional hazards model.

    For ridge it minimises minus twice the log partial likelihood, plus lambda times the squared
    length of the standardised slopes. The other variants are tuned on a quadratic approximation
    about that fit. The baseline hazard takes the place of an intercept.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The time of each row's event or censoring.
    exog : array_like or DataFrame of shape (n, p)
    variant : str or Variant, default "RR.d.lambda"
        A ridge or PCR variant.
    status : array_like of shape (n,) or column name, optional
        1 or True for an event, and 0 or False if censored. By default every row has an event.
        A column that this or the next two name is left out of the predictors.
    entry : array_like of shape (n,) or column name, optional
        The time after which each row is at risk.
    strata : array_like of shape (n,) or column name, optional
        Rows with the same label share a baseline hazard.
    ties : {"efron", "breslow"}
        How events at the same time are counted. statsmodels' ``PHReg`` defaults to Breslow's way.
    weights : array_like of shape (n,) or column name, optional
        Each row counts as often as its weight.
    missing, standardize, unpenalized, penalty_factor, penalty_groups
        As for `GLMWOCR`.

    Attributes
    ----------
    ties : str

    References
    ----------
    Cox (1972), JRSS B 34, 187; Efron (1977), JASA 72, 557; and for ridge, Verweij and van
    Houwelingen (1994), Statist. Med. 13, 2427.
    """

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        variant: str | Variant = "RR.d.lambda",
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        missing: str = "raise",
        standardize: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
    ) -> None:
        options = self._options(
            variant, ties, standardize, unpenalized, penalty_factor, penalty_groups
        )
        given = per_row_arguments(exog, status=status, entry=entry, strata=strata)
        reading = {"weights": weights, "missing": missing, "fit_intercept": True, "offsets": given}
        self._adopt(options.read(endog, exog, **reading), given)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        variant: str | Variant = "RR.d.lambda",
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        ties: str = "efron",
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        weights: Any = None,
        standardize: bool = True,
        unpenalized: Any = None,
        penalty_factor: Any = None,
        penalty_groups: Any = None,
    ) -> CoxWOCR:
        """Build a model from a formula for the time; see `WOCR.from_formula` and `CoxWOCR`."""
        if found := re.search(r"\b(Surv|strata)\(", str(formula)):
            raise FormulaError(
                f"{found[1]}() is R's. Write 'time ~ x', and name the other columns as status=, "
                "entry= and strata=."
            )
        model = cls.__new__(cls)
        options = model._options(
            variant, ties, standardize, unpenalized, penalty_factor, penalty_groups
        )
        given = per_row_arguments(data, status=status, entry=entry, strata=strata)
        reading = {"weights": weights, "missing": missing, "fit_intercept": True, "offsets": given}
        reading |= {"subset": subset, "namespace": caller_namespace(eval_env, depth=2)}
        model._adopt(options.read(formula, data, **reading), given)
        return model

    def _options(
        self, variant: Any, ties: str, standardize: bool, free: Any, factors: Any, groups: Any
    ) -> PredictorOptions:
        self._variant, self.ties = get_variant(variant), choice(ties, "ties", ("efron", "breslow"))
        factors = given_factors(factors, "Cox's model", allowed="smooth")
        return PredictorOptions(self._variant, standardize, free, factors, groups)

    def _adopt(self, sample: Sample, per_row: Mapping[str, Any]) -> None:
        """Factors are coded as beside an intercept, for which the baseline then stands."""
        sample.encoder = replace(sample.encoder, has_intercept=False)
        scaling = replace(sample.recipe.scaling, has_intercept=False, has_baseline=True)
        sample.recipe, block = replace(sample.recipe, scaling=scaling), sample.block("Cox's model")
        self._sample, self._follow_up = sample, FollowUp.learn(block.y, per_row, sample.align)
        _leave_out_uninformative(sample, self._likelihood())

    @suggests_keywords
    def fit(
        self,
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        one_se: bool = False,
        seed: int = 0,
        inference: str = "auto",
        random_x: bool | None = None,
        randomized: Any = None,
        start_params: Any = None,
    ) -> CoxWOCRResults:
        """Tune the weights by minimising a criterion of the partial likelihood.

        Parameters
        ----------
        criterion : str, default "auto"
            As for `WOCR.fit`, without ``"gcv"`` and ``"loo"``. ``"auto"`` is REML for ridge, BIC
            for the threshold variants, and else AIC. BIC and AICc count the events. ``"cv"`` is the
            partial likelihood within each held-out fold.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2"}
            All but the first are sandwiches of the score residuals, and ``"HC0"`` is R's. With
            under 8 events for each predictor, a shrunk fit's tests take Firth's estimate, with the
            larger of the model's and the jackknife's variance in each direction.
        fixed, bounds, max_components, cov_kwds, cv_folds, cv_groups, one_se, seed
            As for `WOCR.fit`.
        inference, random_x, randomized, start_params
            As for `GLMWOCR.fit`.

        Returns
        -------
        CoxWOCRResults
        """
        options = FitOptions.checked(
            criterion, fixed, bounds, max_components, 1, seed, inference, random_x
        )
        options = self._completed(options, cv_folds, cv_groups, one_se, randomized)
        with clock("fit"):
            tuner = CoxTuner(self._sample, self._likelihood())
            fit = tuner.fit_and_warn(self._variant, options, cov_type, cov_kwds)
        return CoxWOCRResults(self, fit)

    def _fitted(self, variant: Variant, options: FitOptions) -> CoxWOCRResults:
        """Return the results under any variant, with the usual errors and without warnings."""
        tuner = CoxTuner(self._sample, self._likelihood())
        return CoxWOCRResults(self, tuner.fit(variant, options, "nonrobust", None))

    def _likelihood(self) -> PartialLikelihood:
        weights, outcome = self._sample.block("a fit").root_weights ** 2, self._follow_up.outcome
        assert outcome is not None
        return PartialLikelihood(outcome, weights, self.ties == "efron")

    def _state(self) -> State:
        own = {"ties": self.ties, "follow_up": follow_up_to_state(self._follow_up)}
        return super()._state() | own

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self.ties, self._follow_up = saved["ties"], follow_up_from_state(saved["follow_up"])


def _leave_out_uninformative(sample: Sample, likelihood: PartialLikelihood) -> None:
    """Give no effect to a predictor that varies, but never within an event's risk set."""
    X, scaling = sample.block("Cox's model").X, sample.recipe.scaling
    at, listed = likelihood.risks(likelihood.offset), listed_slopes(sample.encoder)
    listed = listed[(reach := np.ptp(X, axis=0))[listed] > 0]
    X = (X[:, listed] - X[0, listed]) / reach[listed]
    whole = likelihood.expected(at) @ X**2
    within = whole - likelihood.event_weights @ likelihood.means(at, X) ** 2
    if len(blind := listed[within <= 1e-12 * whole]) and not likelihood.is_constant:
        factors = scaling.factors(len(reach))
        factors[blind] = np.inf
        sample.recipe = replace(sample.recipe, scaling=replace(scaling, penalty_factor=factors))
        text = (
            f"No effect is estimated for {listing([sample.encoder.names[j] for j in blind])}: each "
            "is the same in all the rows at risk at any one event, as within a stratum."
        )
        sample.notes.append(serious("uninformative", text))
