"""The model has moved on since sampling, or the trace is laid out in a doubtful way."""

import logging
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

from pymc_stein import SteinWarning, ksd, summary
from pymc_stein.traces.containers import read_groups
from tests.helpers import PYMC_NUTS, QUIET, caught, dataset, edited, group, origins

X, Y = np.array([0.3, -1.2, 0.8, 1.9, 0.1]), np.array([1.0, -2, 2, 3, 0])
CHANGES = {
    "inputs": ({"x": X + 1}, None),
    "outcomes": ({"outcomes": 0 * Y}, None),
    "scalar": ({"noise": 3.0}, None),
    "size": ({"x": np.ones(8), "outcomes": np.zeros(8)}, {"case": range(8)}),
}


@pytest.fixture(scope="module")
def fitted():
    with pm.Model(coords={"case": range(5)}) as model:
        x, outcomes = pm.Data("x", X, dims="case"), pm.Data("outcomes", Y, dims="case")
        mean = pm.Normal("a") * x + pm.Normal("own", 0, 0.5, dims="case")
        pm.Normal("y", mean, pm.Data("noise", 1.0), observed=outcomes, dims="case")
        idata = pm.sample(500, tune=300, chains=2, **PYMC_NUTS)
    return model, idata, origins(pm.stein_thin(idata, model, draws=30))


@contextmanager
def changed(model, change):
    values, coords = CHANGES[change]
    pm.set_data(values, model=model, coords=coords)
    try:
        yield
        for name, value in values.items():
            np.testing.assert_array_equal(model[name].get_value(), value)
    finally:
        pm.set_data({"x": X, "outcomes": Y, "noise": 1.0}, model=model, coords={"case": range(5)})


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("with_lp", [True, False])
def test_the_stored_data_are_used_after_set_data(fitted, caplog, change, with_lp):
    model, idata, expected = fitted
    idata = idata if with_lp else edited(idata, sample_stats=None)
    before = ksd(idata, model)
    with changed(model, change), caplog.at_level(logging.INFO, "pymc.stein_thin"):
        assert origins(pm.stein_thin(idata, model, draws=30)) == expected
        assert "copies stored in the trace are used" in caplog.text
        with pytest.warns(SteinWarning, match="data changed"):
            assert ksd(idata, model) == before


def overwritten(idata, **groups):
    """What predicting with extend_inferencedata leaves on PyMC 6."""
    data = group(idata, "constant_data")
    groups |= {"constant_data": data.assign(x=data.x * 2), "posterior_predictive": group(idata)}
    return xr.DataTree.from_dict(read_groups(edited(idata, **groups)))


def test_the_models_data_are_used_if_the_stored_ones_were_overwritten(fitted):
    model, idata, expected = fitted
    assert origins(pm.stein_thin(overwritten(idata), model, draws=30)) == expected
    with pytest.raises(ValueError, match="no log density that could tell"):
        pm.stein_thin(overwritten(idata, sample_stats=None), model)


def test_a_model_that_nothing_mends_is_refused(fitted):
    model, idata, expected = fitted
    with changed(model, "inputs"):
        for trace, message in [
            (overwritten(idata), "'x' no longer matches.*neither gives the log density"),
            (edited(idata, constant_data=None), "not the model that was sampled"),
        ]:
            with pytest.raises(ValueError, match=f"{message}.*debias=False") as error:
                pm.stein_thin(trace, model)
            assert "check_model" not in str(error.value)
            as_it_is = pm.stein_thin(trace, model, draws=30, debias=False)
            assert summary(as_it_is, idata)["shift"].abs().max() < 0.1
        with caught():
            forced = pm.stein_thin(idata, model, draws=30, check_model=False)
        assert origins(forced) != expected


