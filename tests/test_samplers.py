"""Each sampler's trace, against a posterior known in closed form."""

import numpy as np
import pymc as pm
import pytest

from pymc_stein import ksd_test
from pymc_stein.graphs.compiling import PointFunction
from tests.helpers import QUIET, caught, evaluated, group, optional, read_groups, said


def assert_matches(thinned, regression):
    _, mean, covariance = regression
    kept, sd = group(thinned).b.values[0], np.sqrt(np.diag(covariance))
    # A hundred independent draws would be off by 0.1 sd and 7%.
    np.testing.assert_allclose((kept.mean(axis=0) - mean) / sd, 0, atol=0.03)
    np.testing.assert_allclose(kept.std(axis=0), sd, rtol=0.04)
    assert len(np.unique(kept, axis=0)) == 100


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro", "blackjax"])
def test_nuts(regression, sampler):
    if sampler != "pymc":
        optional(sampler)
    model = regression[0]
    idata = pm.sample(1400, tune=300, chains=1, model=model, nuts_sampler=sampler, **QUIET)
    assert_matches(pm.stein_thin(idata, model, draws=100), regression)

    with pm.Model() as other:
        b = pm.Normal("b", 0, 0.5, shape=3)
        pm.Normal("y", model["design"].get_value() @ b, observed=group(idata, "observed_data").y)
    with pytest.raises(ValueError, match="not the model that was sampled"):
        pm.stein_thin(idata, other)


def test_metropolis_repeats_are_evaluated_once(regression, monkeypatch):
    with regression[0] as model:
        idata = pm.sample(2000, tune=500, chains=2, step=pm.Metropolis(), **QUIET)
    assert_matches(pm.stein_thin(idata, model, draws=100), regression)

    counts, call = [], PointFunction.__call__
    monkeypatch.setattr(
        PointFunction, "__call__", lambda f, *a, **k: counts.append(len(a[0])) or call(f, *a, **k)
    )
    evaluated(idata, model)
    assert sum(counts) == len(np.unique(group(idata).b.values.reshape(-1, 3), axis=0)) < 3800


def test_smc(regression):
    with regression[0]:
        idata = pm.sample_smc(700, chains=2, **QUIET)
        thinned = pm.stein_thin(idata, draws=100)
    assert_matches(thinned, regression)
    assert "sample_stats" not in read_groups(thinned)


def test_advi_is_detected_and_improved(regression):
    model, mean, covariance = regression
    fit = pm.fit(
        5000,
        model=model,
        random_seed=1,
        progressbar=False,
        obj_optimizer=pm.adam(learning_rate=0.01),
    )
    idata = fit.sample(4000, random_seed=1)
    with caught() as messages:
        kept = group(pm.stein_thin(idata, model, draws=100)).b.values[0]
    assert said(messages, "large correction")
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((kept.mean(axis=0) - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(np.corrcoef(kept.T), covariance / np.outer(sd, sd), atol=0.1)
    assert ksd_test(idata, model, random_seed=0).p_value < 0.01
