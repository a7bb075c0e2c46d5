"""The base classes of a tuned fit, and of the inference on its tuning."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from threading import RLock
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._checks import Function
from .._data.blocks import ArrayRows, Rows
from .._decompose.spectrum import Spectrum
from .._inference.estimates import Estimates
from .._inference.overall import OverallTest
from .._inference.robust import RobustSums
from .._inference.sign_flips import run_length
from .._inference.sums import Dependence
from .._inference.tuning.candidates import Candidates
from .._inference.tuning.intervals import Intervals
from .._inference.tuning.regions import Region
from .._inference.tuning.sandwich import Sandwich, ScoreVariance
from .._inference.tuning.score import ScoreInference
from .._inference.tuning.sensitivity import Moves, Shifts, moves_of, shifter
from .._note import Note
from .._numeric import Array
from .._progress import clock
from .._sample.near_copies import has_near_copies
from .._sample.sample import Sample
from .._tuning.auto import Reason
from .._tuning.criteria import Criterion
from .._tuning.groups import GroupTuning
from .._tuning.noise import NoiseModel, Pilot
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective
from .._tuning.tune import Tuned
from .._tuning.variants import Variant
from ..exceptions import DataError, NotAvailableError

SameFit = TypeVar("SameFit", bound="Fit")


class Lock:
    """Lets one thread at a time work out what a fit caches. A copy of the fit gets its own."""

    def __init__(self) -> None:
        self.held = RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()


@dataclass
class Fit(ABC):
    """One model, tuned on one sample. The public results read all their numbers from it."""

    sample: Sample
    variant: Variant
    options: FitOptions
    criterion: Criterion
    spectrum: Spectrum
    tuned: Tuned
    uncertainty: Uncertainty
    n_screened: int | None = None  # how many predictors passed the screen, if any failed it
    reason: Reason = Reason()
    cov_type: str = "nonrobust"
    robust: RobustSums | None = None
    # With `penalty_groups`. Then `spectrum` and `tuned` are those of `GroupTuning.as_ridge`.
    groups: GroupTuning | None = None
    cached_near_copies: bool | None = None
    lock: Lock = field(default_factory=Lock, init=False, repr=False, compare=False)

    loss_name = "squared error"

    @cached_property
    @abstractmethod
    def objective(self) -> CurveObjective: ...

    @cached_property
    @abstractmethod
    def noise(self) -> NoiseModel: ...

    @cached_property
    @abstractmethod
    def overall_test(self) -> OverallTest: ...

    @cached_property
    @abstractmethod
    def pilot(self) -> Pilot: ...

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
    @abstractmethod
    def linearized(self) -> Fit:
        """The least-squares fit whose components and tuning stand for this one's."""

    @property
    def tested(self) -> Any:
        """The least-squares fit, without learned penalties, whose tests are this one's."""
        return self

    @property
    def is_rescaled(self) -> bool:
        """Whether the spectrum's scaling holds penalties that were learned."""
        return self.groups is not None or self.sample.recipe.adaptive

    @property
    def unscaled(self) -> Spectrum:
        """The spectrum without any learned penalties."""
        return self.sample.spectrum() if self.is_rescaled else self.spectrum

    @property
    def data_spectrum(self) -> Spectrum:
        """The spectrum of the predictors as they were given, without a GLM's working weights."""
        return self.spectrum if self.is_screened else self.sample.spectrum()

    @property
    def edf(self) -> float:
        return self.tuned.edf

    @property
    def df(self) -> float:
        """The EDF, plus the intercept and the unpenalised columns."""
        return self.edf + self.spectrum.n_unshrunk

    @property
    def df_resid(self) -> float:
        return self.spectrum.nobs - self.df

    @property
    def tuning_names(self) -> list[str]:
        if self.groups is not None:
            return self.sample.penalty_names
        return [parameter.name for parameter in self.variant._parameters]

    @property
    def tuning_params(self) -> Array:
        return self.tuned.params if self.groups is None else self.groups.penalties

    @property
    def tuning_logs(self) -> Array:
        """Flag the parameters that are searched in logs."""
        logs = [parameter.log for parameter in self.variant._parameters]
        return np.resize(logs, len(self.tuning_params))

    @property
    def search_point(self) -> Array:
        return (self.groups or self.tuned).theta

    @property
    def is_screened(self) -> bool:
        return self.n_screened is not None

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

    @property
    def sandwich(self) -> Sandwich:
        return self.uncertainty.sandwich(self)

    @property
    def has_intervals(self) -> bool:
        return self.uncertainty.has_intervals(self)

    def intervals(self, method: str = "score", alpha: float = 0.05) -> Intervals:
        return self.uncertainty.intervals(self, method, alpha)

    @property
    def has_near_copies(self) -> bool:
        if self.cached_near_copies is None:
            found = False
            with suppress(DataError):  # the rows may have been changed
                found = self.sample.in_memory and has_near_copies(self.sample.block("near copies"))
            self.cached_near_copies = found
        return self.cached_near_copies

    @property
    def is_flattered_by_copies(self) -> bool:
        """Whether the tuning may have taken near copies for new rows."""
        leans_on_rows = self.spectrum.is_crowded or not self.criterion.formula
        is_open = leans_on_rows and not (self.options.splits or self.options.fixed)
        return is_open and self.has_near_copies

    def moves_under(self, shifts: Shifts) -> Moves:
        """Return how far the fitted means range under these changes in the linear predictor."""
        return moves_of(self.sample.live_rows("the fitted values"), shifts)

    def prediction_errors(self) -> tuple[str, Array]:
        """Estimate new rows' error under this fit, the unshrunk and the null one, and say how."""
        return "", np.full(3, np.nan)

    def own_note(self) -> Note | None:
        """Return what this kind of fit says of its tuning, in place of the usual notes."""
        return None

    def precompute(self) -> None:
        """Work out what the summary needs, while everything that it rests on is at hand."""
        self.uncertainty.precompute(self)

    def precompute_from_rows(self) -> None:
        """Work out all that needs the rows, before they are dropped."""
        self.precompute()
        _ = self.is_flattered_by_copies

    def without_rows(self: SameFit) -> SameFit:
        self.precompute_from_rows()
        sample = self.sample.without_rows()
        is_shared = self.spectrum is self.sample.cache.spectra.get(None)
        return replace(
            self,
            sample=sample,
            spectrum=sample.spectrum() if is_shared else self.spectrum.without_rows(),
            uncertainty=self.uncertainty.without_rows(),
            robust=self.robust and self.robust.without_rows(),
        )


