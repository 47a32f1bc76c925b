"""Paths, vectors and totals: each row is exact, jointly, and the rows together are balanced.

Series and vectors in a batch have noise of their own, so each is as good as another seed.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from pytensor.scan.utils import until
from scipy import stats

from tests.predictive.test_graphs import MU, TAU, simulate

pytestmark = pytest.mark.usefixtures("without_c")

SERIES, STEPS = 150, 12
mu, tau = MU[:, None, None], TAU[:, None, None]


def assert_white(z):
    """(row, series, step) must be independent standard normals within each row."""
    rows, series, steps = z.shape
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(z.reshape(rows, -1), "norm", axis=1).pvalue.min() > 1e-3 / rows
    flat = z.reshape(-1, steps)
    limit = 4.5 * np.sqrt((1 + np.eye(steps)) / len(flat))
    assert (abs(flat.T @ flat / len(flat) - np.eye(steps)) < limit).all()
    # A choice that leaned on the past would show in each row's own sum, or in its squares.
    assert np.mean(z.sum(axis=2) ** 2) / steps == pytest.approx(
        1, abs=4.5 * np.sqrt(2 / rows / series)
    )
    assert abs(np.mean(z[..., 1:] ** 2 * z.cumsum(axis=2)[..., :-1])) < 0.1


def gains(values):
    """The variance of the mean and of the cdf between series, over that of independent rows."""
    grid = np.quantile(values, [0.15, 0.5, 0.85], axis=(0, 1), method="lower")
    below = values <= grid[:, None, None]
    mean = values.mean(axis=0).var(axis=0).sum() / values.var(axis=(0, 1)).sum()
    cdf = below.mean(axis=1).var(axis=1).sum() / below.var(axis=(1, 2)).sum()
    return len(values) * np.array([mean, cdf])


def assert_gains(values, mean=0.25, cdf=0.6):
    np.testing.assert_array_less(gains(values), [mean, cdf])


def parameters():
    return pm.Flat("mu"), pm.HalfFlat("tau")


def autoregression(name="y"):
    m, s = parameters()
    options = {"init_dist": pm.DiracDelta.dist(0.0), "shape": (SERIES, STEPS + 2)}
    return pm.AR(name, pt.stack([m, 0.9, -0.3]), s, constant=True, ar_order=2, **options)


def innovations(y):
    return (y[..., 2:] - mu - 0.9 * y[..., 1:-1] + 0.3 * y[..., :-2]) / tau


def test_autoregression():
    with pm.Model():
        autoregression()
        (y,) = simulate("y")["y"]
    assert_white(innovations(y))
    assert_gains(y[..., 2:])


def test_a_path_is_balanced_where_it_ends_up():
    with pm.Model() as model:
        path = autoregression("path")
        pm.Deterministic("y", 3 * pt.sin(5 * model["mu"]) + model["tau"] * path)
        (y,) = simulate("y")["y"]
    assert_white(innovations((y - 3 * np.sin(5 * mu)) / tau))
    assert_gains(y[..., 2:])


def test_garch():
    with pm.Model():
        pm.GARCH11("y", pm.HalfFlat("tau"), 0.3, 0.5, 1.0, shape=(SERIES, STEPS))
        (y,) = simulate("y")["y"]
    variances = [np.ones(y.shape[:2])]
    for t in range(STEPS - 1):
        variances.append(TAU[:, None] + 0.3 * y[..., t] ** 2 + 0.5 * variances[-1])
    assert_white(y / np.sqrt(np.stack(variances, axis=-1)))
    assert_gains(y)


def test_random_walk():
    with pm.Model():
        m, s = parameters()
        pm.GaussianRandomWalk("y", m, s, init_dist=pm.Normal.dist(m, s), shape=(SERIES, STEPS))
        (y,) = simulate("y")["y"]
    assert_white((np.diff(y, prepend=0) - mu) / tau)
    assert_gains(y)


def test_counts_with_a_sequence_two_states_and_a_record(rng):
    season = np.linspace(1, 3, STEPS)

    def path(s, size):
        def step(base, last, total, s):
            count = pm.Poisson.dist(base * s + 0.5 * last)
            return [count, total + count, 2 * total], collect_default_updates([count])

        start = pt.zeros(SERIES, "int64")
        (_, _, doubled), _ = pytensor.scan(step, pt.as_tensor(season), [start, start, None], [s])
        return doubled.T

    with pm.Model():
        pm.CustomDist("y", pm.HalfFlat("tau"), dist=path, signature="()->(k,t)", dtype="int64")
        (y,) = simulate("y")["y"]
    counts = np.diff(y // 2)
    cdf = stats.poisson(season[:-1] * tau + 0.5 * np.diff(y // 2, prepend=0)[..., :-1]).cdf
    assert_white(stats.norm.ppf(rng.uniform(cdf(counts - 1), cdf(counts))))
    assert_gains(counts)


def test_a_scan_that_stops_itself_is_left_to_pytensor(fallbacks):
    def tries(p, size):
        def step(count, p):
            success = pm.Bernoulli.dist(p)
            return count + 1, collect_default_updates([success]), until(success)

        return pytensor.scan(step, None, [pt.zeros((), "int64")], [p], n_steps=500)[0][-1]

    with pm.Model():
        pm.CustomDist("y", 0.25 + 0 * pm.Flat("mu"), dist=tries, dtype="int64")
        y = simulate("y", replicates=10)["y"]
    fallbacks.expect("would: 'y'. More replicates")
    assert y.mean() == pytest.approx(4, abs=0.4)


GRID = np.linspace(0, 3, STEPS)
KERNEL = np.exp(-np.abs(GRID[:, None] - GRID))


@pytest.mark.parametrize("replicates", [1, 2])
def test_multivariate_normal(replicates):
    with pm.Model():
        m, s = parameters()
        pm.MvNormal("y", m, KERNEL**s, shape=(SERIES, STEPS))
        y = simulate("y", replicates=replicates)["y"]
    assert_white(np.linalg.solve(np.linalg.cholesky(KERNEL**tau), (y[-1] - mu).mT).mT)
    assert_gains(np.concatenate(y))


@pytest.mark.parametrize("method", ["cholesky", "svd", "eigh"])
def test_a_singular_covariance(method):
    basis = np.linalg.qr(np.vander(GRID, 3))[0]
    with pm.Model():
        m, s = parameters()
        pm.MvNormal("y", m, s**2 * (basis @ basis.T), shape=(SERIES, STEPS), method=method)
        (y,) = simulate("y")["y"]
    z = (y - mu) / tau @ basis
    np.testing.assert_allclose(mu + tau * z @ basis.T, y, atol=1e-6)
    assert_white(z)
    assert_gains(y)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_a_covariance_under_numba_gives_the_same_draws_and_no_warning():
    with pm.Model():
        m, s = parameters()
        pm.MvNormal("y", m, s**2 * (np.eye(STEPS) + 1), shape=STEPS)
        compiled = simulate("y", compile_kwargs={"mode": "NUMBA"})
        np.testing.assert_allclose(compiled["y"], simulate("y")["y"])


def test_multivariate_student():
    with pm.Model():
        m, s = parameters()
        pm.MvStudentT("y", 7, mu=m, scale=s**2 * KERNEL, shape=(SERIES, STEPS))
        (y,) = simulate("y")["y"]
    z = (y - mu) / tau @ np.linalg.inv(np.linalg.cholesky(KERNEL)).T
    assert stats.kstest((z**2).mean(axis=-1).ravel(), stats.f(STEPS, 7).cdf).pvalue > 1e-3
    assert stats.kstest(z[..., -1].ravel(), stats.t(7).cdf).pvalue > 1e-3
    assert_gains(y)


WEIGHTS = np.array([0.5, 3, 1, 2])


@pytest.mark.parametrize("name", ["Dirichlet", "Multinomial", "DirichletMultinomial"])
def test_parts_of_a_whole(name):
    shares, size = WEIGHTS / WEIGHTS.sum(), TAU * WEIGHTS.sum()
    whole = 1 if name == "Dirichlet" else 20
    with pm.Model():
        a = pm.HalfFlat("tau") * WEIGHTS
        given = {
            "Dirichlet": [a],
            "Multinomial": [20, a / a.sum()],
            "DirichletMultinomial": [20, a],
        }
        getattr(pm, name)("y", *given[name], shape=(SERIES, 4))
        (y,) = simulate("y")["y"]
    np.testing.assert_allclose(y.sum(axis=-1), whole)
    factor = {"Dirichlet": 1 / (1 + size), "Multinomial": 20}.get(
        name, 20 * (20 + size) / (1 + size)
    )
    z = (y - whole * shares) / np.sqrt(np.reshape(factor, (-1, 1, 1)))
    np.testing.assert_allclose(z.mean(axis=(0, 1)), 0, atol=0.004)
    covariance = np.diag(shares) - np.outer(shares, shares)
    np.testing.assert_allclose(np.cov(z.reshape(-1, 4).T), covariance, atol=0.008)
    assert_gains(y)


def test_a_tiny_part_keeps_its_digits():
    with pm.Model():
        pm.Dirichlet("y", [5, 0.02] + 0 * pt.stack([pm.Flat("mu")] * 2), shape=(SERIES, 2))
        (y,) = simulate("y")["y"]
    assert stats.kstest(y[..., 1].ravel(), stats.beta(0.02, 5).cdf).pvalue > 1e-3


PRICES = np.linspace(-1, 2, STEPS)
TOTALS = {
    "sum": lambda y: y.sum(axis=-1, keepdims=True),
    "product with prices": lambda y: (y @ PRICES)[:, None],
    "contrast": lambda y: (y[:, :4].mean(axis=-1) - y[:, 6:].mean(axis=-1))[:, None],
    "by group": lambda y: y @ np.eye(3)[np.arange(STEPS) % 3],
    "running total": lambda y: (y - 1).cumsum(axis=-1),
    "running backwards": lambda y: y[:, ::-1].T.cumsum(axis=0).T,
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_total_gains_without_being_named(name):
    with pm.Model():
        pm.Normal("y", *parameters(), shape=(SERIES, STEPS))
        (y,) = simulate("y")["y"]
    assert_white((y - mu) / tau)
    assert_gains(np.array([TOTALS[name](row) for row in y]))


@pytest.mark.parametrize("terms", ["counts", "two variables", "a vector", "a path", "a walk"])
def test_totals_of_other_terms(terms):
    shape = SERIES, STEPS
    with pm.Model():
        if terms == "a path":
            y = autoregression()
        elif terms == "a vector":
            y = pm.MvNormal("y", pm.Flat("mu"), KERNEL, shape=shape)
        elif terms == "a walk":
            y = pm.GaussianRandomWalk("y", init_dist=pm.Normal.dist(pm.Flat("mu")), shape=shape)
        else:
            y = pm.Poisson("y", 3 * pm.HalfFlat("tau"), shape=shape)
        if terms == "two variables":
            y = y - pm.Gamma("cost", 2, 1, shape=shape)
        pm.Deterministic("total", y.sum(axis=-1, keepdims=True))
        (total,) = simulate("total")["total"]
    assert_gains(total)
