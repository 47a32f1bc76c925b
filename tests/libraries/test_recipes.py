"""Run each recipe of docs/libraries.md as written, and judge it by the full trace."""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_stein
from benchmarks.quality.yardstick import Quantities
from tests.helpers import (
    Mixture,
    caught,
    code_blocks,
    edited,
    evaluated,
    flat,
    group,
    naive_errors,
    said,
    scalar_errors,
    seeded,
)

ONE_REPLICATE = 0.65  # the worst of the benchmark's independent outcomes


def run(heading, **names):
    (recipe,) = code_blocks("docs/libraries.md", heading)
    names |= {"np": np, "pm": pm, "pymc_stein": pymc_stein}
    exec(recipe, names)
    return names


def assert_stands_for(kept, full):
    """A hundred independent draws would be off by 0.1 sd in each mean, and 7% in each sd."""
    assert kept.shape == (100, full.shape[1])
    assert np.sqrt(scalar_errors(kept, full)[:2]).max() < 0.075
    assert scalar_errors(kept, full)[2] < naive_errors(full, 100, full)[2]


def assert_noisy_copy_of(outcomes, expected, sigma):
    """Each simulated outcome must come from the kept draw in its own row."""
    assert np.std((np.reshape(outcomes, expected.shape) - expected) / sigma) == pytest.approx(
        1, abs=0.04
    )


def assert_keeps_the_gain(results, reference, most=0.2):
    """Against posterior predictive draws from the full trace, as (draw, outcome) arrays."""
    reference = np.concatenate(reference).astype(float)
    known = Quantities(reference)
    baseline = known.naive_errors(reference, 100, np.random.default_rng(0))
    ratios = np.mean([known.errors(x.astype(float)) for x in results], axis=0) / baseline
    print("mean, sd and cdf over those of evenly spaced draws:", ratios.round(2))
    assert ratios.max() < most


def test_bambi(data):
    new_rows = data.assign(x=data.x[::-1].to_numpy() + 0.5)
    names = run("Bambi", data=data, new_rows=new_rows)
    model, thinned, predictions = names["model"], names["thinned"], names["predictions"]
    full = model.predict(names["idata"], data=new_rows, inplace=False)
    assert_stands_for(flat(predictions, "mu"), flat(full, "mu"))
    outcomes = group(predictions, "posterior_predictive").y.values
    assert_noisy_copy_of(outcomes, flat(predictions, "mu"), flat(thinned, "sigma"))
    assert abs(outcomes.mean(axis=(0, 1)) - flat(predictions, "mu").mean(axis=0)).max() < 0.04

    # Bambi's predict leaves its mean for the new rows in the trace, which is not the model's.
    expected = flat(model.predict(thinned, inplace=False), "mu")
    model.predict(thinned, data=data.assign(x=data.x + 5))
    result = pymc_stein.sample_posterior_predictive(thinned, model, random_seed=1)
    outcomes = group(result, "posterior_predictive").y.values
    assert_noisy_copy_of(outcomes, expected, flat(thinned, "sigma"))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_bambi_keeps_the_gain(data, rng, family):
    import bambi

    line = data.y.to_numpy() / 2
    y = {"poisson": rng.poisson(np.exp(line / 2)), "bernoulli": (line > np.median(line)) * 1}
    model = bambi.Model("y ~ x + (1 | group)", data.assign(y=y.get(family, line)), family=family)
    idata = model.fit()
    thinned = pm.stein_thin(idata, model, draws=100)
    options = {"data": data.assign(x=rng.normal(3, 0.4, 60)), "kind": "response", "inplace": False}

    def predict(trace, seed):
        result = model.predict(trace, random_seed=seed, **options)
        return np.concatenate(group(result, "posterior_predictive").y.values)

    with pymc_stein.balanced_noise():
        results = [predict(thinned, seed) for seed in range(3)]
        np.testing.assert_array_equal(predict(thinned, 0), results[0])
        replicated = [predict(pymc_stein.repeat_chains(thinned, 4), seed) for seed in range(3)]
    assert bambi.families.family.pm is pm
    reference = [predict(idata, seed) for seed in range(8)]
    assert_keeps_the_gain(results, reference, most=ONE_REPLICATE)
    assert_keeps_the_gain(replicated, reference)


