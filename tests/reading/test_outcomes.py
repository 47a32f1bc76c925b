"""Predictions that were made before thinning are matched too."""

import logging

import dask.array
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from tests.helpers import dataset, flat, group, naive_errors, origins, scalar_errors


def forecast(x, rng, weeks):
    means = np.exp(3 + 0.1 * x[:, :1] + 0.01 * x[:, 1:2] * np.arange(weeks))
    return rng.negative_binomial(10, 10 / (10 + means))


@pytest.mark.parametrize("name", ["posterior_predictive", "predictions"])
@pytest.mark.parametrize("weeks", [4, 30])
def test_they_gain_and_the_equivalent_draws_hold_for_them(rng, normal, name, weeks):
    ours, naive, claims = 0, 0, []
    for x in rng.normal(size=(4, 4000, 3)):
        cases = forecast(x, rng, weeks)
        trace = xr.DataTree.from_dict({"posterior": dataset(x=x), name: dataset(cases=cases)})
        thinned = pm.stein_thin(trace, normal, draws=100)
        assert thinned.stein_diagnostics.attrs["outcomes"] == weeks
        claims.append(thinned.stein_diagnostics.attrs["equivalent_draws"])
        ours += scalar_errors(group(thinned, name)["cases"].values[0], cases)
        naive += naive_errors(cases, 100, cases)
        assert abs(flat(thinned, "x").mean(axis=0)).max() < 0.02
    assert ours[0] < 0.2 * naive[0]
    assert np.all(np.mean(claims) * ours[:2] < 100 * naive[:2])


def test_a_bounded_part_of_a_lazy_group_is_read_and_left_out_of_the_figure(rng, caplog):
    wide = dask.array.random.default_rng(0).normal(size=(2, 250, 3000), chunks=(1, 250, 1000))
    posterior = dataset(2, x=rng.normal(size=500))
    outcomes = xr.Dataset({"y": (("chain", "draw", "case"), wide)})
    trace = xr.DataTree.from_dict({"posterior": posterior, "posterior_predictive": outcomes})
    with caplog.at_level(logging.INFO, "pymc.stein_thin"):
        thinned = pm.stein_thin(trace, draws=30)
    assert 200 < thinned.stein_diagnostics.attrs["outcomes"] <= 256
    assert "stored predictions are too many, and are left out" in caplog.text


def test_unusable_ones_change_nothing(rng):
    posterior = dataset(x=rng.normal(size=400))
    outcomes = dataset(
        missing=np.where(np.arange(400) == 7, np.nan, rng.normal(size=400)),
        constant=np.ones(400),
        word=np.array(["a", "b"] * 200),
    )
    trace = xr.DataTree.from_dict({"posterior": posterior, "predictions": outcomes})
    assert origins(pm.stein_thin(trace, draws=20)) == origins(pm.stein_thin(posterior, draws=20))
