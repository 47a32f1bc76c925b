import logging
import re

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_stein.alerts import SWITCH, log
from tests.helpers import PYMC_NUTS, normal_model


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Fallbacks(logging.Handler):
    """The log's lines on what was not balanced."""

    def __init__(self):
        super().__init__()
        self.lines, self.patterns = [], []

    def emit(self, record):
        if record.getMessage().startswith("Not balanced"):
            self.lines.append(record.getMessage())

    def expect(self, pattern):
        assert any(re.search(pattern, line) for line in self.lines), self.lines
        self.allow(pattern)

    def allow(self, pattern):
        self.patterns.append(pattern)


@pytest.fixture(autouse=True)
def fallbacks():
    """A fallback gives right values, and so could hide a bug. Fail on any that is not expected."""
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(seen := Fallbacks())
    yield seen
    log.removeHandler(seen)
    log.setLevel(level)
    assert [x for x in seen.lines if not any(re.search(p, x) for p in seen.patterns)] == []


@pytest.fixture(autouse=True)
def failures_raise(monkeypatch):
    """A step that fails must not go unseen behind its fallback."""
    monkeypatch.setenv(SWITCH, "1")


@pytest.fixture
def forgiving(monkeypatch, failures_raise):
    """For the tests of those fallbacks: behave as for a user."""
    monkeypatch.delenv(SWITCH)


@pytest.fixture
def without_c():
    """Run PyMC 5's graphs in Python, where a few evaluations would wait minutes for C."""
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.fixture(scope="session")
def normal():
    """A three-dimensional standard normal."""
    return normal_model(3)


@pytest.fixture(scope="session")
def schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        sigma = pm.Data("sigma", [15.0, 10, 16, 11, 9, 11, 10, 18], dims="school")
        effects = pm.Data("effects", [28.0, 8, -3, 7, -1, 1, 18, 12], dims="school")
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        z = pm.Normal("z", dims="school")
        theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, sigma, observed=effects, dims="school")
    return model


@pytest.fixture(scope="session")
def idata(schools):
    """Eight schools, with warm-up and every usual group."""
    with schools:
        idata = pm.sample(400, tune=300, chains=3, discard_tuned_samples=False, **PYMC_NUTS)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        prior = pm.sample_prior_predictive(70, random_seed=1)
    (getattr(idata, "extend", None) or idata.update)(prior)
    return idata


@pytest.fixture(scope="session")
def thinned(idata, schools):
    return pm.stein_thin(idata, schools, draws=60)


@pytest.fixture(scope="session")
def regression():
    """A conjugate regression, with its exact posterior mean and covariance."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 3)) + 0.5
    y = design @ [1, -2, 0.5] + rng.normal(size=40)
    with pm.Model() as model:
        pm.Normal("y", pm.Data("design", design) @ pm.Normal("b", 0, 2, shape=3), observed=y)
    covariance = np.linalg.inv(design.T @ design + np.eye(3) / 4)
    return model, covariance @ design.T @ y, covariance
