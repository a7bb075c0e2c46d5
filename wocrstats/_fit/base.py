"""What every fit has: a tuning, and the inference on it. Each is worked out when first read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._decompose.spectrum import Spectrum
from .._inference.estimates import Estimates
from .._inference.intervals import Intervals, TuningInference
from .._inference.robust import RobustSums
from .._inference.sandwich import Sandwich, without_error
from .._numeric import Array
from .._progress import tracker
from .._tuning.criteria import Criterion
from .._tuning.noise import NoiseModel
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective
from .._tuning.tune import Tuned
from .._tuning.variants import Variant
from ..exceptions import NotAvailableError
from .sample import Sample

_ONE_SE = (
    "The tuning is the simplest whose held-out error is within one standard error of the least. "
    "That is a choice and not an estimate, so it has no standard error or interval."
)


@dataclass
class Fit(ABC):
    sample: Sample
    variant: Variant
    options: FitOptions
    criterion: Criterion
    spectrum: Spectrum
    tuned: Tuned
    n_screened: int | None = None  # how many predictors passed the screen, if any failed it
    criterion_reason: str = ""  # why "auto" departed from the variant's usual criterion
    cov_type: str = "nonrobust"
    robust: RobustSums | None = None
    # What has been worked out of the tuning's uncertainty. It is saved, so that a loaded fit
    # reports the same figures even without its rows or its own weight function.
    known_sandwich: Sandwich | None = None
    known_intervals: dict[tuple[str, float], Intervals] = field(default_factory=dict)

    is_rescaled = False  # the spectrum's scaling holds penalties that were learned

    @cached_property
    @abstractmethod
    def objective(self) -> CurveObjective: ...

    @cached_property
    @abstractmethod
    def noise(self) -> NoiseModel: ...

    @cached_property
    @abstractmethod
    def coefficients(self) -> Array:
        """The shrunk coefficients (1 + p,), in the data's units."""

    @abstractmethod
    def estimates(self, kind: str | None = None) -> Estimates:
        """Return what is tested: by default, or under a named kind of covariance."""

    @property
    @abstractmethod
    def has_errors(self) -> bool:
        """Whether the coefficients have standard errors."""

    @property
    @abstractmethod
    def scale(self) -> float: ...

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    def y_norm(self) -> float:
        """The root of the sum of squares of which the components have their shares."""
        return self.spectrum.y_norm

    @property
    def linearized(self) -> Fit:
        """The least-squares fit whose components and tuning stand for this one's."""
        return self

    @property
    def edf(self) -> float:
        return self.tuned.edf

    @property
    def df(self) -> float:
        """The EDF, plus the intercept and the unpenalised columns."""
        return self.edf + self.spectrum.n_fixed

    @property
    def df_resid(self) -> float:
        return self.spectrum.nobs - self.df

    @property
    def tuning_names(self) -> list[str]:
        return [parameter.name for parameter in self.variant._parameters]

    @property
    def tuning_params(self) -> Array:
        return self.tuned.params

    @property
    def tuning_logs(self) -> Array:
        """Flag the parameters that are searched in logs."""
        return np.array([parameter.log for parameter in self.variant._parameters])

    @property
    def is_screened(self) -> bool:
        return self.n_screened is not None

    @property
    def has_optimum(self) -> bool:
        """Whether the weights minimise a criterion, on components that the response did not set."""
        return not (self.is_screened or self.options.one_se or self.is_rescaled)

    def require_inference(self, what: str) -> None:
        if self.is_screened:
            raise NotAvailableError(
                f"There is no valid {what} after screening: the predictors were picked for "
                "their fit to this same response. Judge the model by its cross-validated error, "
                "or refit the chosen predictors on fresh data."
            )

    def require_bootstrap(self) -> None:
        if self.is_rescaled:
            raise NotAvailableError(
                "The bootstrap retunes one weight curve, and this fit has several penalties. So "
                "it, and kind='sampling', are not offered. Use the default intervals and tests."
            )

    @cached_property
    def tuning_inference(self) -> TuningInference:
        self.require_inference("inference on the tuning")
        self.require_bootstrap()
        if self.options.one_se:
            raise NotAvailableError(f"{_ONE_SE} For those of the best tuning, leave out one_se.")
        return TuningInference(self.objective, self.tuned, self.noise, self.options.seed)

    @property
    def sandwich(self) -> Sandwich:
        if self.is_screened:
            reason = "The predictors were screened on this same response."
            return without_error("screened", reason, len(self.tuned.theta))
        if self.options.one_se:
            return without_error("one-SE", _ONE_SE, len(self.tuned.theta))
        if self.known_sandwich is None:
            self.known_sandwich = self.tuning_inference.sandwich
        return self.known_sandwich

    def intervals(self, method: str = "score", alpha: float = 0.05) -> Intervals:
        if (method, alpha) not in self.known_intervals:
            inference = self.tuning_inference
            if method == "bootstrap":
                found = inference.by_bootstrap(alpha, tracker("bootstrap"))
            else:
                found = inference.by_wald(alpha) if method == "wald" else inference.by_score(alpha)
            self.known_intervals[method, alpha] = found
        return self.known_intervals[method, alpha]

    def settle(self) -> None:
        """Work out what the summary needs, while everything that it rests on is at hand."""
        if self.has_optimum:
            self.known_sandwich = self.sandwich
            self.intervals()

    def without_rows(self) -> Fit:
        self.settle()
        return replace(
            self, sample=self.sample.without_rows(), spectrum=self.spectrum.without_rows()
        )
