"""The unshrunk estimates on which a GLM's coefficients are tested, whatever its tuning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data import random_columns
from .._data.blocks import ArrayRows, Rows
from .._decompose.spectrum import Spectrum
from .._inference.estimates import Estimates, Fab, LeastSquares
from .._inference.gls import GLS
from .._inference.mixed import Mixed
from .._inference.overall import OverallTest, by_flips, f_test, score_test
from .._inference.robust import COV_TYPES, CovType, RobustSums, flipped, robust_sums
from .._inference.variances import MixedModel
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.groups import GroupTuning
from .._tuning.options import FitOptions
from ..exceptions import NotAvailableError
from .firth import Profiled, Profiles, firth_fit, profiles_of
from .loss import Loss, Solved
from .working import working_sample

FEWEST_SCALE_DF = 5  # for the residuals to estimate a scale
# Events for each predictor. With fewer, maximum likelihood is biased away from zero enough to cover
# under 0.92, and Firth's correction is applied.
_FEW_EVENTS = 8
_MOST_PROFILE_WORK = 5e8  # profiles * rows * columns**2, which takes about 20 seconds
_MIXED_STEPS = 4  # of penalised quasi-likelihood; by then the estimates move far less than an error
_JACKKNIFE = "jackknife"
_WEAK_PRIOR = 0.16  # the precision of a normal prior with SD 2.5 on each standardised slope


@dataclass(frozen=True)
class Robust:
    """A robust covariance, to be applied to working problems."""

    kind: CovType
    keywords: dict[str, Any]
    groups: Array | None
    sample: Sample
    likelihood: Any

    def rows(self, sample: Sample) -> Rows:
        return ArrayRows(sample.block("robust errors")._replace(groups=self.groups))

    def sums(self, working: Sample, eta: Array) -> RobustSums:
        return robust_sums(working.spectrum(), self.rows(working), self.kind, self.keywords)

    def sums_for_tests(self, working: Sample, eta: Array) -> RobustSums:
        """As in statsmodels' GLM, HC1 to HC3 are HC0, and the bread is the observed information."""
        kind = COV_TYPES["HC0"] if self.kind.name[:2] == "HC" else self.kind
        spectrum, rows = working.spectrum(), self.rows(working)
        found = robust_sums(spectrum, rows, kind, self.keywords, spectrum.coefficient_map)
        scores = working.scores("robust errors")
        bread = np.linalg.inv((scores.T * self.likelihood.weight_slopes(eta)[0]) @ scores)
        return replace(found, omega=found.omega - found.measured + bread @ found.measured @ bread.T)

    def overall(self, working: Sample) -> OverallTest:
        return by_flips(
            *flipped(working.spectrum(), self.rows(working), working.in_runs, self.keywords)
        )


class _Separated(Mixed):
    """Leaves an interval open on the side where only the prior would end it."""

    def __init__(
        self, spectrum: Spectrum, scale: float | None, randomized: tuple[int, ...], runaway: Array
    ) -> None:
        super().__init__(spectrum, scale, randomized)
        self.runaway = runaway

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        ends = super().interval(alpha, rows)
        runaway = self.runaway if rows is None else rows[:, self.runaway].any(axis=1)
        ends[runaway & (ends[:, 1] < 0), 0] = -np.inf
        ends[runaway & (ends[:, 0] > 0), 1] = np.inf
        return ends


