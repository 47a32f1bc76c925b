"""One row's levels are independent and uniform. One scalar's are stratified across the rows."""

import numpy as np
import pytest
from scipy import stats

from pymc_stein.predictive.levels import Noise, Stream, read_seed

STREAM = Stream("y")


def table(shape, chains=1, draws=100, seed=0, coordinate=0, stream=STREAM):
    noise = Noise(read_seed(seed), chains, draws)
    return np.array(
        [noise.draw_levels(stream, row, shape, coordinate) for row in range(chains * draws)]
    )


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (1, 2), (1, 100), (4, 100), (3, 7), (50, 1)])
@pytest.mark.parametrize("coordinate", [0, 1])
def test_each_scalar_is_stratified(chains, draws, coordinate):
    levels = np.sort(table((30,), chains, draws, coordinate=coordinate), axis=0)
    rows = chains * draws
    assert abs(levels - (np.arange(rows)[:, None] + 0.5) / rows).max() <= 1 / rows


def test_the_replicates_of_a_draw_are_stratified_too():
    levels = table((30,), chains=4).reshape(4, 100, 30)
    assert np.all((levels < 0.5).sum(axis=0) == 2)


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_a_row_is_jointly_uniform_over_seeds(shape):
    rows = np.array([table(shape, 2, 3, seed)[4].ravel()[-3:] for seed in range(3000)])
    tallies, _ = np.histogramdd(rows, bins=5, range=[(0, 1)] * 3)
    assert stats.chisquare(tallies.ravel()).pvalue > 1e-3


def test_coordinates_and_streams_are_independent_within_a_row():
    rows = [table((20_000,), draws=5, coordinate=i)[2] for i in range(3)]
    rows.append(table((20_000,), draws=5, stream=Stream("z"))[2])
    tallies, _ = np.histogramdd(np.transpose(rows), bins=5, range=[(0, 1)] * 4)
    assert stats.chisquare(tallies.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("rest", [(), (1,), (7,), (2, 3)])
def test_a_longer_variable_begins_with_the_same_levels(rest):
    np.testing.assert_array_equal(table((40, *rest))[:, :9], table((9, *rest)))


def test_no_seed_is_a_new_one_each_time():
    assert read_seed(None) != read_seed(None)
