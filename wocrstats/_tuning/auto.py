"""Every rule behind `criterion="auto"`. `studies/accuracy_study.py` measures what they cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._checks import look_up
from .._data import counted
from .._decompose.spectrum import Spectrum
from .criteria import CRITERIA, Criterion
from .leverage import Leverage
from .options import FitOptions
from .pilot import ridge_prior
from .variants import RIDGE, Variant

_FEWEST_ROWS_TO_LEAVE_OUT = 10  # one for each of the default folds
_FEWEST_SPARE_DF = 8  # with fewer, AICc's divisor df - 2 dwarfs any gain in the fit
_MOST_CELLS_TO_LEAVE_OUT = (
    2_000_000  # rows * rank; beyond it, loo's and cv's intervals take minutes
)

CountLeverage = Callable[[], Leverage | None]  # a pass over the rows; None if they are gone


class Reason(NamedTuple):
    """Why the criterion is not the variant's usual one, or why a named one is in doubt."""

    code: str = ""
    text: str = ""  # a clause


class Choice(NamedTuple):
    """The criterion that `auto` chose, and its reason."""

    criterion: Criterion
    reason: Reason = Reason()


UNCHECKED = Reason("unchecked", "the rows are gone, so their leverage could not be checked")
_TIGHT = Reason("tight", "a good fit here leaves too few residual degrees of freedom for a formula")
# A GLM whose first choice ends in a separated fit is tuned again, by REML.
IF_SEPARATED = Reason("separated", "the predictors all but separate the response")


def _crowded(spectrum: Spectrum) -> Reason:
    return Reason("crowded", f"the rank ({spectrum.rank}) is over a fifth of the rows")


def _uneven(found: Leverage) -> Reason:
    rows = counted(found.high, "row") + (" has" if found.high == 1 else " have")
    return Reason(
        "leverage", f"{rows} extreme leverage, as rare factor levels and outlying predictors do"
    )


def _own_criteria(variant: Variant) -> tuple[Criterion, Criterion, Criterion, Criterion]:
    """Return the usual one, and those for crowded data, uneven leverage and leaving rows out."""
    usual = look_up(variant.criterion, CRITERIA, "criterion")
    crowded = look_up(variant.crowded_criterion, CRITERIA, "criterion")
    if crowded.likelihood:
        return usual, crowded, crowded, CRITERIA["loo"]
    return usual, crowded, CRITERIA["bicc"], CRITERIA["cv"]


def _can_leave_out(spectrum: Spectrum, in_memory: bool) -> bool:
    return in_memory and spectrum.nobs >= _FEWEST_ROWS_TO_LEAVE_OUT


def _is_small(spectrum: Spectrum) -> bool:
    return spectrum.nobs * spectrum.rank <= _MOST_CELLS_TO_LEAVE_OUT


def _named_or(default: str, variant: Variant, options: FitOptions) -> Criterion:
    criterion = CRITERIA[default if options.criterion == "auto" else options.criterion]
    criterion.check(variant)
    return criterion


def _is_fixed(variant: Variant, options: FitOptions) -> bool:
    given = {*options.fixed, *variant.curve.held}
    if "k" in given:  # a count sets a threshold
        given.add("c")
    return all(parameter.name in given for parameter in variant._parameters)


def for_least_squares(
    variant: Variant, options: FitOptions, spectrum: Spectrum, in_memory: bool, count: CountLeverage
) -> Choice:
    """Return the criterion that was named, with any doubt about it, or else choose one."""
    if spectrum.is_exact or _is_fixed(variant, options):
        count = Leverage  # it cannot matter
    if options.criterion == "auto":
        choice = _automatic(variant, spectrum, _can_leave_out(spectrum, in_memory), count)
        choice.criterion.check(variant)
        return choice
    named = _named_or("", variant, options)
    if named.formula is None or named is _own_criteria(variant)[2]:
        return Choice(named)
    if (found := count()) is None:
        return Choice(named, UNCHECKED)
    return Choice(named, _uneven(found) if found.high else Reason())


