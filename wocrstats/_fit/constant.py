"""The fit to a response that does not vary, which one of several responses may be."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inference.overall import OverallTest
from .._note import Note, serious
from .._sample.sample import Sample
from .._tuning.criteria import CRITERIA
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective
from .._tuning.tune import Tuned
from .._tuning.variants import Variant
from ..exceptions import NotAvailableError
from .linear import LinearFit
from .uncertainty.weight_curve import NoUncertainty

CONSTANT = "The response is constant, so its slopes are 0, and there is nothing to tune or test."


@dataclass
class ConstantFit(LinearFit):
    """A fit whose slopes are 0, and which refuses all inference."""

    has_errors = False
    rsquared = rsquared_adj = llf = scale = y_norm = np.nan

    @classmethod
    def of(cls, sample: Sample, variant: Variant, options: FitOptions) -> ConstantFit:
        spectrum, zeros = sample.spectrum(), np.zeros(sample.spectrum().rank)
        theta, params = (
            np.full(len(x), np.nan) for x in (variant.curve.parameters, variant._parameters)
        )
        tuned = Tuned(theta, variant._ordering.settings[0], params, np.nan, zeros, zeros, 0, zeros)
        criterion = CRITERIA.get(options.criterion, CRITERIA["gcv"])
        return cls(
            sample,
            variant,
            options,
            criterion,
            spectrum,
            tuned,
            NoUncertainty("constant", CONSTANT),
        )

    def own_note(self) -> Note:
        return serious("constant", CONSTANT)

    def require_inference(self, what: str) -> None:
        raise NotAvailableError(f"There is no {what}. {CONSTANT}")

    @cached_property
    def objective(self) -> CurveObjective:
        raise NotAvailableError(CONSTANT)

    @cached_property
    def overall_test(self) -> OverallTest:
        return OverallTest("F")
