"""Chains of variables, multivariate ones, and those that cannot be balanced."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_stein import sample_posterior_predictive
from tests.helpers import dataset, must_call
from tests.predictive.random_models import copied_noise

pytestmark = pytest.mark.usefixtures("without_c")

LEVELS = (np.arange(100) + 0.5) / 100
MU = 0.5 * stats.norm.ppf(np.random.default_rng(0).permutation(LEVELS))
TAU = stats.gamma(6, scale=1 / 6).ppf(np.random.default_rng(1).permutation(LEVELS))
TRACE = dataset(1, mu=MU, tau=TAU)


def simulate(*names, trace=TRACE, **options):
    options = {"random_seed": 1, "return_inferencedata": False, "var_names": list(names)} | options
    return sample_posterior_predictive(trace, **options)


def assert_balanced_normals(values, means, sds, most=0.6):
    """Rows are normal as given; their mean and cdf have a part of PyMC's error."""
    z = (values - means[:, None]) / sds[:, None]
    assert stats.kstest(z[::7].ravel(), "norm").pvalue > 1e-3
    # Equal levels meet unequal sds, which leaves 0.14 of the error for those of TAU.
    assert np.mean((values.mean(axis=0) - means.mean()) ** 2) < 0.25 * np.mean(sds**2) / len(means)
    grid = np.array([-1.0, 0, 1]) * np.sqrt(np.mean(sds**2))
    shares = stats.norm.cdf(grid, means[:, None], sds[:, None])
    error = np.mean(((values[..., None] < grid).mean(axis=0) - shares.mean(axis=0)) ** 2)
    assert error < most * np.mean(shares * (1 - shares)) / len(means)


@pytest.mark.parametrize("form", ["centred", "non-centred", "indexed first"])
def test_new_groups_and_their_outcomes(form):
    group = np.repeat(np.arange(200), 2)[::-1]
    with pm.Model(coords={"group": range(200)}):
        mu, tau = pm.Flat("mu"), pm.HalfFlat("tau")
        if form == "centred":
            level = pm.Normal("z", mu, tau, dims="group")[group]
        else:
            z = pm.Normal("z", dims="group")
            level = (mu + tau * z)[group] if form == "non-centred" else mu + z[group] * tau
        y = pm.Normal("y", pm.Deterministic("level", level), 0.5)
        pm.Deterministic("gain", pt.exp(y))
        drawn = {name: x[0] for name, x in simulate("z", "level", "y", "gain").items()}
    assert_balanced_normals(drawn["level"][:, ::2], MU, TAU)
    assert_balanced_normals(drawn["y"][:, ::2], MU, np.hypot(TAU, 0.5))
    z = drawn["z"][:, group]
    expected = z if form == "centred" else MU[:, None] + TAU[:, None] * z
    np.testing.assert_allclose(drawn["level"], expected, atol=1e-12)
    np.testing.assert_allclose(drawn["gain"], np.exp(drawn["y"]))
    noise = (drawn["y"] - drawn["level"]) / 0.5
    assert noise.std() == pytest.approx(1, abs=0.02)
    assert abs(np.mean(noise[:, ::2] * noise[:, 1::2])) < 0.025


@pytest.mark.parametrize("method", ["cholesky", "svd", "matrix"])
def test_multivariate_normals(method, caplog):
    covariance = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]])
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.stein_thin"):
        mean, spread = pm.Flat("mu") * pt.ones((300, 3)), pm.HalfFlat("tau") ** 2 * covariance
        if method == "matrix":
            pm.MatrixNormal("y", mean, rowchol=np.eye(300), colcov=spread)
        else:
            pm.MvNormal("y", mean, spread, method=method)
        (y,) = simulate("y")["y"]
    assert "Not balanced" not in caplog.text
    z = (y - MU[:, None, None]) / TAU[:, None, None]
    np.testing.assert_allclose(np.cov(z.reshape(-1, 3).T), covariance, atol=0.025)
    assert np.mean((y.mean(axis=0) - MU.mean()) ** 2) < 0.2 * np.mean(TAU**2) / 100


def test_a_shared_random_term_stays_shared():
    def shifted(mu, size):
        return pm.Normal.dist(mu) + pm.Normal.dist(0, 0.01, size=size)

    with pm.Model():
        pm.CustomDist("y", pm.Flat("mu"), dist=shifted, shape=20)
        (y,) = simulate("y")["y"]
    assert y.std(axis=1).max() < 0.02
    assert (y.mean(axis=1) - MU).std() == pytest.approx(1, abs=0.15)


def test_a_variable_that_a_rewrite_copies_stays_one():
    with pm.Model():
        y = pm.Normal("y", pm.Flat("mu"), shape=3)
        pm.Deterministic("nothing", pt.diag(pt.exp(y)).sum(axis=0) - pt.exp(y))
        assert not simulate("nothing")["nothing"].any()


def test_copies_within_a_custom_distribution_are_one_variable():
    with pm.Model():
        pm.CustomDist("y", pm.Flat("mu"), pm.HalfFlat("tau"), dist=copied_noise, shape=50)
        (y,) = simulate("y")["y"]
    # The means vary more than the noise, so a Latin hypercube leaves 0.67 of the error, sd 0.08.
    assert_balanced_normals(y, 1.5 * MU, TAU / 2, most=0.9)


