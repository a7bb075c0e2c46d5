"""Ridge for a softmax model, on a basis's coordinates, tuned by the held-out log loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._numeric import Array, Secants
from .._progress import heartbeat, tracker
from .._sample.sample import Sample
from .._tuning.folds import splits_for
from .._tuning.options import FitOptions
from .._tuning.tune import user_ranges
from .._tuning.variants import RIDGE

_STEP = 1.2  # in log(lambda); a parabola through three such points finds the minimum closely
_REACH = 16.0  # in log(lambda) from the start; scikit-learn's default grid spans 18
_FOLD_TOLERANCE, _TOLERANCE = 1e-4, 1e-13  # of the objective's relative change
_MOST_STEPS = 2000  # of L-BFGS
_LEAST_LOG = -40.0  # a smaller probability counts for nothing, and its products would be slow
_LEAST_VARIANCE = 1e-6  # keeps the scaling finite where the classes are separated


def _log_softmax(eta: Array) -> Array:
    """Classes run along the first axis. It overwrites eta."""
    eta -= eta.max(axis=0)
    eta -= np.log(np.exp(eta).sum(axis=0))
    return eta


def _lbfgs(objective: Callable[[Array], tuple[float, Array]], x: Array, tolerance: float) -> Array:
    """Minimise a convex function (Nocedal and Wright 2006, algorithm 7.5).

    SciPy's takes twice as long here, since its own BLAS threads compete with NumPy's.
    """
    (value, slope), memory = objective(x), Secants()
    for _ in range(_MOST_STEPS):
        step = memory.step(x, slope)
        while (gain := -float(np.vdot(slope, step))) > tolerance * value:
            if (found := objective(x + step))[0] < value - 1e-4 * gain:
                break
            step /= 3
        else:
            break
        x, (value, slope) = x + step, found
    return x


@dataclass
class _Softmax:
    scores: Array  # (n, q + m)
    codes: Array  # (n,)
    weights: Array
    inverse_z: Array  # (q + m,) a coordinate's penalty at lambda = 1
    coordinates: Array  # (classes, q + m) of the latest fit, from which the next starts
    variance: float  # its mean p (1 - p)

    def solve(self, penalty: float, tolerance: float) -> Array:
        """Minimise half of the deviance plus the penalty.

        On these coordinates the Hessian is nearly diagonal, so scaling by it leaves few steps.
        """
        ridge, own = penalty * self.inverse_z, (self.codes, np.arange(len(self.codes)))
        unit, resid = (self.variance + ridge) ** -0.5, np.empty(0)

        def objective(point: Array) -> tuple[float, Array]:
            nonlocal resid
            heartbeat()
            coordinates = point * unit
            resid = coordinates.astype(self.scores.dtype) @ self.scores.T
            resid -= resid.max(axis=0)
            observed = resid[own]
            total = np.exp(np.maximum(resid, _LEAST_LOG, out=resid), out=resid).sum(axis=0)
            resid *= (self.weights / total).astype(resid.dtype)
            resid[own] -= self.weights
            value = self.weights @ (np.log(total) - observed) + np.sum(coordinates**2 @ ridge) / 2
            return value, (resid @ self.scores + coordinates * ridge) * unit

        self.coordinates = _lbfgs(objective, self.coordinates / unit, tolerance) * unit
        size = np.abs(resid)
        variance = np.mean(size * (1 - size / self.weights)) / self.weights.mean()
        self.variance = max(float(variance), _LEAST_VARIANCE)
        return self.coordinates


def fit_multinomial(sample: Sample, count: int, options: FitOptions) -> tuple[Array, float]:
    """Return the coefficients (classes, 1 + p), which sum to 0 over the classes, and lambda.

    The sample's response holds the classes' codes.
    """
    spectrum, block = sample.spectrum(), sample.block("a multinomial fit")
    scores, codes, weights = spectrum.scores(block.X), block.y.astype(int), block.root_weights**2
    inverse_z = np.append(np.zeros(spectrum.n_unshrunk), spectrum.d**-2.0)

    def model(rows: Array | slice, dtype: type = np.float32) -> _Softmax:
        start, share = np.zeros((count, len(inverse_z))), weights[rows].sum() / weights.sum()
        # The penalty is in proportion to the rows, so that one lambda means the same in a fold.
        return _Softmax(
            scores[rows].astype(dtype),
            codes[rows],
            weights[rows] / share,
            inverse_z,
            start,
            1 / count,
        )

    low, high = user_ranges(RIDGE, options).get("lambda", (0.0, np.inf))
    whole, penalty = model(slice(None), np.float64), low
    if low < high:
        folds = [
            (model(a), b[np.isin(codes[b], codes[a])]) for a, b in splits_for(block, options, True)
        ]

        def held_out(log_penalty: float) -> float:
            loss = 0.0
            for fold, test in tracker("cross-validation")(folds):
                eta = fold.solve(np.exp(log_penalty), _FOLD_TOLERANCE) @ scores[test].T
                loss -= weights[test] @ _log_softmax(eta)[codes[test], np.arange(len(test))]
            return loss

        start = float(np.log(np.clip(np.mean(spectrum.d**2) / count / 8, low, high)))
        ends = np.log(np.clip(np.exp(start + np.array([-_REACH, _REACH])), low, high))
        penalty = float(np.exp(_descend(held_out, start, ends)))
        whole.coordinates = np.mean([fold.coordinates for fold, _ in folds], axis=0)
        whole.variance = folds[0][0].variance
    coefficients = whole.solve(min(penalty, 1e200), _TOLERANCE) @ spectrum.coefficient_map.T
    return coefficients - coefficients.mean(axis=0), penalty


def _descend(loss: Callable[[float], float], start: float, ends: Array) -> float:
    """Step downhill, from warm starts, until the loss rises. Then take a parabola's minimum."""
    found = {start: loss(start)}
    for step in (-_STEP, _STEP):
        here = start
        while here == min(found, key=found.__getitem__) and here != ends[int(step > 0)]:
            here = float(np.clip(here + step, *ends))
            found[here] = loss(here)
    points, values = np.array(sorted(found.items())).T
    if (best := int(values.argmin())) in (0, len(points) - 1):
        return float(points[best])
    bend, slope, _ = np.polyfit(
        points[best - 1 : best + 2] - points[best], values[best - 1 : best + 2], 2
    )
    return float(points[best] - slope / (2 * bend) if bend > 0 else points[best])
