"""The quantiles that are computed here rather than by SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_stein.predictive import quantiles


@pytest.fixture
def levels(rng):
    tails = 10 ** rng.uniform(-9, -2, 300)
    return np.r_[rng.random(3000), tails, 1 - tails]


def at(levels, name, first=0, second=0):
    return getattr(quantiles, name)(levels, np.array([first], float), np.array([second], float))


COUNTS = [
    *(("poisson", stats.poisson, [x]) for x in (0, 1e-6, 0.3, 11, 150, 700, 3e4, 1e6)),
    *(
        ("binomial", stats.binom, x)
        for x in ([0, 0.3], [1, 1], [50, 0], [50, 1], [50, 0.999], [1e4, 0.3], [1e6, 1 - 1e-6])
    ),
    *(
        ("negative_binomial", stats.nbinom, x)
        for x in ([3, 0.5], [3, 1], [3, 1e-3], [0.5, 1e-4], [0.05, 1e-3], [1e4, 0.1])
    ),
]


@pytest.mark.parametrize(("name", "reference", "parameters"), COUNTS)
def test_counts(levels, name, reference, parameters):
    found = at(levels, name, *parameters)
    assert np.all(reference.cdf(found - 1, *parameters) < levels)
    assert np.all(levels <= reference.cdf(found, *parameters))


def test_huge_counts(levels):
    found = at(levels, "poisson", 1e15)
    np.testing.assert_allclose((found - 1e15) / 1e15**0.5, special.ndtri(levels), atol=1e-5)


def test_normal(levels):
    np.testing.assert_allclose(at(levels, "normal"), special.ndtri(levels), atol=1e-9)


@pytest.mark.parametrize("nu", [0.3, 1, 1.01, 2, 4, 30, 499, 1e6, np.inf])
def test_student(levels, nu):
    found = at(levels, "student_t", nu)
    np.testing.assert_allclose(found, stats.t.ppf(levels, nu), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 2, 8, 1e4])
def test_gamma(levels, shape):
    found = np.exp(at(levels, "log_gamma", shape))
    np.testing.assert_allclose(found, stats.gamma.ppf(levels, shape), rtol=1e-7)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (0.5, 0.5),
        (0.05, 0.1),
        (1, 1),
        (3, 7),
        (0.3, 490),
        (5, 0.05),
        (2.9, 3),
        (240, 250),
        (1e4, 50),
    ],
)
def test_beta_at_both_ends(levels, a, b):
    log_odds = at(levels, "logit_beta", a, b)
    np.testing.assert_allclose(special.expit(log_odds), stats.beta.ppf(levels, a, b), rtol=1e-5)
    np.testing.assert_allclose(special.expit(-log_odds), stats.beta.isf(levels, b, a), rtol=1e-5)


def test_parameters_of_any_size(rng):
    levels = rng.random(20_000)
    a, b = 10 ** rng.uniform(-1, 5, (2, len(levels)))
    p = special.expit(rng.normal(0, 4, len(levels)))
    log_odds = quantiles.logit_beta(levels, a, b)
    tails = (
        stats.beta.cdf(special.expit(log_odds), a, b),
        stats.beta.sf(special.expit(-log_odds), b, a),
    )
    for found in [
        np.where(log_odds < 0, *tails),
        stats.gamma.cdf(np.exp(quantiles.log_gamma(levels, a, b)), a),
        stats.t.cdf(quantiles.student_t(levels, a, b), a),
    ]:
        np.testing.assert_allclose(found, levels, atol=1e-7)
    for found, reference in [
        (quantiles.binomial(levels, a.round(), p), stats.binom(a.round(), p)),
        (quantiles.negative_binomial(levels, a, p), stats.nbinom(a, p)),
    ]:
        assert np.all(reference.cdf(found - 1) < levels + 1e-6)
        assert np.all(reference.cdf(found) > levels - 1e-6)