class Debiased(NamedTuple):
    """The weighted least-squares problem at those estimates, whose tests are the GLM's."""

    method: str
    spectrum: Spectrum | None  # None under "mse"
    known_scale: bool
    firth: bool
    robust: RobustSums | None
    overall: OverallTest
    runaway: Array | None = None  # (1 + p,) flags the coefficients that separation leaves unbounded
    randomized: tuple[int, ...] = ()
    profiles: Profiles | None = None  # of those coefficients, under Firth's penalty
    weighting_error: Array | float = 0.0
    # Of "gls": the groups, their penalties, and the columns of the terms re().
    random: tuple[list[Array], Array, Array] | None = None

    def estimates(self) -> Estimates:
        spectrum, scale = self.spectrum, 1.0 if self.known_scale else None
        assert spectrum is not None
        if self.random is not None:
            groups, penalties, columns = self.random
            return GLS(MixedModel(spectrum, groups, penalties, scale), columns)
        if self.method == "mixed":
            mixed = Mixed(spectrum, scale, self.randomized)
            if self.runaway is not None:
                mixed = _Separated(spectrum, scale, self.randomized, self.runaway)
            mixed.weighting_error = self.weighting_error
            return mixed
        df = spectrum.df_least_squares
        scale = scale or spectrum.rss0 / df
        found = LeastSquares(spectrum, df, self.robust, scale)
        if self.profiles is not None:
            return Profiled(found, self.profiles)
        found = Fab(spectrum, df, scale) if self.method == "fab" else found
        found.label = "maximum likelihood" + ", with Firth's correction for few events" * self.firth
        if self.robust and self.robust.detail == _JACKKNIFE:
            found.label += ", and jackknife errors"
        return found


def weak_penalty(sample: Sample, likelihood: Loss) -> float:
    """Return the lambda of the weak prior. Standardising scales lambda by the mean weight."""
    per_row = likelihood.weights.mean() if sample.recipe.scaling.standardize else 1.0
    return _WEAK_PRIOR * likelihood.unit / float(per_row)


def check_dispersion(sample: Sample, likelihood: Loss, is_unshrunk: bool = False) -> None:
    """Refuse scale="X2" where the predictors can take up all that the family leaves over."""
    spectrum = sample.spectrum()
    if spectrum.df_least_squares < (1 if is_unshrunk else FEWEST_SCALE_DF):
        raise NotAvailableError(
            "scale='X2' needs rows to spare: with this many predictors, overdispersion cannot be "
            "told from their effects. Use fewer, or a NegativeBinomial family."
        )
    if not likelihood.is_binary:
        return
    if _maximum_likelihood(spectrum, likelihood, sample.scores("the dispersion"), True) is None:
        raise NotAvailableError(
            "The predictors separate this binary response, which leaves nothing to estimate a "
            "dispersion from. Leave out scale='X2'."
        )


def debias(
    sample: Sample,
    likelihood: Any,
    options: FitOptions,
    is_unshrunk: bool,
    robust: Robust | None = None,
) -> Debiased:
    """Choose and prepare the tests. `is_unshrunk` says that the user asked for no shrinkage."""
    name, known, spectrum = options.inference, likelihood.known_scale, sample.spectrum()
    scores = sample.scores("the coefficients' tests")
    if name in ("fab", "mixed") and robust:
        raise NotAvailableError(
            f"inference={name!r} assumes the family's variance and independent rows, and "
            f"cov_type={robust.kind.name!r} does not. Use inference='unshrunk', or scale='X2'."
        )
    overall, ml = _score_test(sample, likelihood, scores, robust), None
    if name == "mse":
        return Debiased(name, None, known, False, None, overall)
    if name != "mixed":
        ml = _maximum_likelihood(spectrum, likelihood, scores, is_unshrunk)
    takes_firth = ml is None and name in ("auto", "unshrunk") and known and not robust
    if takes_firth and (separated := _by_profiles(sample, likelihood, scores, overall)):
        return separated
    if ml is None and (name in ("unshrunk", "fab") or robust):
        asked = f"cov_type={robust.kind.name!r}" if robust else f"inference={name!r}"
        raise NotAvailableError(
            f"In this model, {asked} rests on maximum likelihood, which does not exist here: the "
            "predictors separate the response, or leave too few residual degrees of freedom. Use "
            "the defaults, or fewer predictors."
        )
    if ml is None:
        # Without residuals overdispersion cannot be ruled out, so the tests estimate a scale.
        known &= likelihood.is_binary or spectrum.df_least_squares >= FEWEST_SCALE_DF
        mixed, runaway = _mixed(sample, likelihood, scores), _runaway(sample, likelihood, scores)
        found = Debiased("mixed", mixed, known, False, None, overall, runaway, options.randomized)
        return found._replace(weighting_error=_weighting_error(found, sample, likelihood))
    count, firth = scores.shape[1] - sample.encoder.has_intercept, None
    if likelihood.events < _FEW_EVENTS * count and not is_unshrunk:
        counted = replace(likelihood, weights=likelihood.weights / likelihood.unit)
        firth = firth_fit(counted, scores, ml.eta)
    eta, tilt = firth or (ml.eta, 0.0)
    working = working_sample(sample, likelihood, eta, tilt * likelihood.unit)
    sums = None if robust is None else robust.sums_for_tests(working, eta)
    if firth and name != "fab":
        sums = _for_few_events(sums, sample, working, likelihood, eta, robust and robust.groups)
    method = "unshrunk" if name == "auto" else name
    return Debiased(method, working.spectrum(), known, firth is not None, sums, overall)


