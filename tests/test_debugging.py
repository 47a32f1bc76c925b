"""What a maintainer gets from the log at the level DEBUG, and from the switch."""

import logging
from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_stein import SteinWarning, sample_posterior_predictive
from pymc_stein.internals import of_pymc
from pymc_stein.traces.containers import is_in_memory
from tests.helpers import dataset, group, normal_model

TRACE = dataset(mu=np.linspace(-1, 1, 20), tau=np.linspace(1, 2, 20))


def new_groups():
    effect = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=5)
    pm.Poisson("y", pm.math.exp(pm.Deterministic("effect", effect)))


def predict(*names):
    return sample_posterior_predictive(TRACE, var_names=list(names), progressbar=False)


def broken(*_, **__):
    raise RuntimeError("on purpose")


def test_the_log_says_what_is_balanced(caplog, fallbacks):
    caplog.set_level(logging.DEBUG, "pymc.stein_thin")
    with pm.Model() as model:
        new_groups()
        pm.AR("path", [0.5], model["tau"], init_dist=pm.DiracDelta.dist(0.0), steps=3)
        pm.CustomDist("mine", model["mu"], random=lambda mu, rng, size: rng.normal(mu))
        predict("effect", "y", "path", "mine")
    fallbacks.expect("'mine'")
    assert "Balanced: path, y, z." in caplog.messages


def test_a_fallback_logs_its_traceback(caplog, fallbacks, forgiving, monkeypatch):
    caplog.set_level(logging.DEBUG, "pymc.stein_thin")
    monkeypatch.setattr("pymc_stein.predictive.translate._draw", broken)
    with pm.Model():
        new_groups()
        predict("y")
    fallbacks.expect("on purpose")
    assert "Translating 'z' failed.\nTraceback" in caplog.text
    assert 'in broken\n    raise RuntimeError("on purpose")' in caplog.text


def test_the_switch_raises_through_every_fallback(monkeypatch):
    monkeypatch.setattr("pymc_stein.predictive.translate._draw", broken)
    with pm.Model():
        new_groups()
        with pytest.raises(RuntimeError, match="on purpose") as raised:
            predict("y")
    assert raised.traceback[-1].name == "broken"


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SteinWarning])
def test_what_the_user_asked_to_stop_at_is_never_caught(forgiving, monkeypatch, kind):
    monkeypatch.setattr("pymc_stein.predictive.translate._draw", Mock(side_effect=kind))
    with pm.Model():
        new_groups()
        with pytest.raises(kind):
            predict("y")


def test_an_internal_name_that_has_moved_fails_only_what_needs_it(monkeypatch, rng):
    monkeypatch.delattr("pymc.logprob.transforms.CircularTransform")
    with pytest.raises(AttributeError):
        _ = of_pymc.CircularTransform
    assert of_pymc.rewrite_pregrad is pm.pytensorf.rewrite_pregrad

    assert is_in_memory(xr.Variable("x", [1]))
    monkeypatch.setattr("pymc_stein.result.writing.is_in_memory", lambda _: is_in_memory(object()))
    thinned = pm.stein_thin(dataset(x=rng.normal(size=(400, 2))), normal_model(2), draws=20)
    assert group(thinned)["x"].shape == (1, 20, 2)
