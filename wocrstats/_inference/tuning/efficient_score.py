"""The uncertainty in the penalties of several groups.

A group's interval inverts the efficient score test. At each value of its penalty the others are
tuned again, and the criterion's slope is freed of their estimation by the Hessian. That slope is
a quadratic form in the response, so it is standardised as a single penalty's is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._numeric import TINY, Array
from ..._progress import tracker
from ..._tuning.groups import GroupObjective
from ..._tuning.noise import NoiseModel
from ..._tuning.objective import Domain
from ..._tuning.search import find_roots
from .quadratic_forms import standardize_matrix
from .sandwich import ScoreVariance, joint_covariance

_TOLERANCE = 2e-3  # of a retuning; the efficient score's error is of its square
_FIRST_STEP, _LONGEST_STEP = 0.8, 2.5  # on the search scale
_OVERSHOOT = 1.2  # times Wald's reach, so that the first step usually brackets an end
_END_TOLERANCE = 3e-3  # see `find_roots`; an end is then off by about 0.001 of its distance
_HOPELESS = 6.0  # an excess of the criterion, in noise variances
_FLAT = 1e-6  # an eigenvalue of the Hessian's correlation form that counts as none


def _efficient(hessian: Array, tested: Array, retuned: Array) -> Array:
    """Take from a combination of slopes its regression on the directions (k, groups) retuned."""
    inner = retuned @ hessian @ retuned.T
    size = np.sqrt(np.abs(inner.diagonal())) + TINY
    values, axes = np.linalg.eigh(inner / size / size[:, None])
    axes = (retuned.T / size) @ axes[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
    return tested - axes @ (tested @ hessian @ axes)


@dataclass
class GroupInference:
    objective: GroupObjective
    quadratic: GroupObjective  # says how the slope varies; in a GLM it is the working problem's
    theta: Array
    noise: NoiseModel
    gains: Array  # (groups,) how many times as much the exact slopes vary as the quadratic's
    score_variance: ScoreVariance | None = None  # set before use, to let the predictors vary too
    _ends: dict[float, Array] = field(default_factory=dict, init=False)

    @cached_property
    def fixed_meat(self) -> Array:
        """The covariance of the slopes by each tuned log(lambda), at fixed predictors."""
        free = self.objective.domain.free
        quadratic = self.quadratic.on(self.objective.domain)
        units = (self.gains * self.objective.scale.slopes(self.theta)[0])[free]
        return quadratic.gradient_covariance(self.theta, self.noise, 0) * np.outer(units, units)

    @cached_property
    def _inside(self) -> Array:
        lower, upper, _ = self.objective.domain
        return (self.theta > lower) & (self.theta < upper)

    @cached_property
    def efficient_scores(self) -> Array:
        """The combination of the tuned groups' slopes that tests each of them, at the estimate."""
        units, free = np.eye(len(self.theta)), self.objective.domain.free
        hessian = self.objective.curvature(self.theta)
        found = [_efficient(hessian, units[g], units[self._inside & (units[g] == 0)]) for g in free]
        return np.array(found)[:, free]

    def _critical_value(self, group: int, alpha: float) -> float:
        """Return the critical value of a group's test. New rows can only raise it."""
        fixed, free = self.noise.critical_value(alpha), self.objective.domain.free
        if self.score_variance is None or group not in free:
            return fixed
        widening = self.score_variance.widening(
            self.efficient_scores[free.index(group)], self.fixed_meat
        )
        return max(fixed, widening * self.score_variance.critical_value(free.index(group), alpha))

    @cached_property
    def cov(self) -> Array:
        """The sandwich (groups, groups) of log(lambda), NaN for a group that has none."""
        held = np.flatnonzero(~self._inside).tolist()
        slope = self.objective.scale.slopes(self.theta)[0]
        cov = np.full((len(self.theta),) * 2, np.nan)
        exact, quadratic = (x.within(held, self.theta) for x in (self.objective, self.quadratic))
        if free := exact.domain.free:
            if self.score_variance is None:
                meat = quadratic.gradient_covariance(self.theta, self.noise, 0)
                meat *= np.outer(self.gains[free], self.gains[free])
            else:
                among = self._inside[self.objective.domain.free]
                meat = self.score_variance.meat[np.ix_(among, among)] / np.outer(
                    slope[free], slope[free]
                )
            found = joint_covariance(exact.hessian(self.theta), meat)
            cov[np.ix_(free, free)] = np.nan if found is None else found
        return cov / np.outer(slope, slope)

    @cached_property
    def _least(self) -> float:
        return self.objective.score(self.theta)[0]

    @cached_property
    def _is_near_zero_noise(self) -> bool:
        pilot = self.noise.pilot
        own = np.inf if pilot.from_least_squares else self.quadratic.noise_variance(self.theta)
        return own < pilot.variance / 2

    def _efficient_z(self, theta: Array, tested: Array, retuned: Array) -> float:
        """Standardise the slope along `tested`, given the directions (k, groups) just retuned."""
        gain = self.gains[tested != 0].mean()
        if len(retuned):
            tested = _efficient(self.objective.curvature(theta), tested, retuned)
        value, gradient = self.objective.score(theta)
        if not np.isfinite(value):
            return np.nan
        form, noise = self.quadratic.form(theta, tested), self.noise
        if not np.isfinite(form[0]).all():  # the working problem's criterion is infeasible here
            return np.nan
        if not (noise.pilot.from_least_squares or noise.is_robust):
            # Without residuals, a larger penalty is itself a hypothesis of more noise.
            variance = max(noise.pilot.variance, self.quadratic.noise_variance(theta))
            noise = NoiseModel.spherical(noise.spectrum, noise.pilot._replace(variance=variance))
        return standardize_matrix(noise, *form, float(tested @ gradient)) / gain

    def _profile(self, group: int, position: float, start: Array) -> tuple[Array, float]:
        """Return the best tuning that has this group at this position, and the test there."""
        units, scale, tolerance = np.eye(len(start)), self.objective.scale, _TOLERANCE
        starts = [np.where(units[group], position, start)]
        others = self.objective.within([group], starts[0])
        if not self.objective.spectrum.df_least_squares:
            # Near interpolation only the penalties' ratios matter, however small they all are.
            ratio = scale.penalties(starts[0])[group] / scale.penalties(start)[group]
            starts.append(np.clip(scale.theta(ratio * scale.penalties(start)), *others.domain[:2]))
            starts.sort(key=lambda theta: np.nan_to_num(others.score(theta)[0], nan=np.inf))
            tolerance *= min(scale.penalties(starts[0]).min() / scale.low, 1.0)
        theta = others.descend(starts[0], tolerance)[0]
        inside = (theta > others.domain.lower) & (theta < others.domain.upper)
        return theta, self._efficient_z(theta, units[group], units[inside])

    def _end(self, group: int, side: int, critical: float) -> Array:
        """Walk from the estimate until the test rejects. Return the whole tuning there."""
        limit = self.objective.domain[side > 0][group]
        tried = {self.theta[group]: (self.theta, 0.0)} if self._inside[group] else {}

        def margin(position: float) -> float:
            if position not in tried:
                nearest = min(tried, key=lambda known: abs(known - position), default=None)
                start = self.theta if nearest is None else tried[nearest][0]
                tried[position] = self._profile(group, position, start)
            theta, z = tried[position]
            z = np.nan_to_num(side * z, nan=1e30, posinf=1e30, neginf=-1e30)
            if side > 0 and self._is_near_zero_noise:  # the score's variance is then too small
                z = np.fmin(z, np.sqrt(max(self.objective.excess(theta, self._least), 0.0)))
            return float(np.arcsinh((z - critical) / 10))  # linear, but tame at a huge z

        error = np.sqrt(self.cov[group, group]) * self.objective.scale.slopes(self.theta)[0][group]
        inside = here = self.theta[group]
        step, outside = np.fmin(_OVERSHOOT * critical * error, _FIRST_STEP), None
        while here != limit:
            here = here + side * step if step < abs(limit - here) else limit
            step = min(1.5 * step, _LONGEST_STEP)
            if margin(here) <= 0:
                inside, outside = here, None
                continue
            outside = here if outside is None else outside
            # Without residuals the test can reject near zero noise, and accept again further out.
            is_last = self.noise.pilot.from_least_squares or side < 0
            if is_last or not self.objective.excess(tried[here][0], self._least) < _HOPELESS:
                break
        if outside is None or not margin(inside) < 0:
            return self.theta if inside == self.theta[group] else tried[inside][0]
        bracket = np.array([[inside], [outside]])
        margins = np.vectorize(margin, otypes=[float])
        end = find_roots(margins, tuple(bracket), tuple(margins(bracket)), _END_TOLERANCE)[0]
        known = sorted(tried)
        return np.array(
            [np.interp(end, known, x) for x in zip(*(tried[k][0] for k in known), strict=True)]
        )

    def by_score(self, alpha: float) -> Array:
        """Return the tuning (groups, 2, groups) at each end of each group's interval."""
        if alpha not in self._ends:
            ends = [
                [self._end(group, side, self._critical_value(group, alpha)) for side in (-1, 1)]
                for group in tracker("intervals")(range(len(self.theta)))
            ]
            self._ends[alpha] = np.array(ends)
        return self._ends[alpha]

    def by_wald(self, alpha: float) -> Array:
        scale, (lower, upper, _) = self.objective.scale, self.objective.domain
        critical = np.full(len(self.theta), self.noise.critical_value(alpha))
        if self.score_variance is not None:
            for position, group in enumerate(self.objective.domain.free):
                critical[group] = self.score_variance.critical_value(position, alpha)
        reach = np.diag(critical * np.sqrt(np.nan_to_num(self.cov.diagonal())))
        with np.errstate(over="ignore"):
            ends = scale.penalties(self.theta) * np.exp(np.stack([-reach, reach], axis=1))
        return np.clip(scale.theta(ends), lower, upper)

    def edf_intervals(self, ends: Array) -> Array:
        """Return intervals (groups + 1, 2) for each group's EDF, and last for their sum.

        Each penalty alone is moved to the ends of its interval, and the changes in an EDF are
        combined as errors are, with the sandwich's correlations.
        """

        def edf(theta: Array) -> Array:
            each = self.objective.edf(theta)
            return np.append(each, each.sum())

        count, estimate = len(ends), edf(self.theta)
        alone = np.where(np.eye(count)[:, None], ends, self.theta)
        changes, retuned = (np.apply_along_axis(edf, -1, x) - estimate for x in (alone, ends))
        errors = np.sqrt(self.cov.diagonal())
        correlation = np.nan_to_num(self.cov / np.outer(errors, errors))
        np.fill_diagonal(correlation, 1.0)
        found = []
        for side in (-1, 1):
            signed = np.maximum(side * changes, 0).max(axis=1) * (
                2 * (side * changes).argmax(1) - 1
            )
            reach = np.sqrt(np.maximum(np.sum(signed * (correlation @ signed), axis=0), 0.0))
            found.append(estimate + side * np.maximum(reach, (side * retuned).max(axis=(0, 1))))
        if count > 1:  # the groups' small biases, all downward, add up in the total
            found[1][-1] = max(found[1][-1], estimate[-1] + (found[1][-1] - found[0][-1]) / 2)
        # A group that may have no effect errs on one side only, so its EDF is taken off whole.
        if (absent := ends[:, 1].diagonal() >= self.objective.scale.ends[1]).any():
            others = np.sum(changes[~absent, :, -1].min(axis=1, initial=0.0) ** 2) ** 0.5
            found[0][-1] = min(found[0][-1], estimate[-1] + changes[absent, 1, -1].sum() - others)
        rank = self.objective.spectrum.rank
        most = np.append(np.bincount(self.objective.factor.group), rank)
        return np.clip(np.column_stack(found), 0.0, most[:, None])

    def equality_z(self, pair: Sequence[int]) -> tuple[float, float]:
        """Test that two groups' best penalties are equal, by the score at the best shared one.

        Return the statistic and its DF.
        """
        (first, second), objective = pair, self.objective
        if self.theta[first] == self.theta[second]:  # both are at the same end
            return 0.0, self.noise.df
        each = np.arange(len(self.theta))
        kept, merged = np.unique(np.where(each == second, first, each), return_inverse=True)
        parts = objective.factor.parts
        joined = [np.vstack([parts[g] for g in each[merged == k]]) for k in range(len(kept))]
        factor = replace(objective.factor, parts=joined)
        domain = Domain(*(part[kept] for part in objective.domain))
        shared = replace(objective, factor=factor, domain=domain)
        starts = np.tile(self.theta, (2, 1))
        starts[1, first] = self.theta[second]
        theta = min((shared.descend(start[kept]) for start in starts), key=lambda x: x[1])[0]
        units, inside = np.eye(len(merged)), (theta > domain.lower) & (theta < domain.upper)
        retuned = (merged == np.flatnonzero(inside)[:, None]).astype(float)
        tested = units[first] - units[second]
        z = -self._efficient_z(theta[merged], tested, retuned)
        if self.score_variance is None:
            return z, self.noise.df
        free = objective.domain.free
        tested = _efficient(objective.curvature(theta[merged]), tested, retuned)[free]
        df = min(self.noise.df, *(self.score_variance.df[free.index(group)] for group in pair))
        return z / max(self.score_variance.widening(tested, self.fixed_meat), 1.0), df
