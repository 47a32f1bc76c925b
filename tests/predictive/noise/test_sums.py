import numpy as np
import pytest
from scipy import stats

from pymc_stein.predictive.noise.halving import chosen
from pymc_stein.predictive.noise.sums import NO_KEY, SumKeys, choose_in_strips, choose_in_turn


@pytest.mark.parametrize("rows", [1, 2, 7, 100])
def test_every_candidate_is_as_likely_in_strips(rng, rows):
    first, second = rng.normal(size=(2, 8, 1, rows))
    first[:, :, 0], second[3] = 0, np.nan
    choices = choose_in_strips(*(x.repeat(4000, axis=1) for x in (first, second)), rng)
    counts = (choices[..., None] == np.arange(8)).sum(axis=0)
    assert stats.chisquare(counts, axis=1).pvalue.min() > 1e-3 / rows
    assert abs(np.corrcoef(choices[::2, 0], choices[1::2, 0])[0, 1]) < 0.08


def test_strips_balance_both_keys(rng):
    keys = rng.normal(size=(2, 8, 200, 100))
    choices = choose_in_strips(*keys, rng)
    for candidates in keys:
        kept = chosen(candidates, choices)
        below = (kept < 0).mean(axis=1) - (candidates < 0).mean(axis=(0, 2))
        assert np.mean(below**2) < 0.3 * 0.25 / 100
        assert 100 * np.mean((kept.mean(axis=1) - candidates.mean(axis=(0, 2))) ** 2) < 0.15


def test_sums_hold_what_was_chosen(rng):
    terms, lanes = rng.normal(size=(2, 8, 6, 50)), np.array([[0, 1] * 3, [2, NO_KEY] * 3])
    keys, sums = (
        SumKeys(terms, np.zeros((2, 6, 50)), np.ones((2, 6, 50)), lanes),
        np.zeros((3, 50)),
    )
    choices = choose_in_turn(keys, sums, rng)
    first, second = (chosen(own, choices) for own in terms)
    np.testing.assert_allclose(sums, [first[::2].sum(0), first[1::2].sum(0), second[::2].sum(0)])