def _for_few_events(
    sums: RobustSums | None, sample: Sample, working: Sample, own: Loss, eta: Array, groups: Any
) -> RobustSums | None:
    scores = working.spectrum().scores(sample.block("the coefficients' tests").X)
    if (omega := own.few_events_variance(eta, scores, groups)) is None:
        return sums
    if sums is None or groups is None:
        return RobustSums(omega, 0.0, None, 1.0, detail=_JACKKNIFE)
    return replace(sums, omega=sums.omega - sums.measured + omega, detail=_JACKKNIFE)


def by_mixed_model(sample: Sample, likelihood: Loss, tuning: GroupTuning, eta: Array) -> Debiased:
    """Return the tests of a model with re(), on the working problem of its fit `eta` by REML."""
    overall = _score_test(sample, likelihood, sample.scores("the tests"), None)
    random = sample.group_columns, tuning.finite_penalties, np.array(random_columns(sample.encoder))
    working = working_sample(sample, likelihood, eta).spectrum()
    return Debiased("gls", working, likelihood.known_scale, False, None, overall, random=random)


def _weighting_error(tests: Debiased, sample: Sample, likelihood: Loss) -> Array | float:
    """Return how far (1 + p,) the treatments' estimates move under the null model's weights.

    A binomial fit's weights follow the treatment, which weakens its adjustment for confounding.
    The null model's do not, but they flatten a real effect.
    """
    basis = sample.spectrum().basis
    at = np.setdiff1d(basis.unpenalized.positions, tests.randomized).astype(int)
    if np.isinf(likelihood.events) or not len(at):
        return 0.0
    constant = np.ones((basis.moments.nobs, int(not basis.scaling.has_baseline)))
    working = working_sample(sample, likelihood, likelihood.unshrunk_eta(constant))
    null = tests._replace(spectrum=working.spectrum())
    moves = np.abs(null.estimates().values() - tests.estimates().values())
    return np.where(np.isin(np.arange(len(moves)), at + basis.has_intercept), moves, 0.0)


def _by_profiles(
    sample: Sample, likelihood: Loss, scores: Array, overall: OverallTest
) -> Debiased | None:
    """Return Firth's fit to separated data, if there are rows to spare and it settles."""
    if (runaway := _runaway(sample, likelihood, scores)) is None:
        return None
    ones, mapping = np.ones(sample.spectrum().rank), sample.spectrum().coefficient_map
    positions = np.flatnonzero(runaway & sample.spectrum().basis.is_estimable())
    if len(positions) * scores.size * scores.shape[1] > _MOST_PROFILE_WORK:
        return None
    found = firth_fit(likelihood, scores, likelihood.solve(scores, 0 * ones, ones).eta)
    if found is None:
        return None
    profiles = profiles_of(likelihood, scores, found[0], mapping, positions)
    working = working_sample(sample, likelihood, *found)
    sums = _for_few_events(None, sample, working, likelihood, found[0], None)
    return Debiased("unshrunk", working.spectrum(), True, True, sums, overall, profiles=profiles)


