"""The summary's notes. Each appears only where it applies, and says what to do about it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..core.basis import Basis
from ..core.orderings import DEFAULT_KRYLOV_LENGTH
from ..design import messages
from ..fitting.fit import Fit
from ..fitting.run import safer_criterion
from ..fitting.source import Source

_LABELS = {"aicc": "AICc", "bicc": "BICc", "mbic": "mBIC"}
_FEW_CLUSTERS = 30
_VAGUE_LOG_ERROR = 0.75  # about where, in simulation, the error of a log stops being reliable


def criterion_label(name: str) -> str:
    return _LABELS.get(name, name.upper())


def listing(names: Sequence[Hashable], most: int = 5) -> str:
    return messages.listing(names, most, text_of=str)


def _rank_note(names: Sequence[Hashable], basis: Basis) -> str:
    shrunk = np.count_nonzero(basis.multiplier)
    aliased = np.flatnonzero(basis.aliased)
    which = "the coefficients"
    if len(aliased) < shrunk:
        which = f"the coefficients of {listing([names[int(j)] for j in aliased], 3)}"
    return (
        f"The {shrunk} shrunk predictors have rank {basis.principal.rank}. For {which}, only the "
        "projection on the span of the rows is estimable. Their errors and intervals are about "
        "that projection, not about each predictor's own effect."
    )


def row_notes(source: Source) -> Iterator[str]:
    if source.n_missing:
        yield f"Dropped {messages.count(source.n_missing, 'row')} with missing values."
    yield from source.notes


def data_notes(source: Source, basis: Basis) -> Iterator[str]:
    names, columns = source.encoder.names, basis.columns
    yield from row_notes(source)
    if constant := [names[j] for j in np.flatnonzero(columns.constant)]:
        yield f"Constant, and so given a slope of 0: {listing(constant)}."
    if unpenalized := [names[j] for j in basis.unshrunk.positions]:
        aliased = len(basis.unshrunk.gamma) < len(unpenalized)
        warning = " They are linearly dependent, so only combinations of them are estimable."
        yield f"Not shrunk: {listing(unpenalized)}.{warning if aliased else ''}"
    if not basis.estimable:
        yield _rank_note(names, basis)
        own = np.zeros((len(unpenalized), len(basis.coefficient_map)))
        own[np.arange(len(own)), basis.unshrunk.positions + columns.layout.has_intercept] = 1
        if confounded := [
            n for n, ok in zip(unpenalized, basis.in_row_space(own), strict=True) if not ok
        ]:
            yield (
                f"Leaving {listing(confounded)} unshrunk does not isolate an effect: the shrunk "
                "predictors can reproduce it, so it takes up their effects, and its test is "
                "not valid."
            )
    if basis.rotation is not None:
        yield f"The first {len(basis.rotation)} components (RC) are rotated by varimax."


def _criterion_notes(fit: Fit) -> Iterator[str]:
    if fit.criterion_reason and fit.sandwich.status != "fixed":
        usual = fit.variant.criterion
        yield (
            f"{criterion_label(fit.criterion.name)} replaces {criterion_label(usual)} because "
            f"{fit.criterion_reason}. Pass criterion={usual!r} to insist on it."
        )


def _is_vague(fit: Fit) -> bool:
    return fit.variant.curve.parameters[0].log and fit.sandwich.cov[0, 0] > _VAGUE_LOG_ERROR**2


def _tuning_notes(fit: Fit) -> Iterator[str]:
    status, reason, _ = fit.sandwich
    if status == "screened":
        kept = np.count_nonzero(fit.basis.multiplier)
        yield (
            f"Screening kept the {kept} predictors that correlate most with this same response. "
            "So no standard error or interval is valid, and R-squared and the information "
            "criteria flatter the fit. Judge it by criterion='cv', which screens anew in each fold."
        )
        return
    if status == "fixed":
        return
    intervals = fit.intervals()
    if status != "interior":
        advice = "Report the interval instead."
        if len(fit.tuned.params) > 1:
            advice = "Report the EDF and its interval instead."
        yield f"{reason} So the tuning has no standard error. {advice}"
    elif np.any(np.isinf(intervals.params) | (intervals.params == 0)) or _is_vague(fit):
        yield (
            "The tuning is poorly determined. Its standard error can then understate the spread, "
            "and its interval errs on the wide side. Report the interval."
        )
    if not fit.variant._ordering.linear or len(fit.tuned.params) > 1:
        yield "This variant's tuning and EDF intervals are conservative: they err on the wide side."
    if intervals.pieces > 1:
        yield (
            f"The tuning's confidence set has {intervals.pieces} separate pieces, and the interval "
            "spans them all. See plot_criterion()."
        )
    if not fit.pilot.from_least_squares and not fit.is_exact:
        spare = fit.spectrum.df_least_squares - fit.spectrum.repeats
        yield (
            f"Least squares leaves {spare} residual degrees of freedom, so "
            "the noise level behind the tuning's intervals comes from a ridge fit by REML."
        )


def _fit_notes(fit: Fit) -> Iterator[str]:
    ordering, tuned, spectrum = fit.variant._ordering, fit.tuned, fit.spectrum
    if fit.is_exact:
        yield (
            "The response is an exact linear function of the predictors, so the errors and "
            "criteria reflect only round-off. Check that it was not computed from them."
        )
    elif fit.interpolates:
        advice = "Judge it on held-out rows."
        if fit.options.criterion != "auto":
            advice = (
                f"Unless the response is nearly noise-free, use criterion={safer_criterion(fit)!r}."
            )
        yield (
            "This fit all but interpolates the response, so R-squared and the information "
            f"criteria say nothing of its quality, and prediction intervals run wide. {advice}"
        )
    if (
        ordering.z_is_energy
        and fit.variant.curve.selects
        and 0 < tuned.n_components < spectrum.rank
    ):
        yield (
            "The EDF counts the components kept, but not the cost of choosing them, so AIC, BIC "
            "and adjusted R-squared flatter this fit. Use compare(cv=10) to rank it."
        )
    if not ordering.singular_components:
        if (
            not tuned.n_components * fit.variant.curve.selects - 0.5
            <= tuned.edf
            <= spectrum.rank + 0.5
        ):
            yield (
                "The EDF is the trace of the fit's Jacobian, which is erratic here. Tuning charged "
                "a guarded value; do not rely on the AIC and BIC shown."
            )
        at_cap = tuned.n_components == DEFAULT_KRYLOV_LENGTH < spectrum.rank
        if at_cap and fit.options.max_components is None and not fit.options.fixed:
            yield f"Extraction stopped at {tuned.n_components} components. Raise max_components."
    if not fit.source.encoder.has_intercept:
        yield "There is no intercept, so nothing is centred, R-squared included."
    if fit.robust is not None and fit.robust.is_indefinite:
        yield (
            "This kernel gave a covariance matrix that is not positive, so some errors are "
            "missing or too small. Use kernel='bartlett'."
        )
    if fit.robust is not None and (groups := fit.robust.n_groups or _FEW_CLUSTERS) < _FEW_CLUSTERS:
        yield f"With only {groups} clusters the intervals may cover less often than they claim."


def fit_notes(fit: Fit) -> list[str]:
    return [*_criterion_notes(fit), *_tuning_notes(fit), *_fit_notes(fit)]