def _automatic(
    variant: Variant, spectrum: Spectrum, can_leave_out: bool, count: CountLeverage
) -> Choice:
    usual, crowded, uneven, by_rows = _own_criteria(variant)
    if spectrum.is_exact:  # every criterion sees it
        return Choice(usual)
    if spectrum.repeats and can_leave_out:
        text = f"{spectrum.repeats} rows repeat others exactly, which a formula takes for no noise"
        return Choice(by_rows, Reason("repeats", text))
    if spectrum.is_crowded and not crowded.likelihood and _is_tight(spectrum):
        return Choice(by_rows, _TIGHT) if can_leave_out else Choice(usual)
    is_affordable = can_leave_out and _is_small(spectrum)
    if spectrum.is_crowded:
        if is_affordable and (found := count()) and found.high:
            return Choice(by_rows, _uneven(found))
        return Choice(crowded, _crowded(spectrum))
    if (found := count()) is None:
        return Choice(usual, UNCHECKED)
    if found.high:
        return Choice(by_rows if found.full and is_affordable else uneven, _uneven(found))
    return Choice(usual)


def _is_tight(spectrum: Spectrum) -> bool:
    """Whether ridge by REML needs most of the DF, which AICc and BICc would forbid."""
    needed = max(spectrum.nobs / 4, _FEWEST_SPARE_DF)
    return spectrum.df_least_squares < needed and ridge_prior(spectrum).df_resid < needed


def for_glm(
    variant: Variant,
    options: FitOptions,
    spectrum: Spectrum,
    known_scale: bool,
    count: CountLeverage,
) -> Choice:
    """Leaving rows out would cost a fit for each, so a formula is always used."""
    if variant != RIDGE and not known_scale:
        return for_least_squares(variant, options, spectrum, False, Leverage)
    if options.criterion != "auto" or variant != RIDGE:
        return Choice(_named_or("bic" if variant.curve.selects else "aic", variant, options))
    if spectrum.is_crowded:
        return Choice(CRITERIA["reml"], _crowded(spectrum))
    if (found := count()) and found.high:
        return Choice(CRITERIA["reml"], _uneven(found))
    return Choice(CRITERIA["aic" if known_scale else "gcv"])


def for_groups(options: FitOptions, count: CountLeverage) -> Choice:
    """With several penalties GCV has many minima, some of which interpolate. So it is REML."""
    criterion, found = _named_or("reml", RIDGE, options), count()
    if found and (found.full or (found.high and not criterion.likelihood)):
        return Choice(criterion, _uneven(found))
    return Choice(criterion)


def is_checked_by_folds(spectrum: Spectrum, in_memory: bool) -> bool:
    """Whether adaptive penalties are. With many rows for the rank, they can lose little."""
    return _can_leave_out(spectrum, in_memory) and (spectrum.is_crowded or _is_small(spectrum))


def for_adaptive(options: FitOptions, spectrum: Spectrum, in_memory: bool) -> Criterion:
    return _named_or("loo" if is_checked_by_folds(spectrum, in_memory) else "reml", RIDGE, options)


def for_folds(variant: Variant, options: FitOptions) -> Criterion:
    """Screening, the caller's own folds and the one-SE rule all need held-out rows."""
    return _named_or("cv", variant, options)


def for_bandwidth(spectrum: Spectrum) -> Criterion:
    """Repeated rows would let a kernel's likelihood grow without bound."""
    return CRITERIA["loo" if spectrum.repeats else "reml"]


def safer_than(criterion: Criterion, variant: Variant, spectrum: Spectrum) -> str:
    """Name another criterion, which resists interpolation."""
    first = "cv" if spectrum.repeats else variant.crowded_criterion
    return next(name for name in (first, "aicc", "cv") if name != criterion.name)
