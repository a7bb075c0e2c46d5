"""Each row's influence on a Cox model's criterion's slope, and the robust covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._decompose.blocks import Block
from .._glm.debiased import Robust
from .._glm.loss import row_variances
from .._glm.penalties import solve_penalized
from .._inference.robust import RobustSums, robust_sums
from .._inference.tuning.influence import (
    centred_rows,
    criterion_at,
    residual_inflation,
    through_scaling,
)
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.folds import FULL_LEVERAGE
from .._tuning.groups import GroupObjective
from .._tuning.spectral import CurveObjective
from ..exceptions import NotAvailableError
from .partial_likelihood import PartialLikelihood

_STEP = 1e-2  # of a central difference in log(lambda), whose error is then about 1e-5


def partial_influence(
    objective: CurveObjective | GroupObjective,
    likelihood: PartialLikelihood,
    block: Block,
    start: Array,
    penalties: Array,
    groups: Array,
) -> Array:
    """Return the influences (n, t) on the slope by each group's log(lambda).

    The criterion's derivative by a row's log weight has a closed form, on axes where the penalty is
    the identity. It is differenced in each log(lambda). `penalties` (p,) are the columns', each row
    of `groups` (t, p) flags one group's, and `start` (n,) is a guess at the linear predictor.
    """
    spectrum, q = objective.spectrum, objective.spectrum.n_unshrunk
    scores, centred = spectrum.scores(block.X), centred_rows(spectrum.basis, block)
    is_shrunk = np.arange(scores.shape[1]) >= q

    def by_weights(penalties: Array) -> tuple[Array, Array, Array]:
        """Return the part (n,) in the rows' residuals, the rest, and their leverages."""
        spread = spectrum.directions * spectrum.d / np.sqrt(penalties)[:, None]
        point = solve_penalized(likelihood, scores, spread, start)
        (X, coordinates, P), solved = point.whitened(), point.solved
        axes, eta = np.pad(point.left, [(0, 0), (q, 0)]), solved.eta
        if objective.criterion.likelihood:
            inner, by_coordinates = P, np.zeros(len(P))
            by_penalty = (axes @ coordinates) ** 2 + row_variances(axes, P - np.eye(len(P)))
        else:
            price = criterion_at(objective, np.array(solved.deviance), np.array(solved.df - q))
            inner, by_coordinates = price.by_size * P[:, q:] @ P[q:], -2 * coordinates * is_shrunk
            by_penalty = row_variances(axes, inner - price.by_size * P)
        by_eta, by_weight = likelihood.information_slopes(eta, X, inner)
        by_score = P @ (by_coordinates + by_eta @ X)
        by_penalty -= (axes @ by_score) * (axes @ coordinates)
        own = likelihood.row_deviances(eta) + likelihood.score_residuals(eta, X) @ by_score
        scaling = through_scaling(spectrum.basis, centred, by_penalty[:, None])[:, 0]
        return own, by_weight + scaling, likelihood.leverage(eta, X, P)

    found = []
    for group in groups:
        up, down = (np.array(by_weights(penalties * np.exp(x * group))) for x in (_STEP, -_STEP))
        (own, rest, _), one_minus_h = (up - down) / (2 * _STEP), 1 - (up[2] + down[2]) / 2
        found.append(own * residual_inflation(one_minus_h, one_minus_h.mean()) + rest)
    return np.transpose(found)


@dataclass(frozen=True)
class ScoreRobust(Robust):
    """The sandwich of the score residuals (Lin and Wei 1989), by row or by cluster.

    The working problem supplies only the design: the tests' sizes, and what no residual measures.
    """

    def __post_init__(self) -> None:
        if self.kind.name == "HAC" or np.iscomplexobj(np.asarray(self.groups)):
            raise NotAvailableError(
                "Cox's model has robust errors by row, or by one column of clusters. Use "
                "cov_type='HC3', 'cluster' or 'CR2'."
            )

    def _cr2(self, working: Sample, parts: Array) -> Array:
        """Divide each cluster's part by the root of the information that the others hold."""
        block, order = working.block("cov_type='CR2'"), np.argsort(np.asarray(self.groups))
        scores = (working.spectrum().scores(block.X) * block.root_weights[:, None])[order]
        ends = np.cumsum(np.bincount(np.asarray(self.groups)))[:-1]
        for part, rows in zip(parts, np.split(scores, ends), strict=True):
            _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
            others = np.where(sizes**2 < 1 - FULL_LEVERAGE, 1 - sizes**2, np.inf)
            part += (others**-0.5 - 1) * (axes @ part) @ axes
        return parts

    def sums(self, working: Sample, eta: Array) -> RobustSums:
        """As in R's coxph and statsmodels' PHReg, there is by default no small-sample factor."""
        spectrum, is_cr2 = working.spectrum(), self.kind.name == "CR2"
        scores = spectrum.scores(self.sample.block("robust errors").X)
        power = 1.0 if is_cr2 and self.groups is None else self.kind.leverage_power
        parts = self.likelihood.score_parts(eta, scores, self.groups, power)
        if is_cr2 and self.groups is not None:
            parts = self._cr2(working, parts)
        keywords = {"use_correction": self.kind.name == "HC1"} | self.keywords
        rows, tested = self.rows(working), spectrum.coefficient_map
        found = robust_sums(spectrum, rows, self.kind, keywords, tested)
        lost = (1 if found.n_groups else parts.shape[1]) * bool(keywords["use_correction"])
        factor = len(parts) / (len(parts) - lost)
        return replace(found, omega=found.omega - found.measured + factor * parts.T @ parts)

    sums_for_tests = sums
