"""A small seeded version of studies/accuracy_binary.py."""

import accuracy_binary
import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss


def test_the_studys_deviance_is_twice_the_log_loss():
    y, log_odds = np.array([0, 1, 1, 0]), np.array([-2.0, 0.5, -1.0, 3.0])
    assert accuracy_binary.deviance(y, log_odds) == pytest.approx(2 * log_loss(y, expit(log_odds)))


@pytest.mark.slow
def test_the_default_keeps_up_with_logistic_regression_cv():
    data = accuracy_binary.built_in()
    tasks = {name: data[name] for name in ("anes96", "breast cancer, every ninth")}
    ratios = accuracy_binary.study(tasks, 2, workers=1)["by log loss"]
    assert ratios.max() < 1.1
