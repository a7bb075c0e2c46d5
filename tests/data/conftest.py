import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.uniform(1, 9, n),
            "x": rng.uniform(1, 5, n),
            "g": pd.Series(rng.choice(["a", "b", "c"], n), dtype=object),
            "z": rng.normal(size=n),
            "h": pd.Series(rng.choice(["u", "v"], n), dtype=object),
            "k": rng.integers(1, 5, n),
            "b": rng.random(n) < 0.5,
        }
    )