def test_pymc_marketing(rng):
    spend = pd.DataFrame(rng.gamma(1, 0.5, (90, 2)), columns=["tv", "radio"])
    sales = pd.Series(rng.normal(2 + np.tanh(spend) @ [1, 0.5], 0.1), name="y")[:60]
    spend["week"] = pd.date_range("2024-01-01", periods=90, freq="W-MON")
    spend, new_weeks = spend[:60], spend[60:]
    names = run("pymc-marketing", spend=spend, sales=sales, new_weeks=new_weeks)
    mmm, name = names["mmm"], "channel_contribution"
    assert_stands_for(flat(mmm.idata, name), flat(names["idata"], name))
    # The gradient is that of a frozen copy, whose variables come in another order.
    frozen, unfrozen = (evaluated(names["idata"], given) for given in (mmm, mmm.model))
    np.testing.assert_allclose(frozen.logp, unfrozen.logp)
    np.testing.assert_allclose(np.sort(frozen.scores), np.sort(unfrozen.scores), atol=1e-6)
    own = pymc_stein.sample_posterior_predictive(mmm.idata, mmm)
    assert group(own, "posterior_predictive").y.shape == (1, 100, 60)
    mmm.idata = pymc_stein.repeat_chains(mmm.idata, 4)
    with pymc_stein.balanced_noise():
        replicated = mmm.sample_posterior_predictive(new_weeks, extend_idata=False, random_seed=1)
    mmm.idata = names["idata"]
    full = [
        mmm.sample_posterior_predictive(new_weeks, extend_idata=False, random_seed=seed)
        for seed in range(5)
    ]
    results = [names["predictions"], replicated, *full]
    kept, replicated, *full = (x["y"].transpose("sample", ...).values for x in results)
    assert_keeps_the_gain([kept], full, most=ONE_REPLICATE)
    assert_keeps_the_gain([replicated], full)
    # Predicting has replaced the model's observations, so thinning again needs the stored ones.
    with caught():
        again = pm.stein_thin(edited(names["idata"]), mmm, draws=100)
    assert_stands_for(flat(again, name), flat(names["idata"], name))


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="CausalPy needs PyMC 5")
def test_causalpy(rng):
    import causalpy

    data = pd.DataFrame({"t": np.arange(100) / 100})
    data["y"] = rng.normal(1 + data.t + 0.5 * (data.index >= 70), 0.3)
    ours = run("CausalPy", data=data)["result"]
    regression = causalpy.pymc_models.LinearRegression(sample_kwargs={"random_seed": 1})
    theirs = causalpy.InterruptedTimeSeries(data, 70, formula="y ~ 1 + t", model=regression)
    assert ours.post_impact.equals(theirs.post_impact)

    def error_of_mean(result):
        outcomes = result.idata.posterior_predictive["y_hat"]
        return ((outcomes - result.idata.posterior["mu"]).mean(["chain", "draw"]) ** 2).mean()

    assert error_of_mean(ours) < 0.1 * error_of_mean(theirs)
    on_all_draws = ours.effect_summary().table
    ours.model.idata = pm.stein_thin(ours.idata, ours.model, draws=100)
    assert ours.effect_summary().table.equals(on_all_draws)


def test_pymc_bart(data):
    with pytest.warns(pymc_stein.SteinWarning, match="only a placeholder"):
        names = run("pymc-bart", data=data)
    idata, thinned = names["idata"], names["thinned"]
    assert_stands_for(flat(thinned, "mu"), flat(idata, "mu"))
    outcomes = group(names["predictions"], "posterior_predictive").y.values
    assert_noisy_copy_of(outcomes, flat(thinned, "mu"), flat(thinned, "sigma"))


