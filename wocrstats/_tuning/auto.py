"""What `criterion="auto"` means for a given variant and data."""

from __future__ import annotations

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._checks import look_up
from .._decompose.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from .criteria import CRITERIA, Criterion, get_criterion
from .pilot import ENOUGH_DF, ridge_prior
from .variants import Variant

_FEWEST_ROWS_FOR_FOLDS = 10
_FEWEST_SPARE_DF = 8
MOST_CELLS_FOR_ROWS = 2_000_000  # rows * rank; beyond it, intervals for loo and cv take minutes

UNCHECKED = "the rows are gone, so their leverage could not be checked"
_ODDS_RATIO = 16  # of a row's h / (1 - h) to that of a row of average leverage
_FEWEST_SHARE = 1 / 200  # of the rows
_SKETCH_SIZE = 16
_ROUND_OFF = 1e-6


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
        if spectrum.df_least_squares < needed and ridge_prior(spectrum).df_resid < needed:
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
    by_rows = has_rows and spectrum.nobs * spectrum.rank <= MOST_CELLS_FOR_ROWS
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


class Extremes(NamedTuple):
    """Counts of rows, each 0 if they are too few to matter."""

    extreme: int
    full: int  # those of them with leverage 1, which least squares fits whatever their response


def may_be_uneven(spectrum: Spectrum) -> bool:
    """Tell, without the rows, whether enough of them can have extreme leverage.

    The leverages sum to the rank, so under 2 * rank of them exceed 1/2. With few residual DF
    they are all near 1, and none stands out.
    """
    has_room = spectrum.df_least_squares >= ENOUGH_DF
    return has_room and 2 * spectrum.rank > _FEWEST_SHARE * spectrum.nobs


def count_extreme_rows(spectrum: Spectrum, rows: Rows) -> Extremes:
    counts = rows.reduce(partial(_count_in_block, spectrum, _sketch(spectrum)), add)
    counts[counts < _FEWEST_SHARE * spectrum.nobs] = 0
    return Extremes(*map(int, counts))


def _sketch(spectrum: Spectrum) -> Array:
    """Return a map (p, k) under which a centred row's squared length is h * chi2(k) / k."""
    mixture = np.random.default_rng(0).standard_normal((spectrum.rank, _SKETCH_SIZE))
    scaled = spectrum.directions @ (mixture / spectrum.basis.d[:, None])
    return spectrum.basis.from_scaled_slopes(scaled)[-len(scaled) :] / np.sqrt(_SKETCH_SIZE)


def may_be_extreme(spectrum: Spectrum, block: Block, sketch: Array | None = None) -> Array:
    """Flag (n,) the rows, dense or sparse, whose exact leverage is worth its cost."""
    # Exact leverages cost p * m a row, and the sketch p * k. It puts a leverage of 1/2 under
    # 1/8 with probability 0.001, and one of 1 with probability 1e-5.
    sketch = _sketch(spectrum) if sketch is None else sketch
    rough = block.X @ sketch - spectrum.basis.moments.center @ sketch
    return np.einsum("ij,ij->i", rough, rough) * block.root_weights**2 > 1 / 8


def _count_in_block(spectrum: Spectrum, sketch: Array, block: Block) -> Array:
    suspects = block.take(may_be_extreme(spectrum, block, sketch))
    squares = (spectrum.scores(suspects.X) * suspects.root_weights[:, None]) ** 2
    # Leverage on the unshrunk columns is the same at every tuning, so it does not count.
    shrunk, spare = squares[:, spectrum.n_fixed :].sum(axis=1), 1 - squares.sum(axis=1)
    odds = _ODDS_RATIO * spectrum.rank / spectrum.df_least_squares
    # Balanced designs have leverages of exactly 1/2, which round-off must not decide.
    extreme = shrunk > np.maximum(odds * spare, 0.5) + _ROUND_OFF
    return np.array([extreme.sum(), np.sum(spare[extreme] < _ROUND_OFF)])
