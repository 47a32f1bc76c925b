import numpy as np
import pytest

from pymc_stein.numerics.statistics import radix_argsort


@pytest.mark.parametrize("count", [1, 7, 70_000])
def test_the_order_is_numpys(rng, count):
    wild = rng.normal(size=count) * 10.0 ** rng.uniform(-35, 35, count)
    ties = rng.choice([-np.inf, -1, 0, 1e-44, 1, np.inf], count)
    values = np.array([wild, ties, 1 + 1e-6 * rng.normal(size=count)], np.float32)
    np.testing.assert_array_equal(radix_argsort(values), np.argsort(values, kind="stable"))