def test_bart_is_not_corrected(data):
    import pymc_bart

    with pm.Model():
        mu = pymc_bart.BART("mu", data[["x"]], data.y, m=10)
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=data.y)
        idata = pm.sample(300, tune=300)
        with pytest.warns(pymc_stein.SteinWarning, match="as they are.*'mu' is only a placeholder"):
            thinned = pm.stein_thin(idata, draws=100)
    assert abs(pymc_stein.summary(thinned, idata, "sigma")["shift"].item()) < 0.05


def test_pymc_extras(data):
    import pymc_extras

    with seeded(pymc_extras, "fit_laplace"), caught():
        names = run("pymc-extras", data=data)
    # The reference is the exact posterior, which Laplace's is not: integrate over sigma.
    design = np.column_stack([np.ones(60), data.x])
    sigmas, prior = np.linspace(0.5, 3, 500), np.diag([25.0, 1])
    covariances = design @ prior @ design.T + sigmas[:, None, None] ** 2 * np.eye(60)
    solved = np.linalg.solve(covariances, data.y.to_numpy())
    weights = np.exp(-(np.linalg.slogdet(covariances)[1] + solved @ data.y + sigmas**2) / 2)
    weights /= weights.sum()
    thinned = names["thinned"]
    line = weights @ solved @ design @ prior @ design.T
    assert np.abs((flat(thinned, "mu").mean(0) - line) / flat(thinned, "mu").std(0)).max() < 0.05
    errors = [abs(flat(x, "sigma").mean() - weights @ sigmas) for x in (thinned, names["idata"])]
    assert errors[0] < errors[1] / 2
    outcomes = group(names["predictions"], "posterior_predictive").y.values
    assert_noisy_copy_of(outcomes, flat(thinned, "mu"), flat(thinned, "sigma"))


def test_a_state_space_forecast(rng):
    weeks = pd.date_range("2024-01-01", periods=30, freq="W-MON")
    series = pd.DataFrame({"y": rng.normal(0, 0.5, 30).cumsum() + rng.normal(0, 0.3, 30)}, weeks)
    names = run("A state-space forecast", series=series)
    repeated = edited(
        names["idata"],
        posterior=group(names["idata"]).isel(chain=[0, 1] * 4).assign_coords(chain=range(8)),
    )
    full = names["state_space"].forecast(repeated, start=weeks[-1], periods=24, random_seed=1)
    four_times = pymc_stein.repeat_chains(names["thinned"], 4)
    with pymc_stein.balanced_noise():
        ours = names["state_space"].forecast(four_times, start=weeks[-1], periods=24, random_seed=1)
    for name in ("forecast_latent", "forecast_observed"):
        assert names["forecast"][name].shape[:2] == (1, 100)
        kept, reference = (np.concatenate(x[name].values)[..., 0] for x in (ours, full))
        assert_keeps_the_gain([kept], [reference], most=0.45)


def test_numpyro(data):
    names = run("NumPyro", data=data)
    assert_stands_for(np.array(names["predictions"]["mu"]), flat(names["idata"], "mu"))


def test_emcee_with_a_stuck_walker(rng):
    mixture = Mixture(offset=15, left=1e-11, dimension=3)
    start = mixture.draw(rng, 32, (np.arange(32) >= 3).astype(int))
    functions = {
        "log_density": lambda x: mixture.at(x)["logp"],
        "gradient": lambda x: mixture.at(x)["scores"],
    }
    np.random.seed(0)  # noqa: NPY002  (emcee copies the global state)
    with caught() as messages:
        names = run("emcee", start=start, **functions)
    assert (names["points"][:, 0] < 0).mean() > 0.02
    assert said(messages, "2 separate modes and were reweighted")
    np.testing.assert_allclose(names["kept"].mean(axis=0), [15, 0, 0], atol=0.03)
    np.testing.assert_allclose(names["kept"].std(axis=0), 1, atol=0.04)


def test_dynesty(rng):
    functions = {"log_likelihood": lambda x: -x @ x / 2, "prior_transform": lambda u: 20 * u - 10}
    kept = run("dynesty", dimension=3, rng=rng, **functions)["kept"]
    ratios = scalar_errors(kept, rng.normal(size=(100_000, 3))) / [1 / 100, 1 / 200, 1 / 600]
    assert ratios.max() < 0.3
