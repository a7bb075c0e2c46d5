"""What `criterion="auto"` means for a given variant and data."""

from __future__ import annotations

from typing import NamedTuple

from .criteria import CRITERIA, Criterion, get_criterion
from .pilot import fit_ridge_prior
from .spectrum import Spectrum
from .variants import Variant, look_up

_FEWEST_ROWS_FOR_FOLDS = 10
_FEWEST_SPARE_DF = 8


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
        if spectrum.df_least_squares > 0 and spectrum.rss0 < 1e-20 * spectrum.total:
            return Choice(usual)  # the response is exactly linear, and every criterion sees it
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
