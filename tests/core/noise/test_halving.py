import numpy as np
import pytest
from scipy import stats

from pymc_stein.core import noise


@pytest.mark.parametrize(("count", "rows"), [(2, 1), (4, 3), (8, 7), (32, 2)])
@pytest.mark.parametrize("kind", ["distinct", "ties", "not finite"])
def test_every_candidate_survives_equally_often(rng, count, rows, kind):
    keys = rng.normal(np.arange(rows), size=(count, 1, rows))
    if kind != "distinct":
        keys = np.where(keys > 1, [np.nan, np.inf][rows % 2] if kind != "ties" else 1, keys.round())
    choices = noise.choose(np.repeat(keys, 8000, axis=1), rng)
    for row in choices.T:
        assert stats.chisquare(np.bincount(row, minlength=count)).pvalue > 1e-4
        pairs = row[::2] * count + row[1::2]
        assert stats.chisquare(np.bincount(pairs, minlength=count**2)).pvalue > 1e-4


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_chosen_split_the_pool_evenly(rng, scale):
    """Each halving misplaces a count by at most half a candidate of those left."""
    keys = scale * rng.normal(rng.normal(size=50), size=(16, 200, 50))
    kept = noise.chosen(keys, noise.choose(keys, rng))
    for level in scale * np.array([-2, -0.25, 1]):
        expected = (keys < level).sum(axis=(0, 2)) / 16
        assert np.abs((kept < level).sum(axis=1) - expected).max() < 1
