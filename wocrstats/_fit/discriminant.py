"""PLS-DA: one set of PLS components for all the classes, and a linear discriminant on them.

The method is Boulesteix's (2004, Stat. Appl. Genet. Mol. Biol. 3, 33).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._data.blocks import Block
from .._decompose.basis import Basis
from .._decompose.svd import decompose
from .._numeric import TINY, Array
from .._progress import tracker
from .._sample.sample import Sample
from .._tuning.folds import splits_for
from .._tuning.options import FitOptions
from .._tuning.orderings import DEFAULT_KRYLOV_LENGTH
from .._tuning.tune import user_ranges
from .._tuning.variants import VARIANTS
from ..exceptions import OptionError


class _Components(NamedTuple):
    basis: Basis
    axes: Array  # (m, k) each component's unit vector on the basis
    slopes: Array  # (m, k) the scaled slopes, on V, that give it
    lengths: Array  # (k,) of the scores, for weight vectors of length 1
    means: Array  # (classes, k) along the unit vectors
    sizes: Array  # (classes,)

    def discriminant(self, k: int) -> tuple[Array, Array]:
        """Return the classes' slopes (k, classes) and levels, on the first k unit components."""
        means, moments = self.means[:, :k], self.basis.moments
        within = (1 + 1e-9) * np.eye(k) - means.T * self.sizes @ means
        df = max(moments.nobs - int(np.count_nonzero(self.sizes)), 1)
        slopes = np.linalg.solve(within, means.T) * df * moments.sum_weights / moments.nobs
        log_priors = np.log(self.sizes / self.sizes.sum() + TINY)
        return slopes, log_priors - np.sum(means.T * slopes, axis=0) / 2


def _components(sample: Sample, block: Block, count: int, most: int) -> _Components:
    """Extract them as NIPALS does, from the cross-products with the classes' indicators."""
    members = block.y[:, None] == np.arange(count)
    spectra = decompose(block._replace(y=members * 1.0), sample.recipe.scaling)
    d, left = spectra.basis.d, spectra.gamma.T.copy()
    axes, slopes, first = np.zeros((len(d), 0)), np.zeros((len(d), 0)), 0.0
    lengths: list[float] = []
    while len(lengths) < min(most, len(d)):
        directions, sizes, _ = np.linalg.svd(d[:, None] * left, full_matrices=False)
        if sizes[0] <= 1e-10 * (first := first or sizes[0]):
            break
        weight = directions[:, 0]
        for _ in range(2):  # once more, against round-off
            weight = weight - slopes @ (d * weight @ axes)
        lengths.append(float(np.linalg.norm(d * weight)))
        slopes = np.column_stack([slopes, weight / lengths[-1]])
        axes = d[:, None] * slopes
        left -= np.outer(axes[:, -1], axes[:, -1] @ left)
    sizes = block.root_weights**2 @ members
    means = spectra.gamma @ axes / (sizes[:, None] + TINY) * (sizes[:, None] > 0)
    return _Components(spectra.basis, axes, slopes, np.array(lengths), means, sizes)


def fit_discriminant(sample: Sample, count: int, options: FitOptions) -> tuple[Array, Array]:
    """Return the coefficients (classes, 1 + p), and the map (1 + p, k) from a row to its scores.

    The sample's response holds the classes' codes. k has the least held-out Brier score.
    """
    block = sample.block("PLS-DA")
    low, high = user_ranges(VARIANTS["PLS.k"], options).get("k", (1, DEFAULT_KRYLOV_LENGTH))
    most = int(min(high, options.max_components or np.inf, len(block.y)))
    whole, k = _components(sample, block, count, most), int(low)
    if k > len(whole.lengths):
        raise OptionError(
            f"{k} components were asked for, but at most {len(whole.lengths)} exist here."
        )
    if len(tried := range(k, len(whole.lengths) + 1)) > 1:
        losses = np.zeros(len(tried))
        for train, test in tracker("cross-validation")(splits_for(block, options, stratify=True)):
            own, rows = _components(sample, block.take(train), count, tried[-1]), block.take(test)
            scores = own.basis.scores(rows.X)[:, 1:] @ own.axes
            for i, size in enumerate(np.minimum(tried, len(own.lengths))):
                slopes, levels = own.discriminant(size)
                errors = softmax(scores[:, :size] @ slopes + levels, axis=1)
                errors -= rows.y[:, None] == np.arange(count)
                losses[i] += rows.root_weights**2 @ np.sum(errors**2, axis=1)
        k = tried[int(losses.argmin())]
    to_units = whole.basis.from_scaled_slopes(whole.basis.directions @ whole.slopes[:, :k])
    slopes, levels = whole.discriminant(k)
    coefficients = (to_units @ slopes).T
    coefficients[:, 0] += levels
    return coefficients, to_units * whole.lengths[:k]
