"""Whatever people do after sampling, a converged run is not pulled toward another model."""

import numpy as np
import pymc as pm
import pytest

from pymc_stein import ModelMismatchError, sample_posterior_predictive, summary
from tests.helpers import PYMC_NUTS, QUIET, caught, edited, group

SITES, CASES = np.array(["a", "b", "c"]), np.arange(24)
X = np.tile([-1.0, 1], 12) * np.random.default_rng(0).uniform(0.5, 1.5, 24)
DATA = {"x": X, "site": CASES % 3, "size": np.array([0.1, 0.4, 0.7])}
DATA["y"] = np.random.default_rng(1).normal(X + DATA["size"][DATA["site"]])


def build(prior_sd=1.0):
    with pm.Model(coords={"place": SITES, "case": CASES}) as model:
        x, site, y = (pm.Data(name, DATA[name], dims="case") for name in ("x", "site", "y"))
        level = pm.Normal("level", pm.Data("size", DATA["size"], dims="place"), dims="place")
        mean = level[site] + pm.Normal("slope", 0, prior_sd) * x
        pm.Normal("outcome", mean, observed=y / 1.2, dims="case")
    return model


@pytest.fixture(scope="module", params=["NUTS", "Slice", "Metropolis", "SMC"])
def fitted(request):
    """Every run has an ESS of some thousands, so that 0.1 sd is far beyond its error."""
    with build() as model:
        if request.param == "SMC":
            idata = pm.sample_smc(2000, chains=2, **QUIET)
        else:
            draws = {"Metropolis": 8000}.get(request.param, 1500)
            step = getattr(pm, request.param)()
            idata = pm.sample(draws, tune=500, chains=2, step=step, **PYMC_NUTS)
    return request.param, model, idata


def other_values(model, idata, rng):
    name = rng.choice(["x", "y", "size"])
    pm.set_data({name: model[name].get_value() * rng.uniform(0.6, 1.5)}, model)
    return idata


def other_size(model, idata, rng):
    count = rng.integers(2, 40)
    new = {"x": rng.normal(size=count), "y": np.zeros(count), "site": rng.integers(3, size=count)}
    pm.set_data(new, model, coords={"case": range(count)})
    return idata


def other_order(model, idata, rng):
    new = {"size": model["size"].get_value()[::-1], "site": 2 - model["site"].get_value()}
    pm.set_data(new, model, coords={"place": model.coords["place"][::-1]})
    return idata


def predicting(model, idata, rng):
    few = edited(idata, posterior=group(idata).isel(draw=[0]))
    result = sample_posterior_predictive(few, model, random_seed=1)
    return edited(
        idata, **{name: group(result, name) for name in ("observed_data", "constant_data")}
    )


def merging_a_prior(model, idata, rng):
    before = model["x"].get_value()
    pm.set_data({"x": 1.5 * before}, model)
    prior = pm.sample_prior_predictive(2, model, random_seed=1)
    pm.set_data({"x": before}, model)
    return edited(idata, prior=group(prior, "prior"), constant_data=group(prior, "constant_data"))


def slicing(model, idata, rng):
    return edited(idata, lambda ds: ds.isel(case=slice(18), missing_dims="ignore"))


def adding_a_variable(model, idata, rng):
    with model:
        pm.Normal(f"added {len(model.named_vars)}", model["slope"], 0.5, observed=[2.0])
    return idata


STEPS = [other_values, other_size, other_order, predicting, merging_a_prior, slicing]


@pytest.mark.grid
@pytest.mark.filterwarnings("ignore:This random_seed was used before")  # rightly, after set_data
def test_random_sequences(fitted):
    sampler, model, original = fitted
    rng, evidence = np.random.default_rng(len(sampler)), set()
    for attempt in range(14):
        pm.set_data(DATA, model, coords={"case": CASES, "place": SITES})
        own, idata, steps = model, original, list(rng.choice(STEPS, rng.integers(1, 4)))
        if attempt == 0:
            own, steps = build(), [adding_a_variable, *steps]
        for step in steps:
            idata = step(own, idata, rng)
        try:
            with caught() as messages:
                thinned = pm.stein_thin(idata, own, draws=100)
        except ModelMismatchError:
            assert sampler == "NUTS", steps
            evidence.add("refused")
            continue
        evidence.add(witness := thinned.stein_diagnostics.attrs["witness"])
        assert summary(thinned, original)["shift"].abs().max() < 0.1, steps
        assert bool(messages) == (witness == "none"), (steps, messages)
    pm.set_data(DATA, model, coords={"case": CASES, "place": SITES})
    assert evidence == (
        {"log density", "refused"} if sampler == "NUTS" else {"converged run", "none"}
    )


def test_a_changed_prior_is_noticed(fitted):
    sampler, _, idata = fitted
    if sampler == "NUTS":
        with pytest.raises(ModelMismatchError, match="not the model that was sampled"):
            pm.stein_thin(idata, build(0.7))
        return
    with caught() as messages:
        thinned = pm.stein_thin(idata, build(0.7), draws=100)
    (message,) = messages
    assert "does not seem to be the model that was sampled" in message
    assert summary(thinned, idata)["shift"].abs().max() < 0.03
