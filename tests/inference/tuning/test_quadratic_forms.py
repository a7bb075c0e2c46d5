"""The test of a quadratic form, against its simulated null distribution."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import simulate
from wocrstats import WOCR
from wocrstats._inference.tuning.quadratic_forms import standardize
from wocrstats._tuning.noise import NoiseModel, Pilot


@pytest.mark.parametrize(("size", "mean"), [(5, 3.0), (12, 2.0)])
@pytest.mark.slow
def test_at_a_known_scale_neither_tail_takes_all_the_misses(size, mean):
    spectrum = WOCR(*simulate(100, size)).fit()._fit.spectrum
    form, rng = np.linspace(1, 3, size), np.random.default_rng(0)

    def z(gamma):
        noise = NoiseModel.spherical(replace(spectrum, gamma=gamma), Pilot(1.0, np.inf, True))
        observed = np.array([form @ (gamma**2 - mean**2 - 1)])
        return standardize(noise, np.append(form, 0)[None], observed)[0]

    found = np.array([z(gamma) for gamma in rng.normal(mean, 1, (2000, size))])
    assert 0.01 < np.mean(found < -1.96) < 0.04
    assert 0.01 < np.mean(found > 1.96) < 0.04
