"""The estimates that a GLM's tests are about. Like the linear model's, they ignore the tuning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Spectrum
from .._fit.sample import Sample
from .._inference.estimates import Estimates, Fab, LeastSquares
from .._inference.mixed import Mixed
from .._inference.overall import OverallTest, f_test, score_test
from .._inference.robust import COV_TYPES, CovType, RobustSums
from .._numeric import Array
from ..exceptions import NotAvailableError
from .irls import Likelihood, Solved
from .working import working_sample

FEWEST_SCALE_DF = 5  # for the residuals to estimate a scale
# Events for each predictor. With fewer, maximum likelihood is biased away from zero enough to cover
# under 0.92, and Firth's correction is applied.
_FEW_EVENTS = 8
_MIXED_STEPS = 4  # of penalised quasi-likelihood; by then the estimates move far less than an error
_WEAK_PRIOR = 0.16  # the precision of a normal prior with SD 2.5 on each standardised slope

Robust = Callable[[Sample, CovType], RobustSums]


class _Separated(Mixed):
    """Leaves an interval open on the side where only the prior would end it."""

    def __init__(self, spectrum: Spectrum, scale: float | None, runaway: Array) -> None:
        super().__init__(spectrum, scale)
        self.runaway = runaway

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        ends = super().interval(alpha, rows)
        runaway = self.runaway if rows is None else rows[:, self.runaway].any(axis=1)
        ends[runaway & (ends[:, 1] < 0), 0] = -np.inf
        ends[runaway & (ends[:, 0] > 0), 1] = np.inf
        return ends


class Debiased(NamedTuple):
    """A working problem on which the linear model's tests are the GLM's."""

    method: str
    spectrum: Spectrum | None  # None under "mse"
    known_scale: bool
    firth: bool
    robust: RobustSums | None
    overall: OverallTest
    runaway: Array | None = None  # (1 + p,) flags the coefficients that separation leaves unbounded

    def estimates(self) -> Estimates:
        spectrum = self.spectrum
        assert spectrum is not None
        if self.method == "mixed":
            scale = 1.0 if self.known_scale else None
            return (
                Mixed(spectrum, scale)
                if self.runaway is None
                else _Separated(spectrum, scale, self.runaway)
            )
        df = spectrum.df_least_squares
        scale = 1.0 if self.known_scale else spectrum.rss0 / df
        found = (
            Fab(spectrum, df, scale)
            if self.method == "fab"
            else LeastSquares(spectrum, df, self.robust, scale)
        )
        found.label = "maximum likelihood" + ", with Firth's correction for few events" * self.firth
        return found


def weak_penalty(sample: Sample, likelihood: Likelihood) -> float:
    """Return the lambda of the weak prior. Standardising scales lambda by the mean weight."""
    per_row = likelihood.weights.mean() if sample.recipe.scaling.standardize else 1.0
    return _WEAK_PRIOR * likelihood.unit / float(per_row)


def check_dispersion(sample: Sample, likelihood: Likelihood, is_unshrunk: bool = False) -> None:
    """Refuse scale="X2" where the predictors can take up all that the family leaves over."""
    spectrum = sample.spectrum()
    if spectrum.df_least_squares < (1 if is_unshrunk else FEWEST_SCALE_DF):
        raise NotAvailableError(
            "scale='X2' needs rows to spare: with this many predictors, overdispersion cannot be "
            "told from their effects. Use fewer, or a NegativeBinomial family."
        )
    if likelihood.is_binary:
        scores = spectrum.scores(sample.block("the dispersion").X)
        if _maximum_likelihood(spectrum, likelihood, scores, True) is None:
            raise NotAvailableError(
                "The predictors separate this binary response, which leaves nothing to estimate "
                "a dispersion from. Leave out scale='X2'."
            )


def debias(
    sample: Sample,
    likelihood: Likelihood,
    name: str,
    is_unshrunk: bool,
    kind: CovType = COV_TYPES["nonrobust"],
    robust_sums_of: Robust | None = None,
) -> Debiased:
    """Choose and prepare the tests. `is_unshrunk` says that the user asked for no shrinkage."""
    scores = sample.spectrum().scores(sample.block("the coefficients' tests").X)
    if name in ("fab", "mixed") and kind.robust:
        raise NotAvailableError(
            f"inference={name!r} assumes the family's variance and independent rows, and "
            f"cov_type={kind.name!r} does not. Use inference='unshrunk', or scale='X2'."
        )
    needs_ml = name in ("unshrunk", "fab") or (kind.robust and name == "auto")
    ml = None
    if name != "mixed" and (name != "mse" or kind.robust):
        ml = _maximum_likelihood(sample.spectrum(), likelihood, scores, is_unshrunk)
    if ml is None and needs_ml:
        raise NotAvailableError(
            f"{f'cov_type={kind.name!r}' if name == 'auto' else f'inference={name!r}'} rests on "
            "maximum likelihood, which does not exist here: the predictors separate the response, "
            "or leave too few residual degrees of freedom. Use the defaults, or fewer predictors."
        )
    known, robust, firth = likelihood.known_scale, None, False
    if ml is None:
        overall = OverallTest("F", obstacle="There is no maximum likelihood fit.")
        overall = overall if kind.robust else _score_test(sample, likelihood, scores)
        if name == "mse":
            return Debiased(name, None, known, False, None, overall)
        mixed, runaway = _mixed(sample, likelihood, scores), _runaway(sample, likelihood, scores)
        # Without residuals overdispersion cannot be ruled out, so the tests estimate a scale.
        known &= likelihood.is_binary or sample.spectrum().df_least_squares >= FEWEST_SCALE_DF
        return Debiased("mixed", mixed, known, False, None, overall, runaway)
    eta, z = ml.eta, None
    if likelihood.mean_range == (0.0, 1.0) and not is_unshrunk:
        counted = replace(likelihood, weights=likelihood.weights / likelihood.unit)
        events = min(counted.weights @ counted.y, counted.weights @ (1 - counted.y))
        firth = events < _FEW_EVENTS * (scores.shape[1] - sample.encoder.has_intercept)
        if firth and (found := _firth(counted, scores, eta)) is not None:
            eta, z = found
        firth = z is not None
    working = working_sample(sample, likelihood, eta, z)
    spectrum = working.spectrum()
    if robust_sums_of is None:
        overall = _score_test(sample, likelihood, scores)
    else:
        # In a GLM, statsmodels' HC1 to HC3 are all HC0.
        robust = robust_sums_of(working, COV_TYPES["HC0"] if kind.name[:2] == "HC" else kind)
        robust = _with_observed_information(robust, working, likelihood, eta)
        overall = f_test(LeastSquares(spectrum, spectrum.df_least_squares, robust, 1.0))
    return Debiased("unshrunk" if name == "auto" else name, spectrum, known, firth, robust, overall)


def _maximum_likelihood(
    spectrum: Spectrum, likelihood: Likelihood, scores: Array, is_unshrunk: bool
) -> Solved | None:
    fewest = 1 if likelihood.known_scale else FEWEST_SCALE_DF
    if spectrum.df_least_squares < (int(not likelihood.known_scale) if is_unshrunk else fewest):
        return None
    solved = likelihood.solve(scores, np.ones(spectrum.rank), np.zeros(spectrum.rank))
    return None if likelihood.is_separated(solved) else solved


def _runaway(sample: Sample, likelihood: Likelihood, scores: Array) -> Array | None:
    """Flag the coefficients whose information vanishes as the likelihood rises.

    With many predictors for the rows, separation is no sign of a large effect, so none is flagged.
    """
    spectrum, ones = sample.spectrum(), np.ones(sample.spectrum().rank)
    if spectrum.rank > likelihood.weights.sum() / 5 or not spectrum.df_least_squares:
        return None
    solved = likelihood.solve(scores, ones, 0 * ones)
    if not likelihood.is_separated(solved):
        return None
    mapping, null = spectrum.coefficient_map, likelihood.solve(scores, 0 * ones, ones)
    at_end, at_start = (
        np.sum(mapping @ posterior * mapping, axis=1)
        for posterior in (solved.posterior, np.linalg.pinv(null.information))
    )
    return np.abs(at_end) > 1e3 * at_start


def _firth(likelihood: Likelihood, scores: Array, eta: Array) -> tuple[Array, Array] | None:
    """Maximise the likelihood times Jeffreys' prior. Return eta and the working response."""

    def penalised(eta: Array) -> float:
        information = (scores.T * likelihood.working(eta)[1]) @ scores
        return likelihood.deviance(eta) - float(np.linalg.slogdet(information)[1])

    value = penalised(eta)
    for _ in range(200):
        z, weights = likelihood.working(eta)
        axes = np.linalg.qr(scores * np.sqrt(weights)[:, None])[0]
        z = z + np.sum(axes**2, axis=1) * likelihood.weight_slopes(eta)[1] / (2 * weights**2)
        fitted = axes @ (np.sqrt(weights) * z @ axes) / np.sqrt(weights)
        step = fitted + likelihood.offset - eta
        if np.abs(step).max() < 1e-7:
            return eta, z
        while not (lower := penalised(eta + step)) <= value + 1e-9 and np.abs(step).max() > 1e-9:
            step /= 2
        eta, value = eta + step, lower
    return None


