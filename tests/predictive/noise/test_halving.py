import numpy as np
import pytest
from scipy import stats

from pymc_stein.predictive.noise.halving import choose, chosen
from pymc_stein.predictive.noise.levels import STRATA


@pytest.mark.parametrize("rows", [1, 2, 3, 7, 130])
@pytest.mark.parametrize("kind", ["distinct", "ties", "not finite"])
def test_every_candidate_survives_equally_often(rng, rows, kind):
    keys = rng.normal(np.arange(rows) % 7, size=(STRATA, 1, rows))
    if kind != "distinct":
        keys = np.where(keys > 1, [np.nan, np.inf][rows % 2] if kind != "ties" else 1, keys.round())
    choices = choose(np.repeat(keys, 8000, axis=1), rng)
    for row in choices.T[:7]:
        assert stats.chisquare(np.bincount(row, minlength=STRATA)).pvalue > 1e-4
        pairs = row[::2] * STRATA + row[1::2]
        assert stats.chisquare(np.bincount(pairs, minlength=STRATA**2)).pvalue > 1e-4


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("rows", [50, 300])
def test_the_chosen_split_the_pool_evenly(rng, scale, rows):
    """Each halving misplaces a count by at most half a candidate of those left."""
    keys = scale * rng.normal(rng.normal(size=rows), size=(STRATA, 200, rows))
    kept = chosen(keys, choose(keys, rng))
    for level in np.array([-2, -0.25, 1]):
        expected = (keys < scale * level).sum(axis=(0, 2)) / STRATA
        errors = np.abs((kept < scale * level).sum(axis=1) - expected)
        # Keys that agree in their leading bits are tied, and a level may fall among them.
        is_clear = (abs(keys / scale / level - 1) > 2.0**-11).all(axis=(0, 2))
        assert is_clear.sum() > 50
        assert errors[is_clear].max() < 1
