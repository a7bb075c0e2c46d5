"""The criteria that tuning minimises, as functions of a fit's loss and DF.

GCV is Golub, Heath and Wahba's (1979), AICc Hurvich and Tsai's (1989), EBIC Chen and Chen's (2008),
and REML Patterson and Thompson's (1971).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .._checks import look_up
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from ..exceptions import OptionError
from .variants import Variant


class Candidate(NamedTuple):
    """What a criterion reads of a candidate fit."""

    loss: Array  # the residual sum of squares or the deviance; for a likelihood, with the penalty
    size: Array  # the EDF, without the intercept; for a likelihood, -sum(log(1 - w))
    df_resid: Array  # n - df, without cancellation
    nobs: int
    n_unshrunk: int
    rank: int


class CriterionValue(NamedTuple):
    """A criterion's value, and its derivatives by the candidate's loss and size."""

    value: Array
    by_loss: Array
    by_size: Array | float


@dataclass(frozen=True)
class Criterion:
    """A criterion: a formula in the loss and the DF, or without one an error of held-out rows."""

    name: str
    formula: Callable[[Candidate], CriterionValue] | None  # None if it is computed from the rows
    objection: Callable[[Variant], str | None] = lambda variant: None
    likelihood: bool = False
    refits: bool = False  # it decomposes each fold anew
    logarithmic: bool = True  # c * log(loss) + penalty, where the other form is loss * factor
    known_scale: bool = False  # it is loss + penalty

    def check(self, variant: Variant) -> None:
        if (reason := self.objection(variant)) is not None:
            usable = [name for name, other in CRITERIA.items() if not other.objection(variant)]
            raise OptionError(
                f"criterion={self.name!r} does not apply to {variant.name}: {reason}. "
                f"Use one of {', '.join(usable)}."
            )


def _positive(denominator: Array) -> Array:
    return np.where(denominator > 0, denominator, np.nan)


def _gcv(t: Candidate) -> CriterionValue:
    df_resid = _positive(t.df_resid)
    value = t.nobs * t.loss / df_resid**2
    return CriterionValue(value, value / t.loss, 2 * value / df_resid)


def _penalised(t: Candidate, penalty: Array, slope: Array | float) -> CriterionValue:
    return CriterionValue(t.nobs * np.log(t.loss / t.nobs) + penalty, t.nobs / t.loss, slope)


def _with_price_per_df(
    price: Callable[[Candidate], float],
) -> Callable[[Candidate], CriterionValue]:
    return lambda t: _penalised(t, price(t) * (t.nobs - t.df_resid), price(t))


def _corrected(price: Callable[[Candidate], float]) -> Callable[[Candidate], CriterionValue]:
    def formula(t: Candidate) -> CriterionValue:
        df_resid, factor = _positive(t.df_resid - 2), price(t) * t.nobs
        return _penalised(
            t, factor * (t.nobs - t.df_resid + 1) / df_resid, factor * (t.nobs - 1) / df_resid**2
        )

    return formula


def _akaike(t: Candidate) -> float:
    return 2.0


def _schwarz(t: Candidate) -> float:
    return float(np.log(t.nobs))


def _diverging(t: Candidate) -> float:
    return _schwarz(t) * max(1.0, np.log(np.log(max(t.rank, 3))))


def _ebic(t: Candidate) -> CriterionValue:
    bic, kept = _with_price_per_df(_schwarz)(t), np.clip(t.size, 0, t.rank)
    subsets = gammaln(t.rank + 1) - gammaln(kept + 1) - gammaln(t.rank - kept + 1)
    slope = (digamma(t.rank - kept + 1) - digamma(kept + 1)) * (t.size < t.rank)
    return CriterionValue(bic.value + 2 * subsets, bic.by_loss, bic.by_size + 2 * slope)


def _reml(t: Candidate) -> CriterionValue:
    contrasts = t.nobs - t.n_unshrunk
    return CriterionValue(contrasts * np.log(t.loss) + t.size, contrasts / t.loss, 1.0)


def _needs_threshold(variant: Variant) -> str | None:
    if variant.curve.selects and variant._ordering.singular_components:
        return None
    return "it counts subsets of the components, so it is for the threshold variants"


def _needs_linear(variant: Variant) -> str | None:
    return None if variant._ordering.linear else "it needs weights that are ordered by d"


def _needs_smooth_linear(variant: Variant) -> str | None:
    if variant.curve.selects:
        return "it needs smooth weights, and this variant's are 0 or 1"
    return _needs_linear(variant)


CRITERIA = {
    criterion.name: criterion
    for criterion in (
        Criterion("gcv", _gcv, logarithmic=False),
        Criterion("aic", _with_price_per_df(_akaike)),
        Criterion("bic", _with_price_per_df(_schwarz)),
        Criterion("aicc", _corrected(_akaike)),
        Criterion("bicc", _corrected(_schwarz)),
        Criterion("mbic", _with_price_per_df(_diverging)),
        Criterion("ebic", _ebic, _needs_threshold),
        Criterion("reml", _reml, _needs_smooth_linear, likelihood=True),
        Criterion("loo", None, _needs_linear, logarithmic=False),
        Criterion("cv", None, refits=True, logarithmic=False),
    )
}


def at_unit_scale(criterion: Criterion, sample_size: int | None = None) -> Criterion:
    """Return the criterion for a known error variance of 1: the loss replaces its logarithm.

    Its price on the DF counts the `sample_size`, by default the rows.
    """
    estimated = criterion.formula
    if estimated is None or not criterion.logarithmic:
        return criterion

    def formula(t: Candidate) -> CriterionValue:
        if sample_size is not None:
            t = t._replace(nobs=sample_size, df_resid=t.df_resid - t.nobs + sample_size)
        # At this loss the logarithm is zero, which leaves the penalty.
        neutral = np.full_like(t.loss, 1 if criterion.likelihood else t.nobs)
        penalty = estimated(t._replace(loss=neutral))
        return CriterionValue(t.loss + penalty.value, np.ones_like(t.loss), penalty.by_size)

    return replace(criterion, formula=formula, known_scale=True)


def get_criterion(name: str) -> Criterion | None:
    """Return the criterion of this name, or None for "auto"."""
    return look_up(name, {**CRITERIA, "auto": None}, "criterion")


class OnSpectrum:
    """A criterion, with the spectrum whose counts of rows and components its formula reads."""

    spectrum: Spectrum
    criterion: Criterion
    df_offset: float  # the DF charged for the intercept and the unpenalised columns

    def criterion_at(self, loss: Any, size: Any, df_resid: Any = None) -> CriterionValue:
        """Evaluate the formula for a `Candidate`. By default, `size` counts as the EDF."""
        spectrum, formula = self.spectrum, self.criterion.formula
        assert formula is not None
        df_resid = spectrum.nobs - self.df_offset - size if df_resid is None else df_resid
        sums = np.asarray(loss), np.asarray(size), np.asarray(df_resid)
        with np.errstate(all="ignore"):
            return formula(Candidate(*sums, spectrum.nobs, spectrum.n_unshrunk, spectrum.rank))
