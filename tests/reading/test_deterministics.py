"""What the model names is matched, and so are summaries of long vectors that nobody named."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_stein.search.terms import SHARES
from tests.helpers import dataset, flat, group, naive_errors, scalar_errors


def named(x, exp=np.exp):
    return {"gain": exp(x[..., 0] / 2) * x[..., 1], "share": 1 / (1 + exp(x[..., 2] * x[..., 3]))}


def attrs(thinned):
    return group(thinned, "stein_diagnostics").attrs


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        for name, value in named(pm.Normal("x", shape=150), pm.math.exp).items():
            pm.Deterministic(name, value)
    return model


def test_two_nonlinear_deterministics_among_many_parameters(model, rng):
    def both(x):
        return np.column_stack(list(named(x).values()))

    reference, errors = both(rng.normal(size=(200_000, 4))), np.zeros((2, 3))
    for x in rng.normal(size=(3, 4000, 150)):
        thinned = pm.stein_thin(dataset(x=x, **named(x)), model, draws=100)
        assert attrs(thinned)["deterministics"] == 2
        kept = both(flat(thinned, "x"))
        errors += scalar_errors(kept, reference), naive_errors(both(x), 100, reference)
    np.testing.assert_array_less(errors[0] / errors[1], 0.3)


def test_they_count_in_the_equivalent_draws_and_come_after_a_focus(model, rng, monkeypatch):
    x = rng.normal(size=(2000, 150))
    trace = dataset(x=x, **named(x))
    focused = pm.stein_thin(trace, model, draws=100, focus=trace.x[..., 9] * trace.x[..., 8])
    assert attrs(focused)["equivalent_draws"] > 600

    # A Deterministic that the search is blind to must lower the figure.
    monkeypatch.setattr("pymc_stein.search.anchored.SHARES", SHARES._replace(deterministics=0))
    without = pm.stein_thin(trace[["x"]], model, draws=100)
    is_kept = np.isin(x[:, 0], flat(without, "x")[:, 0])
    blind = pm.stein_thin(dataset(x=x, gain=rng.normal(0.5 * is_kept)), model, draws=100)
    np.testing.assert_array_equal(flat(blind, "x"), flat(without, "x"))
    assert attrs(blind)["equivalent_draws"] < 0.3 * attrs(without)["equivalent_draws"]


def test_which_are_skipped_and_how_many_are_read(rng):
    s, wide = rng.exponential(size=1000), np.linspace(1, 2, 5000)
    expressions = {
        "curved": lambda s, log: log(1 + s),
        "the same again": lambda s, log: 3 - log(1 + s),
        "copy": lambda s, log: -2 * s,
        "constant": lambda s, log: 0 * s + 1,
        "undefined": lambda s, log: log(s - 1),
        "rare": lambda s, log: s > 5,
        "wide": lambda s, log: log(s[..., None] ** wide + wide),
    }
    with pm.Model() as model, np.errstate(invalid="ignore"):
        scale = pm.Exponential("s", 1)
        for name, expression in expressions.items():
            pm.Deterministic(name, expression(scale, pm.math.log))
        pm.Deterministic("noisy", pm.Normal.dist(scale))
        values = {name: expression(s, np.log) for name, expression in expressions.items()}
    trace = dataset(s=s, noisy=rng.normal(s), **values)
    assert attrs(pm.stein_thin(trace.drop_vars("wide"), model))["deterministics"] == 2
    assert 200 < attrs(pm.stein_thin(trace, model))["deterministics"] <= 256


def test_they_stand_in_for_predictions_through_a_scan(rng, caplog):
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc.stein_thin"):
        rate = pm.Normal("rate", 0.5, 0.1)
        path = pytensor.scan(
            lambda x, r: r * x, None, [np.float64(1)], [rate], 3, return_updates=False
        )
        pm.Normal("y", pm.Deterministic("path", path), 1e3, observed=np.zeros(3))
        draws = rng.normal(0.5, 0.1, 400)
        thinned = pm.stein_thin(dataset(rate=draws, path=draws[:, None] ** [1, 2, 3]), model)
    assert "Its Deterministics stand in" in caplog.text
    assert attrs(thinned)["deterministics"] == 2


def test_the_largest_and_the_total_of_many_rates_are_not_biased(rng):
    with pm.Model() as model:
        pm.Exponential("rate", 1, shape=100)
    ranks = np.arange(1, 101)
    means, sds = np.array([(1 / ranks).sum(), 100]), np.sqrt([(1 / ranks**2).sum(), 100])
    kept = [
        flat(pm.stein_thin(dataset(rate=x), model, draws=100), "rate")
        for x in rng.exponential(size=(6, 4000, 100))
    ]
    errors = ([[x.max(axis=1).mean(), x.sum(axis=1).mean()] for x in kept] - means) / sds
    np.testing.assert_array_less(100 * np.mean(errors**2, axis=0), 1)
