"""A converged run of an exact sampler is moved only on clear evidence. Others are tested."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_stein
from pymc_stein import SteinWarning
from tests.helpers import caught, dataset, flat, group, said, write_groups

GRID = np.linspace(-8, 8, 16_001)


def signed(**variables):
    return dataset(**variables).assign_attrs(tuning_steps=1000)


def slipped(factor):
    def build():
        logp = -(pm.Flat("x", shape=2) ** 2).sum() / 2
        without_gradient = pt.round(logp * 2.0**40) / 2.0**40
        pm.Potential("normal", factor * logp + (1 - factor) * without_gradient)

    return build


def looked_up():
    """A standard normal, half of whose log density comes from a table."""
    x = pm.Normal("x", 1, 2**0.5, shape=2)
    cells = pt.round((pt.clip(x, -8, 8) + 8) * 1000).astype("int64")
    pm.Potential("table", pt.as_tensor(-(GRID**2) / 4 - GRID / 2)[cells].sum())


def normal(rng):
    return rng.normal(size=(4000, 2))


def two_modes(rng):
    return rng.normal(10.0 * (rng.random((4000, 1)) < 0.3))


# The model of x, its exact draws, and whether its gradient is wrong. Each has 30 skewed rates too.
AWKWARD = {
    "gradient a fifth too small": (slipped(0.8), normal, True),
    "gradient half too large": (slipped(1.5), normal, True),
    "lookup table": (looked_up, normal, True),
    "two modes": (lambda: pm.NormalMixture("x", [0.7, 0.3], [0, 10], 1, shape=1), two_modes, False),
    "kinks": (lambda: pm.Laplace("x", 0, 1, shape=40), lambda r: r.laplace(size=(4000, 40)), False),
    "spike": (
        lambda: pm.Gamma("x", 0.2, 1, shape=3),
        lambda r: r.gamma(0.2, size=(4000, 3)),
        False,
    ),
    "heavy tails": (
        lambda: pm.Cauchy("x", 0, 1, shape=3),
        lambda r: r.standard_cauchy((4000, 3)),
        False,
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_good_draws_stay_where_they_are(name, rng):
    build, draw, is_wrong = AWKWARD[name]
    with pm.Model() as model:
        build(), pm.Exponential("rate", 1, shape=30)
    for _ in range(4):
        x = draw(rng)
        with caught() as messages:
            thinned = pm.stein_thin(
                signed(x=x, rate=rng.exponential(size=(4000, 30))), model, draws=400
            )
        assert len(messages) == is_wrong
        assert said(messages, "the gradient in 'x' does not match the log density") == is_wrong
        # The ranks of 400 independent draws would have a mean within 0.029, two times in three.
        ranks = (x[:, None] < flat(thinned, "x")).mean(axis=0) * 2 - 1
        assert abs(ranks.mean(axis=0)).max() < 0.04
        assert abs(abs(ranks).mean(axis=0) - 0.5).max() < 0.025


def test_the_ksd_and_the_published_method_warn_of_a_wrong_gradient(rng):
    with pm.Model():
        slipped(0.8)()
        trace = dataset(x=rng.normal(size=(400, 2)))
        for call in (pymc_stein.ksd, pymc_stein.ksd_test, pymc_stein.ksd_by_chain):
            with pytest.warns(SteinWarning, match="does not match the log density"):
                call(trace)
        with pytest.warns(SteinWarning, match="does not match the log density"):
            pm.stein_thin(trace, method="stein")


def test_unsigned_chains_that_agree_keep_their_proportions_with_a_warning(rng):
    with pm.Model():
        AWKWARD["two modes"][0](), pm.Exponential("rate", 1, shape=60)
        x = two_modes(rng)
        with pytest.warns(SteinWarning, match="chains agree.*shuffled.*may be wrong"):
            thinned = pm.stein_thin(dataset(x=x, rate=rng.exponential(size=(4000, 60))), draws=400)
    assert (flat(thinned, "x") > 5).mean() == pytest.approx((x > 5).mean(), abs=0.01)


def test_a_variational_optimum_is_rejected_and_exact_draws_are_not(rng, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.stein_thin"):
        pm.Normal("effect", 0, pt.exp(pm.Normal("log_tau")), shape=8)
        # The mean-field optimum, in closed form.
        fit = dataset(
            1,
            log_tau=rng.normal(0, 17**-0.5, 4000),
            effect=rng.normal(0, np.exp(-1 / 17), (4000, 8)),
        )
        with pytest.warns(SteinWarning, match="do not follow the posterior.*log_tau"):
            thinned = pm.stein_thin(fit, draws=100)
        assert "equivalent to" not in caplog.text
        assert np.isnan(group(thinned, "stein_diagnostics").attrs["equivalent_draws"])
        assert np.isnan(pymc_stein.summary(thinned, fit).attrs["equivalent_draws"])
        for log_tau in rng.normal(size=(10, 2000)):
            effect = rng.normal(0, np.exp(log_tau)[:, None], (2000, 8))
            with caught() as messages:
                pm.stein_thin(dataset(1, log_tau=log_tau, effect=effect), draws=100)
            assert not said(messages, "do not follow")


def test_a_normal_fit_to_a_skewed_posterior_is_rejected(rng):
    """ADVI's optimum for the log of a gamma of shape a has the variance 1 / a: here 3.3, for 12."""
    with pm.Model():
        pm.Gamma("x", 0.3, 1, shape=30)
        fit = dataset(1, x=rng.lognormal(np.log(0.3) - 1 / 0.6, 0.3**-0.5, (2000, 30)))
        with caught() as messages:
            pm.stein_thin(fit, draws=100)
    assert said(messages, "do not follow the posterior")


def test_a_log_density_of_zero_throughout_is_no_record(rng):
    posterior = signed(x=rng.normal(size=(2000, 2)))
    groups = {"posterior": posterior, "sample_stats": dataset(lp=np.zeros(2000))}
    with pm.Model():
        pm.Normal("x", shape=2)
        thinned = pm.stein_thin(write_groups(groups, like=posterior))
    assert group(thinned, "stein_diagnostics").attrs["witness"] == "converged run"


@pytest.mark.parametrize(
    "function",
    [pt.log1p, pt.log, lambda x: pt.diff(x) / x.std()],
    ids=["log1p", "log", "differences"],
)
def test_stored_observations_stand_in_for_computed_ones(rng, function):
    income = rng.lognormal(2, 0.5, 30)
    y = function(pt.as_tensor(income)).eval()
    level = rng.normal(y.mean(), len(y) ** -0.5, 2000)
    groups = {
        "posterior": dataset(level=level),
        "sample_stats": dataset(lp=-len(y) * (level - y.mean()) ** 2 / 2),
        "observed_data": xr.Dataset({"y": ("case", y)}),
    }
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level"), observed=function(pm.Data("income", income)))
        pm.set_data({"income": np.ones(8)})
        thinned = pm.stein_thin(write_groups(groups, like=groups["posterior"]), draws=100)
    assert group(thinned, "stein_diagnostics").attrs["witness"] == "log density"
    assert flat(thinned, "level").mean() == pytest.approx(y.mean(), abs=0.02 * len(y) ** -0.5)
    assert model.rvs_to_values[model["y"]].owner is not None
    assert len(model["income"].get_value()) == 8
