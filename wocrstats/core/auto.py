"""What `criterion="auto"` means for a given variant and data."""

from __future__ import annotations

from typing import NamedTuple

from .criteria import CRITERIA, Criterion, get_criterion
from .leverage import may_be_uneven
from .pilot import fit_ridge_prior
from .spectrum import Spectrum
from .variants import Variant, look_up

_FEWEST_ROWS_FOR_FOLDS = 10
_FEWEST_SPARE_DF = 8
_MOST_CELLS_FOR_ROWS = 2_000_000  # rows * rank; beyond it, intervals for loo and cv take minutes

UNCHECKED = "the rows are gone, so their leverage could not be checked"


class Choice(NamedTuple):
    criterion: Criterion
    reason: str = ""  # why it is not the variant's usual one


def choose_criterion(name: str, variant: Variant, spectrum: Spectrum, has_rows: bool) -> Choice:
    """Resolve a criterion's name, and check that it suits the variant."""
    named = get_criterion(name)
    choice = _automatic(variant, spectrum, has_rows) if named is None else Choice(named)
    choice.criterion.check(variant)
    return choice


def _automatic(variant: Variant, spectrum: Spectrum, has_rows: bool) -> Choice:
    usual = look_up(variant.criterion, CRITERIA, "criterion")
    if not spectrum.is_crowded:
        return Choice(usual)
    guarded = look_up(variant.crowded_criterion, CRITERIA, "criterion")
    can_fold = has_rows and spectrum.nobs >= _FEWEST_ROWS_FOR_FOLDS
    if spectrum.repeats and can_fold:
        reason = (
            f"{spectrum.repeats} rows repeat others exactly, which the other criteria take for "
            "an absence of noise"
        )
        return Choice(CRITERIA["loo" if guarded.likelihood else "cv"], reason)
    if not guarded.likelihood:
        if _is_exactly_linear(spectrum):
            return Choice(usual)  # every criterion sees it
        # The small-sample corrections forbid a fit that needs most of the DF, as one with
        # little noise does. A ridge fit by REML tells whether this is such a case.
        needed = max(spectrum.nobs / 4, _FEWEST_SPARE_DF)
        if spectrum.df_least_squares < needed and fit_ridge_prior(spectrum).df_resid < needed:
            reason = "a good fit here leaves too few residual degrees of freedom for a formula"
            return Choice(CRITERIA["cv"], reason) if can_fold else Choice(usual)
    reason = (
        f"the rank ({spectrum.rank}) is over a fifth of the rows, where "
        f"{usual.name.upper()} drifts toward interpolation"
    )
    return Choice(guarded, reason)


def _is_exactly_linear(spectrum: Spectrum) -> bool:
    return spectrum.df_least_squares > 0 and spectrum.rss0 < 1e-20 * spectrum.total


class Remedies(NamedTuple):
    """The criteria to use if some rows have extreme leverage, and if some have a leverage of 1."""

    extreme: Criterion
    full: Criterion


def leverage_remedies(variant: Variant, spectrum: Spectrum, has_rows: bool) -> Remedies | None:
    """Return None if uneven leverage cannot matter, or has no remedy."""
    if not may_be_uneven(spectrum) or _is_exactly_linear(spectrum):
        return None
    by_rows = has_rows and spectrum.nobs * spectrum.rank <= _MOST_CELLS_FOR_ROWS
    if look_up(variant.crowded_criterion, CRITERIA, "criterion").likelihood:
        return Remedies(CRITERIA["reml"], CRITERIA["loo" if by_rows else "reml"])
    if by_rows:
        return Remedies(CRITERIA["cv" if spectrum.is_crowded else "bicc"], CRITERIA["cv"])
    if spectrum.df_least_squares < spectrum.nobs / 4:
        return None  # BICc would forbid the right fit to data with little noise
    return Remedies(CRITERIA["bicc"], CRITERIA["bicc"])


def leverage_reason(count: int) -> str:
    rows = "1 row has" if count == 1 else f"{count} rows have"
    return f"{rows} extreme leverage, as rare factor levels and outlying predictors do"
