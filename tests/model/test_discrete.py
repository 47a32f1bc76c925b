import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_stein import SteinWarning
from pymc_stein.draws.features import MOST_COLUMNS
from tests.helpers import QUIET, dataset, evaluated, group, origins


def frequency_ratio(kept, draws, truth):
    """The squared error of the kept draws' frequencies, over evenly spaced subsets'."""

    def error(values):
        return np.sum((np.bincount(values, minlength=len(truth)) / len(values) - truth) ** 2)

    kept, draws = np.ravel(kept), np.ravel(draws)
    stride = len(draws) // len(kept)
    return error(kept) / np.mean([error(draws[start::stride]) for start in range(stride)])


def test_change_point():
    counts = np.array([4, 5, 3, 6, 4, 3, 2, 3, 1, 2, 1, 0, 1, 2, 1])
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, 14)
        rates = pm.Exponential("rates", 1, shape=2)
        pm.Poisson("y", pm.math.switch(np.arange(15) < switch, *rates), observed=counts)
        idata = pm.sample(2000, tune=300, chains=2, **QUIET)
    days, totals = np.arange(15), np.cumsum(counts) - counts
    evidence = [
        special.gammaln(1 + total) - (1 + total) * np.log(1 + length)
        for total, length in [(totals, days), (counts.sum() - totals, 15 - days)]
    ]
    truth = special.softmax(sum(evidence))
    thinned = pm.stein_thin(idata, model, draws=100)
    assert frequency_ratio(thinned.posterior["switch"], idata.posterior["switch"], truth) < 0.6
    with pytest.raises(ValueError, match="discrete 'switch'"):
        pm.stein_thin(idata, model, method="regularized")


def test_categories_are_unordered(rng):
    p, means = np.array([0.1, 0.3, 0.05, 0.35, 0.2]), np.array([0.0, 1, -1, 0.5, 2])
    with pm.Model() as model:
        k = pm.Categorical("k", pm.Data("p", p))
        pm.Normal("x", pm.Data("means", means)[k])
    k = rng.choice(5, 4000, p=p)
    x = rng.normal(means[k])
    np.testing.assert_allclose(evaluated(dataset(k=k, x=x), model).scores[:, 0], means[k] - x)
    thinned = pm.stein_thin(dataset(k=k, x=x), model, draws=100)
    assert frequency_ratio(thinned.posterior["k"], k, p) < 0.2

    order = np.array([3, 0, 4, 1, 2])
    pm.set_data({"p": p[order], "means": means[order]}, model=model)
    renumbered = pm.stein_thin(dataset(k=np.argsort(order)[k], x=x), model, draws=100)
    assert origins(renumbered) == origins(thinned)


def test_imputed_counts(rng):
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.array([3, np.nan, 5, 4, np.nan]))
    rate = rng.gamma(14, 1 / 4, 4000)
    missing = rng.poisson(rate[:, None], (4000, 2))
    thinned = pm.stein_thin(dataset(rate=rate, y_unobserved=missing), model, draws=100)
    truth = stats.nbinom(14, 0.8).pmf(np.arange(30))
    for j in range(2):
        assert frequency_ratio(group(thinned).y_unobserved[..., j], missing[:, j], truth) < 0.4


def test_only_discrete_variables(rng):
    with pm.Model() as model:
        pm.Bernoulli("b", 0.3, shape=2)
    posterior = dataset(b=rng.binomial(1, 0.3, (4000, 2)))
    with pytest.warns(SteinWarning, match="no gradient"):
        thinned = pm.stein_thin(posterior, model, draws=100)
    np.testing.assert_allclose(group(thinned).b.mean("draw"), 0.3, atol=0.02)
    assert len(set(origins(thinned))) == 100


def test_many_categories_cost_no_more_than_the_guard_allows(rng):
    with pm.Model() as model:
        pm.Normal("x")
        pm.Categorical("z", np.ones(200) / 200, shape=100)
    posterior = dataset(x=rng.normal(size=2000), z=rng.integers(200, size=(2000, 100)))
    pm.stein_thin(posterior.isel(draw=slice(50)), model, draws=5)
    tracemalloc.start()
    pm.stein_thin(posterior, model, draws=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 48 * 2000 * (101 + MOST_COLUMNS)