def test_variables_added_for_prediction_are_ignored(rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        posterior = dataset(x=rng.normal(size=400))
        expected = origins(pm.stein_thin(posterior))
        future = pm.Normal("future", pm.Normal("level", x + 3))
        assert origins(pm.stein_thin(posterior)) == expected
        pm.Normal("y", future, observed=1.0)
    with pytest.raises(ValueError, match=r"lacks .* level, future;.*debias=False"):
        pm.stein_thin(posterior, model)


@pytest.mark.parametrize("dim", ["site", "a_dim_0"])
def test_shuffled_integer_labels_may_be_ids_or_a_reordering(rng, dim):
    with pm.Model() as model:
        pm.Normal("a", [0.0, 0.5, 1.0])
    posterior = dataset(a=rng.normal([0, 0.5, 1], size=(1000, 3))).rename(a_dim_0=dim)
    expected = origins(pm.stein_thin(posterior, model))
    ids = posterior.assign_coords({dim: [2, 0, 1]})
    reordered = posterior.assign_coords({dim: range(3)}).isel({dim: [2, 0, 1]})
    assert (
        origins(pm.stein_thin(ids, model)) == origins(pm.stein_thin(reordered, model)) == expected
    )


STEPS = {
    "HamiltonianMC": lambda x, y, k: pm.HamiltonianMC([x, y]),
    "Slice": lambda x, y, k: pm.Slice([x, y]),
    "DEMetropolisZ": lambda x, y, k: pm.DEMetropolisZ([x, y]),
    "DEMetropolis": lambda x, y, k: pm.DEMetropolis([x, y]),
    "two NUTS": lambda x, y, k: [pm.NUTS([x]), pm.NUTS([y])],
    "NUTS and Metropolis": lambda x, y, k: [pm.NUTS([x]), pm.Metropolis([y])],
    "BinaryMetropolis": lambda x, y, k: pm.BinaryMetropolis([k]),
    "BinaryGibbsMetropolis": lambda x, y, k: pm.BinaryGibbsMetropolis([k]),
    "CategoricalGibbsMetropolis": lambda x, y, k: pm.CategoricalGibbsMetropolis([k]),
}


@pytest.mark.parametrize("name", STEPS)
def test_every_step_method(name):
    with pm.Model():
        k = None
        if name.startswith(("Binary", "Categorical")):
            k = pm.Bernoulli("k", 0.5) if "Binary" in name else pm.Categorical("k", [0.5, 0.5])
        x = pm.Normal("x", 0 if k is None else k - 0.5)
        step = STEPS[name](x, pm.Normal("y", x), k)
        idata = pm.sample(600, tune=300, chains=4 if "DE" in name else 2, step=step, **QUIET)
        with caught():
            kept = group(pm.stein_thin(idata, draws=50))
    assert abs(kept.y.mean() - kept.x.mean()) < 0.05
    assert abs(kept.x.mean() - (0 if k is None else kept.k.mean() - 0.5)) < 0.05


def test_a_changed_prior_is_still_caught_under_hamiltonian_mc():
    with pm.Model():
        pm.Normal("x")
        idata = pm.sample(200, tune=200, chains=1, step=pm.HamiltonianMC(), **QUIET)
    with pm.Model() as other:
        pm.Normal("x", 1)
    with pytest.raises(ValueError, match="not the model that was sampled"):
        pm.stein_thin(idata, other)


def test_a_placeholder_density_is_not_corrected_toward(rng):
    with pm.Model() as model:
        mu = pm.CustomDist("mu", logp=lambda value: pt.zeros_like(value))
        pm.Normal("y", mu + pm.Flat("flat"), observed=0.0)
    posterior = dataset(mu=rng.normal(1, 0.3, 1000), flat=rng.normal(size=1000))
    with pytest.warns(SteinWarning, match="as they are.*density of 'mu' is only a placeholder"):
        thinned = pm.stein_thin(posterior, model)
    assert summary(thinned, posterior)["shift"].abs().max() < 0.03
    with pytest.warns(SteinWarning, match="will choose the wrong draws"):
        pm.stein_thin(posterior, model, method="stein")


def test_objects_that_hold_a_model(fitted):
    model, idata, expected = fitted

    class Estimator:
        def fit(self):
            self.model = model

    estimator, experiment = Estimator(), Estimator()
    with pytest.raises(ValueError, match="Estimator is not built"):
        pm.stein_thin(idata, estimator)
    estimator.fit()
    experiment.model = estimator
    for holder in (estimator, experiment):
        assert origins(pm.stein_thin(idata, holder, draws=30)) == expected