class NewRows(NamedTuple):
    """How a fit's criterion varies over samples of new rows."""

    label: str  # of the `CurveInference` that reads this; it is part of the saved format
    score_variance: ScoreVariance | None = None  # of the criterion's gradient
    candidates: Candidates | None = None
    errors: RobustSums | None = None  # of the response's coordinates


Measure = Callable[[Fit], NewRows]


@dataclass
class TuningCache:
    """The errors and intervals of a tuning that have been computed so far.

    It is saved, so that a loaded fit reports the same figures without its rows or its own weight
    function. Its field names are part of the saved format.
    """

    new_rows: NewRows | None = None
    why_fixed: str | None = None  # why that is None; itself None until the rows have been tried
    sandwich: Sandwich | None = None
    intervals: dict[tuple[str, float], Intervals] = field(default_factory=dict)
    alternatives: Array | None = None
    moves: Moves | None = None
    ends: Array | None = None  # (2,) the held-out error with no shrinkage, and with all


def _locked(method: Function) -> Function:
    @wraps(method)
    def in_turn(self: Uncertainty, fit: Fit, *args: Any) -> Any:
        with fit.lock.held, clock("tuning's uncertainty"):
            return method(self, fit, *args)

    return cast(Function, in_turn)


@dataclass(kw_only=True)
class Uncertainty(ABC):
    """The inference on one fit's tuning. Each part is worked out when it is first asked for.

    Its kinds are `CurveUncertainty`, `GroupUncertainty` and `NoUncertainty`. It holds no reference
    to the fit, so that a copy of a fit without rows can keep what is known.
    """

    cached: TuningCache = field(default_factory=TuningCache)
    dependence: Dependence = Dependence()

    def under(self, dependence: Dependence) -> Uncertainty:
        """Return one of the same kind that knows nothing yet."""
        return replace(self, cached=TuningCache(), dependence=dependence)

    def without_rows(self) -> Uncertainty:
        cached = replace(self.cached, intervals=dict(self.cached.intervals))
        return replace(self, cached=cached, dependence=Dependence())

    def rows(self, fit: Fit) -> Rows:
        return self.dependence.clustered or fit.sample.live_rows("the rows' influence")

    def dependent_rows(self, fit: Fit) -> Rows | None:
        """Return the rows labelled by cluster, group of the folds or run of a series, if any."""
        clustered, lags = self.dependence.clustered, len(self.dependence.lag_weights) - 1
        if clustered is None and fit.options.cv_groups is not None:
            return ArrayRows(fit.sample.block("cv_groups")._replace(groups=fit.options.cv_groups))
        return fit.sample.in_runs(run_length(fit.spectrum.nobs, lags)) if lags else clustered

    @abstractmethod
    def has_intervals(self, fit: Fit) -> bool:
        """Whether something was tuned, and has an interval."""

    def require(self, fit: Fit) -> None:  # noqa: B027
        """Refuse, with the reason, if there can be no interval."""

    def curve(self, fit: Fit) -> ScoreInference:
        """Return the inference on a weight curve, which can retune redrawn responses."""
        fit.require_bootstrap()
        self.require(fit)
        raise AssertionError

    def regions(self, fit: Fit) -> list[Region]:
        """Return the 95% confidence region of a weight curve's parameters."""
        return self.curve(fit).region(0.05)

    def measure(self, fit: Fit) -> Measure:
        """Return what measures this fit over new rows. Refuse, with a clause, if nothing can."""
        if fit.options.random_x is False:
            raise NotAvailableError("")
        if fit.sample.rows is None:
            raise NotAvailableError("the rows are gone")
        return self._measure(fit)

    @_locked
    def new_rows(self, fit: Fit) -> NewRows | None:
        """Return how the criterion varies over new rows, or None if the predictors are fixed."""
        cached = self.cached
        if cached.why_fixed is None:
            try:
                cached.new_rows, cached.why_fixed = self.measure(fit)(fit), ""
            except NotAvailableError as error:
                cached.why_fixed = str(error)
            except DataError:
                if fit.options.random_x:
                    raise
                cached.why_fixed = "the data were changed after the fit"
        return cached.new_rows

    def check(self, fit: Fit) -> None:
        """Refuse `random_x=True` at the fit, and not at the summary, where it cannot be had."""
        if fit.options.random_x and self.has_intervals(fit) and self.new_rows(fit) is None:
            raise NotAvailableError(
                f"random_x=True cannot be had here. The predictors must be held fixed, since "
                f"{self.cached.why_fixed}. Leave it out."
            )

    @_locked
    def sandwich(self, fit: Fit) -> Sandwich:
        if self.cached.sandwich is None:
            self.cached.sandwich = self._sandwich(fit)
        return self.cached.sandwich

    @_locked
    def intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        self.require(fit)
        if (method, alpha) not in self.cached.intervals:
            self.cached.intervals[method, alpha] = self._intervals(fit, method, alpha)
        return self.cached.intervals[method, alpha]

    @_locked
    def alternatives(self, fit: Fit) -> Array:
        """Return how the coordinates (g, q + m) on `fit.unscaled` change over the 95% set."""
        self.require(fit)
        if self.cached.alternatives is None:
            self.cached.alternatives = self._alternatives(fit)
        return self.cached.alternatives

    @_locked
    def moves(self, fit: Fit) -> Moves | None:
        """Return how far the fitted values range over the 95% set, if that can be worked out."""
        if self.cached.moves is None and self.has_intervals(fit):
            # The rows may be gone or changed, or a function of the user's have been lost.
            with suppress(DataError, NotAvailableError):
                self.cached.moves = fit.moves_under(shifter(fit.unscaled, self.alternatives(fit)))
        return self.cached.moves

    def precompute(self, fit: Fit) -> None:
        if self.has_intervals(fit):
            self.intervals(fit, "score", 0.05)
            self.sandwich(fit)
            self.moves(fit)

    @abstractmethod
    def _sandwich(self, fit: Fit) -> Sandwich: ...

    def _measure(self, fit: Fit) -> Measure:
        raise NotAvailableError("the tuning has no interval")

    def _intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        raise NotImplementedError

    def _alternatives(self, fit: Fit) -> Array:
        raise NotImplementedError
