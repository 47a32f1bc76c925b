"""Replicates are chains, which meet their parameters only through `repeat_chains`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_stein import repeat_chains, sample_posterior_predictive
from tests.helpers import edited, flat, group
from tests.predictive.test_graphs import TRACE, simulate

pytestmark = pytest.mark.usefixtures("without_c")


@pytest.fixture
def few(idata):
    return edited(idata.isel(draw=slice(5), missing_dims="ignore"), posterior_predictive=None)


@pytest.mark.parametrize("name", ["posterior_predictive", "predictions"])
def test_replicates_are_chains_that_xarray_cannot_drop(thinned, schools, name):
    options = {"replicates": 5, "predictions": name == "predictions"}
    result = sample_posterior_predictive(thinned, schools, ["theta", "y"], **options)
    outcomes = group(result, name)
    assert outcomes.chain.values.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(outcomes.theta, np.tile(flat(thinned, "theta"), (5, 1, 1)))
    assert len(np.unique(outcomes.y)) == 5 * 60 * 8
    with pytest.raises(ValueError, match="chain"):
        outcomes.y * group(thinned).tau
    assert (outcomes.y * group(repeat_chains(thinned, 5)).tau).shape == (5, 60, 8)
    assert az.extract(result, group=name).sizes["sample"] == 300
    assert len(az.summary(result, group=name, var_names="y", kind="stats")) == 8


def test_every_group_with_the_chains_is_repeated(few, schools):
    sample_posterior_predictive(
        few, schools, ["theta", "y"], replicates=4, extend_inferencedata=True
    )
    matched = repeat_chains(few, 4)
    outcomes = group(matched, "posterior_predictive")
    assert (outcomes.y * group(matched).tau).shape == (12, 5, 8)
    np.testing.assert_allclose(outcomes.theta, group(matched).theta)
    assert group(matched, "log_likelihood").sizes["chain"] == 12
    assert group(matched, "prior").sizes["chain"] == 1
    assert group(few).sizes["chain"] == 3


@pytest.mark.parametrize("labels", [[0, 1, 2], [7, 2, 5], list("cab")])
@pytest.mark.parametrize("replicates", [1, 2])
def test_rows_match_for_any_labels_and_for_one_group(few, schools, labels, replicates):
    trace = edited(few, lambda x: x.assign_coords(chain=labels) if x.sizes.get("chain") == 3 else x)
    result = sample_posterior_predictive(trace, schools, ["theta"], replicates=replicates)
    theta = group(result, "posterior_predictive").theta
    for parameters in [
        repeat_chains(trace, replicates).posterior,
        repeat_chains(trace.posterior, replicates),
        repeat_chains(group(trace), replicates),
    ]:
        gap = theta - parameters["theta"]
        assert gap.shape == (3 * replicates, 5, 8)
        assert abs(gap).max() < 1e-12


def test_repeated_chains_get_the_noise_of_replicates():
    with pm.Model():
        pm.Gamma("y", pm.HalfFlat("tau"), 1, shape=7)
        repeated = simulate("y", trace=repeat_chains(TRACE, 4))
        np.testing.assert_array_equal(repeated["y"], simulate("y", replicates=4)["y"])
