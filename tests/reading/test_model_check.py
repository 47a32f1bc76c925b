"""The model has moved on since sampling, or the trace is laid out in a doubtful way."""

import logging
from contextlib import contextmanager
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

from pymc_stein import ModelMismatchError, SteinWarning, ksd, summary
from tests.helpers import PYMC_NUTS, QUIET, caught, dataset, edited, group, origins, read_groups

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
    groups |= {"constant_data": data.assign(x=data.x * 2), "posterior_predictive": 0 * group(idata)}
    return xr.DataTree.from_dict(read_groups(edited(idata, **groups)))


def test_the_models_data_are_used_if_the_stored_ones_were_overwritten(fitted):
    model, idata, expected = fitted
    assert origins(pm.stein_thin(overwritten(idata), model, draws=30)) == expected
    thinned = pm.stein_thin(overwritten(idata, sample_stats=None), model, draws=30)
    assert origins(thinned) == expected
    assert thinned.stein_diagnostics.attrs["witness"] == "converged run"


def unsigned(idata):
    """Draws with no witness, as ADVI leaves them."""
    return edited(idata, sample_stats=None, posterior=group(idata).drop_attrs())


def test_without_a_witness_the_model_must_agree_with_the_trace(fitted):
    model, idata, expected = fitted
    assert pm.stein_thin(idata, model).stein_diagnostics.attrs["witness"] == "log density"
    agreed = pm.stein_thin(unsigned(idata), model, draws=30)
    assert (origins(agreed), agreed.stein_diagnostics.attrs["witness"]) == (expected, "agreement")
    as_they_are = pm.stein_thin(idata, model, draws=30, debias=False)
    observed = group(idata, "observed_data")
    with changed(model, "inputs"), pytest.warns(SteinWarning, match="as they are.*data 'x'"):
        thinned = pm.stein_thin(unsigned(idata), model, draws=30)
    assert thinned.stein_diagnostics.attrs["witness"] == "none"
    xr.testing.assert_equal(thinned.stein_diagnostics.ksd, as_they_are.stein_diagnostics.ksd)
    for trace, cause in [
        (edited(idata, lambda ds: ds.assign_coords(case=list("abcde"))), "labels of 'case'"),
        (edited(idata, observed_data=observed.rename(y="z")), "observed variable 'y'"),
    ]:
        with pytest.warns(SteinWarning, match=f"as they are.*{cause}"):
            assert origins(pm.stein_thin(unsigned(trace), model, draws=30)) == origins(as_they_are)


def test_a_model_that_nothing_mends_is_refused(fitted):
    model, idata, expected = fitted
    with changed(model, "inputs"):
        for trace, message in [
            (overwritten(idata), "the data 'x', and neither gives the log density"),
            (edited(idata, constant_data=None), "not the model that was sampled"),
        ]:
            with pytest.raises(ModelMismatchError, match=f"{message}.*debias=False") as error:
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
            thinned = pm.stein_thin(idata, draws=50)
    assert thinned.stein_diagnostics.attrs["witness"] != "none"
    kept = group(thinned)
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
        mu = pm.CustomDist("mu", logp=pt.zeros_like, class_name="BART")
        pm.Normal("y", mu + pm.Flat("flat"), observed=0.0)
    posterior = dataset(mu=rng.normal(1, 0.3, 1000), flat=rng.normal(size=1000))
    with pytest.warns(SteinWarning, match="as they are.*density of 'mu' is only a placeholder"):
        thinned = pm.stein_thin(posterior, model)
    assert summary(thinned, posterior)["shift"].abs().max() < 0.03
    with pytest.warns(SteinWarning, match="will choose the wrong draws"):
        pm.stein_thin(posterior, model, method="stein")


def test_a_constant_density_is_not_taken_for_a_placeholder(rng):
    with pm.Model():
        mu = pm.CustomDist("mu", logp=pt.zeros_like)
        pm.MvNormal("y", mu * np.ones(2), np.eye(2), observed=np.array([[0, np.nan]]))
        x, noise = rng.normal(size=(2, 1000))
        thinned = pm.stein_thin(dataset(mu=x + 0.1, y_unobserved=(x + noise)[:, None]))
    assert thinned.stein_diagnostics.attrs["fallback"] == "none"
    assert abs(group(thinned).mu.mean()) < 0.02


def test_nuts_beside_a_step_that_leaves_no_statistics(rng):
    class Gibbs(pm.step_methods.arraystep.BlockedStep):
        def __init__(self, vars):
            self.vars = vars

        def step(self, point):
            return point | {"y": np.array(rng.normal(point["x"]))}, []

    def build(mean):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", mean))
        return model

    with build(0) as model:
        steps = [pm.NUTS([model["x"]]), Gibbs([model.rvs_to_values[model["y"]]])]
        idata = pm.sample(1000, tune=200, chains=2, step=steps, **PYMC_NUTS)
        assert pm.stein_thin(idata).stein_diagnostics.attrs["witness"] == "converged run"
    with pytest.raises(ModelMismatchError):
        pm.stein_thin(idata, build(1))


@pytest.mark.parametrize("through", ["data", "a scan", "a discrete draw"])
def test_an_index_out_of_range_never_reaches_compiled_code(rng, through):
    far, posterior = np.full(2, 10**9), dataset(effect=rng.normal(size=(200, 3)))
    with pm.Model():
        effect = pm.Normal("effect", shape=3)
        index = pm.Data("index", far)
        if through == "a discrete draw":
            index = pm.Poisson("k", 1, shape=2)
            posterior["k"] = dataset(k=np.where(np.arange(200)[:, None] == 77, far, 1)).k
        if through == "a scan":
            options = {"non_sequences": [effect, index], "n_steps": 2, "return_updates": False}
            mean = pytensor.scan(lambda t, x, i: t + x[i], outputs_info=pt.zeros(2), **options)[-1]
        else:
            mean = effect[index]
        pm.Normal("y", mean, observed=np.zeros(2))
        for call in (pm.stein_thin, ksd, partial(pm.stein_thin, check_model=False)):
            with pytest.raises(ModelMismatchError, match=r"cannot be evaluated.*out of bounds"):
                call(posterior)
        assert group(pm.stein_thin(posterior, draws=9, debias=False)).sizes["draw"] == 9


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
