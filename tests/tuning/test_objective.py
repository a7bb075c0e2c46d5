"""The search and the sandwich, on an objective that has nothing to do with weights."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.testing import assert_allclose

from wocrstats._inference.tuning.sandwich import sandwich
from wocrstats._tuning.objective import Domain, Grid, Objective
from wocrstats._tuning.search import minimize

CURVATURE = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
SD = np.array([0.1, 0.2, 0.3])


@dataclass
class Bowl(Objective):
    """A quadratic whose minimum is the response itself."""

    centers: np.ndarray
    domain = Domain(np.full(3, -9.0), np.full(3, 9.0), np.zeros(3, bool))

    @property
    def count(self):
        return len(self.centers)

    def take(self, which):
        return replace(self, centers=self.centers[which])

    def _values(self, theta):
        away = theta - self.centers[:, None]
        return 1 + np.einsum("bgi,ij,bgj->bg", away, CURVATURE, away)

    def grid(self, coarseness=1.0, cells=None):
        return Grid(np.outer(np.linspace(-5, 5, 9), np.ones(3)), np.zeros(9, int))

    def redrawn(self, noise, count, seed):
        return Bowl(self.centers + SD * np.random.default_rng(seed).normal(size=(count, 3)))


def test_three_parameters_are_searched_and_get_a_joint_sandwich():
    bowl = Bowl(np.array([[1.5, -2.0, 0.3]]))
    theta = minimize(bowl).theta[0]
    assert_allclose(theta, bowl.centers[0], atol=1e-6)
    assert_allclose(sandwich(bowl, theta, object(), 0), np.diag(SD**2), rtol=0.15, atol=0.005)