def _with_observed_information(
    robust: RobustSums, working: Sample, likelihood: Likelihood, eta: Array
) -> RobustSums:
    """Make the sandwich's bread the observed information, which a non-canonical link changes."""
    block = working.block("robust errors")
    scores = working.spectrum().scores(block.X)
    bread = np.linalg.inv((scores.T * likelihood.weight_slopes(eta)[0]) @ scores)
    return replace(robust, omega=robust.omega - robust.measured + bread @ robust.measured @ bread.T)


def _mixed(sample: Sample, likelihood: Likelihood, scores: Array) -> Spectrum:
    """Alternate the mixed model on the working problem with the GLM that it implies."""
    spectrum, X = sample.spectrum(), sample.block("the coefficients' tests").X
    basis, z = spectrum.basis, spectrum.d**2
    eta = likelihood.solve(scores, np.zeros(len(z)), np.ones(len(z))).eta
    # The floor keeps separated data finite. Elsewhere a freed slope is all but unpenalised.
    can_separate = likelihood.known_scale or np.isin(likelihood.y, likelihood.mean_range).any()
    floor = weak_penalty(sample, likelihood) if can_separate else 1e-8 * z[-1]
    freed: list[int] = []
    for _ in range(_MIXED_STEPS):
        working = working_sample(sample, likelihood, eta).spectrum()
        mixed = Mixed(working, 1.0 if likelihood.known_scale else None)
        # Once freed, a slope stays so. Else one that is far out, and so vague, goes back and forth.
        freed = sorted({*freed, *mixed.freed})
        strong = (X[:, freed] - basis.moments.center[freed]) * basis.multiplier[freed]
        ratios = np.append(max(mixed.scan.reml.penalty, floor) / z, np.full(strong.shape[1], floor))
        solved = likelihood.solve(
            np.hstack([scores, strong]), 1 / (1 + ratios), ratios / (1 + ratios), eta
        )
        if not solved.converged:
            return working
        eta = solved.eta
    return working_sample(sample, likelihood, eta).spectrum()


def _score_test(sample: Sample, likelihood: Likelihood, scores: Array) -> OverallTest:
    """Test for any effect on the working problem of the null fit, which needs no other fit."""
    spectrum = sample.spectrum()
    is_wide = spectrum.df_least_squares < FEWEST_SCALE_DF
    # As in the linear model, wide data are tested given the unpenalised columns.
    null = (
        scores[:, : spectrum.n_fixed]
        if is_wide
        else np.ones((len(scores), int(spectrum.has_constant)))
    )
    eta = likelihood.solve(null, np.zeros(0), np.zeros(0)).eta if null.size else likelihood.offset
    if not np.isfinite(likelihood.deviance(eta)):
        return OverallTest("score", obstacle="This link has no null model without an intercept.")
    working = working_sample(sample, likelihood, eta).spectrum()
    df = working.df_least_squares
    is_bernoulli = likelihood.is_binary and bool(np.all(likelihood.weights == 1))
    if likelihood.known_scale and not is_bernoulli and df:
        return f_test(LeastSquares(working, df, scale=1.0))._replace(kind="score")
    # For a binary response, the F distribution is nearer the permutation law than chi-squared is.
    return (score_test(working) if is_wide else f_test(LeastSquares(working, df)))._replace(
        kind="score"
    )
