"""The robust covariances of Cox's model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._glm.debiased import Robust
from .._inference.robust import RobustSums, robust_sums
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.folds import FULL_LEVERAGE
from ..exceptions import NotAvailableError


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
