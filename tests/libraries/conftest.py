"""These tests need the `libraries` extra, and run by `python run.py recipes`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from tests.helpers import seeded


@pytest.fixture(autouse=True)
def repeatable():
    with seeded(pm, "sample", cores=1, chains=2):
        yield


@pytest.fixture
def data(rng):
    table = pd.DataFrame({"x": rng.normal(3, 1, 60), "group": np.arange(60) % 6})
    return table.assign(y=table.x + rng.normal(size=6)[table.group] + rng.normal(size=60))