def _maximum_likelihood(
    spectrum: Spectrum, likelihood: Loss, scores: Array, is_unshrunk: bool
) -> Solved | None:
    fewest = 1 if likelihood.known_scale else FEWEST_SCALE_DF
    if spectrum.df_least_squares < (int(not likelihood.known_scale) if is_unshrunk else fewest):
        return None
    floor = likelihood.unit if likelihood.is_binary else -np.inf
    solved = likelihood.solve(scores, np.ones(spectrum.rank), np.zeros(spectrum.rank), floor=floor)
    return None if likelihood.is_separated(solved) else solved


def _runaway(sample: Sample, likelihood: Loss, scores: Array) -> Array | None:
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


def _mixed(sample: Sample, likelihood: Loss, scores: Array) -> Spectrum:
    """Alternate the mixed model on the working problem with the GLM that it implies."""
    spectrum, X = sample.spectrum(), sample.block("the coefficients' tests").X
    basis, z = spectrum.basis, spectrum.d**2
    eta, solved = likelihood.unshrunk_eta(scores[:, : spectrum.n_unshrunk]), None
    # The floor keeps separated data finite. Elsewhere a freed slope is all but unpenalised.
    floor = weak_penalty(sample, likelihood) if likelihood.can_separate else 1e-8 * z[-1]
    freed: list[int] = []
    for _ in range(_MIXED_STEPS):
        working = working_sample(sample, likelihood, eta).spectrum()
        mixed = Mixed(working, 1.0 if likelihood.known_scale else None)
        # Once freed, a slope stays so. Else one that is far out, and so vague, goes back and forth.
        start = solved if solved and {*mixed.freed} <= {*freed} else eta
        freed = sorted({*freed, *mixed.freed})
        strong = (X[:, freed] - basis.moments.center[freed]) * basis.multiplier[freed]
        ratios = np.append(max(mixed.scan.reml.penalty, floor) / z, np.full(strong.shape[1], floor))
        columns = np.hstack([scores, strong])
        solved = likelihood.solve(columns, 1 / (1 + ratios), ratios / (1 + ratios), start)
        if not solved.converged:
            return working
        eta = solved.eta
    return working_sample(sample, likelihood, eta).spectrum()


def _score_test(
    sample: Sample, likelihood: Loss, scores: Array, robust: Robust | None
) -> OverallTest:
    """Test for any effect on the working problem of the null fit, which needs no other fit."""
    spectrum = sample.spectrum()
    is_wide = spectrum.df_least_squares < FEWEST_SCALE_DF
    # As in the linear model, wide data are tested given the unpenalised columns.
    constant = np.ones((len(scores), int(spectrum.has_constant)))
    null = scores[:, : spectrum.n_unshrunk] if is_wide else constant
    eta = likelihood.unshrunk_eta(null)
    if not np.isfinite(likelihood.deviance(eta)):
        return OverallTest("score", obstacle="This link has no null model without an intercept.")
    own = likelihood.residual_problem(eta, sample)
    problem = own or working_sample(sample, likelihood, eta)
    if robust is not None:
        return robust.overall(problem)
    working, df = problem.spectrum(), problem.spectrum().df_least_squares
    is_permuted = own or (likelihood.is_binary and np.all(likelihood.weights == 1))
    if likelihood.known_scale and not is_permuted and df:
        return f_test(LeastSquares(working, df, scale=1.0))._replace(kind="score")
    # For a binary response, the F distribution is nearer the permutation law than chi-squared is.
    test = score_test(working) if is_wide or not df else f_test(LeastSquares(working, df))
    return test._replace(kind="score")
