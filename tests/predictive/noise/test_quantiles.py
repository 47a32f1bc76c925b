"""Levels, and the quantiles that are computed here rather than by SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_stein.predictive.noise import counts
from pymc_stein.predictive.noise.gamma_beta import log_gamma_quantiles, logit_beta_quantiles
from pymc_stein.predictive.noise.levels import STRATA, Candidates, Levels


@pytest.fixture
def uniform(rng):
    tails = 10 ** rng.uniform(-9, -2, 300)
    with np.errstate(all="ignore"):
        yield np.r_[rng.random(3000), tails, 1 - tails].reshape(1, 1, -1)


COUNTS = [
    *((counts.Poisson(), stats.poisson, [x]) for x in (0, 1e-6, 0.3, 11, 150, 700, 3e4, 1e6)),
    *(
        (counts.Binomial(), stats.binom, x)
        for x in ([0, 0.3], [1, 1], [50, 0], [50, 1], [50, 0.999], [1e4, 0.3], [1e6, 1 - 1e-6])
    ),
    *(
        (counts.NegativeBinomial(), stats.nbinom, x)
        for x in ([3, 0.5], [3, 1], [3, 1e-3], [0.5, 1e-4], [0.05, 1e-3], [1e4, 0.1])
    ),
]


@pytest.mark.parametrize(("family", "reference", "parameters"), COUNTS)
def test_counts_are_scipys_quantiles(uniform, family, reference, parameters):
    found = family.quantiles(Levels(lambda _: uniform), *map(np.float64, parameters))
    assert np.all(reference.cdf(found - 1, *parameters) < uniform)
    assert np.all(uniform <= reference.cdf(found, *parameters))


def test_candidates_share_a_walk_in_any_order(rng):
    uniform = rng.random((STRATA, 30, 20))
    means = rng.uniform(0, 100, (30, 1))
    rough = counts.Poisson().quantiles(Levels(lambda _: uniform, is_rough=True), means)
    np.testing.assert_array_equal(np.floor(rough), stats.poisson.ppf(uniform, means))
    np.testing.assert_array_equal(rough.argsort(axis=0), uniform.argsort(axis=0))


@pytest.mark.parametrize("categories", [1, 2, 7, 300])
def test_categories(rng, uniform, categories):
    p = rng.dirichlet(np.full(categories, 0.3))
    found = counts.category_quantiles(Levels(lambda _: uniform), p)
    np.testing.assert_array_equal(found, np.searchsorted(p.cumsum(), uniform))


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 2, 8, 1e4])
def test_gamma_quantiles_are_scipys(uniform, shape):
    logs = log_gamma_quantiles(Levels(lambda _: uniform), np.float64(shape))
    np.testing.assert_allclose(np.exp(logs), stats.gamma.ppf(uniform, shape), rtol=1e-7)
    rough = log_gamma_quantiles(Levels(lambda _: uniform, is_rough=True), np.float64(shape))
    np.testing.assert_allclose(stats.gamma.cdf(np.exp(rough), shape), uniform, atol=0.02)


@pytest.mark.parametrize(
    "shapes", [(0.5, 0.5), (0.05, 0.1), (1, 1), (3, 7), (0.3, 500), (5, 0.05), (2.9, 3), (1e4, 50)]
)
def test_beta_quantiles_are_scipys_at_both_ends(uniform, shapes):
    a, b = map(np.float64, shapes)
    log_odds = logit_beta_quantiles(Levels(lambda _: uniform), a, b)
    np.testing.assert_allclose(special.expit(log_odds), stats.beta.ppf(uniform, a, b), rtol=1e-5)
    np.testing.assert_allclose(special.expit(-log_odds), stats.beta.isf(uniform, b, a), rtol=1e-5)
    rough = logit_beta_quantiles(Levels(lambda _: uniform, is_rough=True), a, b)
    tails = stats.beta.cdf(special.expit(rough), a, b), stats.beta.sf(special.expit(-rough), b, a)
    np.testing.assert_allclose(np.where(rough < 0, *tails), uniform, atol=0.04)


def test_a_candidate_has_independent_uniform_coordinates(rng):
    scalars = 20_000
    candidates = Candidates((scalars, 3), rng)
    choices = rng.integers(STRATA, size=(scalars, 3))
    coordinates = np.array([candidates.kept(choices, i)[:, 1] for i in range(7)])
    for some in ([0, 1, 2], [3, 4, 5], [0, 1, 6]):
        tallies, _ = np.histogramdd(coordinates[some].T, bins=8, range=[(0, 1)] * 3)
        assert stats.chisquare(tallies.ravel()).pvalue > 1e-4