def test_a_component_that_two_mixtures_share_stays_shared():
    with pm.Model():
        components = pm.Normal.dist(pm.Flat("mu") + np.array([0, 50]))
        pm.Mixture("x", [0.5, 0.5], components), pm.Mixture("y", [0.5, 0.5], components)
        options = {"var_names": ["x", "y"], "return_inferencedata": False, "progressbar": False}
        results = simulate("x", "y"), pm.sample_posterior_predictive(TRACE, **options)
    ours, theirs = (np.mean(own["x"] == own["y"]) for own in results)
    assert ours == pytest.approx(theirs, abs=0.25)


def test_a_shape_that_differs_between_rows():
    with pm.Model():
        claims = pm.Exponential.dist(1, size=pm.Poisson("n", 3)[None])
        pm.Deterministic("total", claims.sum())
        drawn = simulate("n", "total", replicates=10)
    n, total = drawn["n"].ravel(), drawn["total"].ravel()
    assert (total[n == 0] == 0).all()
    assert stats.kstest(stats.gamma.cdf(total[n > 0], n[n > 0]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("replicates", [1, 3])
def test_costly_code_runs_no_more_often_than_it_must(fallbacks, replicates):
    calls = {"random": 0, "mean": 0}

    def random(mean, rng=None, size=None):
        calls["random"] += 1
        return rng.normal(mean, size=size)

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def costly(mu):
        calls["mean"] += 1
        return np.asarray(2 * mu)

    with pm.Model():
        mean = costly(pm.Flat("mu"))
        own = pm.CustomDist("own", mean, random=random, shape=4)
        after = pm.Normal("after", own, 0.01)
        pm.Deterministic("residual", after - mean + 0 * own)
        pm.AR("series", [0.5], init_dist=pm.Normal.dist(), steps=30)
        calls.update(random=0, mean=0)  # PyMC tries a custom distribution as it is defined
        drawn = simulate("own", "after", "residual", "series", replicates=replicates)
    assert calls == {"random": 100 * replicates, "mean": 100}
    fallbacks.expect("as PyMC would: 'own'. More replicates")
    np.testing.assert_allclose(drawn["after"], drawn["own"], atol=0.06)
    np.testing.assert_allclose(drawn["residual"], drawn["after"] - 2 * MU[:, None])
    series = drawn["series"]
    assert (series[..., 1:] - 0.5 * series[..., :-1]).std() == pytest.approx(1, abs=0.05)


def test_long_rows_are_the_same_on_threads(monkeypatch):
    with pm.Model():
        pm.Gamma("y", pm.HalfFlat("tau"), 1, shape=(3, 4000))
        few = TRACE.isel(draw=slice(5))
        monkeypatch.setattr("pymc_stein.predictive.ops.MOST_THREADS", 2)
        with must_call(ThreadPoolExecutor, "submit"):
            y = simulate("y", trace=few)["y"]
        monkeypatch.setattr("pymc_stein.predictive.ops.MOST_THREADS", 1)
        np.testing.assert_array_equal(simulate("y", trace=few)["y"], y)


def test_operands_that_broadcast_along_one_axis():
    across, down = np.array([10.0, 20, 30]), np.array([[100.0], [200]])
    with pm.Model():
        pm.Uniform("y", pm.Flat("mu") + across, down + 0 * pm.HalfFlat("tau"))
        (y,) = simulate("y")["y"]
    low = MU[:, None, None] + across
    np.testing.assert_allclose(((y - low) / (down - low)).mean(axis=0), 0.5, atol=0.02)


@pytest.mark.parametrize("link", [pt.exp, pt.log1mexp], ids=["in NumPy", "compiled"])
def test_an_index_out_of_range_is_an_error(link):
    with pm.Model():
        effect = pm.Normal("effect", shape=3)
        pm.Poisson("y", link(effect[pm.Data("index", np.arange(500) * 10**6)]))
        with pytest.raises(IndexError):
            simulate("y", trace=dataset(1, effect=np.zeros((5, 3))))


def test_invalid_parameters_are_errors():
    with pm.Model():
        mu = pm.Flat("mu")
        pm.Normal("normal", 0, mu), pm.Poisson("count", mu)
        pm.MvNormal("vector", cov=mu * np.eye(2))
        for name in ("normal", "count", "vector"):
            with pytest.raises(ValueError, match=r"< 0|positive definite"):
                simulate(name)


def test_a_solve_whose_result_is_written_over():
    """The loop takes the graph to the default mode, which works in place."""
    matrix = np.eye(3) + 1
    with pm.Model():
        mu = pm.Flat("mu")
        solved = pt.linalg.solve(matrix, pt.exp(mu * np.arange(3.0)))
        pm.Deterministic("y", pytensor.map(pt.sin, pt.clip(solved, -1, 1), return_updates=False))
        (y,) = simulate("y")["y"]
    expected = np.linalg.solve(matrix, np.exp(np.arange(3.0)[:, None] * MU)).T
    np.testing.assert_allclose(y, np.sin(expected.clip(-1, 1)))
