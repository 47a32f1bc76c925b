"""Where PyMC's call works, ours gives its answer, and leaves the process as it was."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions.continuous import InterpolatedRV
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_stein import SteinWarning, sample_posterior_predictive
from pymc_stein.predictive import request
from tests.helpers import dataset, optional
from tests.predictive.random_models import scanned
from tests.predictive.test_graphs import MU, TAU, assert_balanced_normals, simulate

pytestmark = pytest.mark.usefixtures("without_c")
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="fork"
)


@pytest.mark.parametrize("dtype", ["bool", "int8"])
def test_a_running_count_of_small_integers(dtype):
    with pm.Model():
        y = pm.Normal("y", pm.Flat("mu") + 2, shape=300)
        count = pm.Deterministic("count", (y > 0).astype(dtype).cumsum())
        pm.Normal("later", count[-1], 1e-9)
        drawn = simulate("y", "count", "later")
    np.testing.assert_array_equal(drawn["count"], (drawn["y"] > 0).cumsum(axis=-1))
    np.testing.assert_allclose(drawn["later"], drawn["count"][..., -1], atol=1e-6)


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_work_array_that_is_filled_again(replicates, fallbacks):
    work = np.empty(3)

    def filled(value, rng=None, size=None):
        work[:] = value
        return work

    with pm.Model():
        mu = pm.Flat("mu")
        curve = pm.Deterministic("curve", wrap_py([pt.dscalar], [pt.dvector])(filled)(mu))
        pm.Normal("y", curve, 1e-9)
        drawn = simulate("curve", "y", replicates=replicates)
        pm.Normal("after", pm.CustomDist("own", mu, random=filled, shape=3), 1e-9)
        drawn |= simulate("own", "after", replicates=replicates)
    fallbacks.expect("'own'")
    for values in drawn.values():
        np.testing.assert_allclose(values - MU[:, None], 0, atol=1e-6)


TERMS = np.array([1.0, 2, 4])
RAGGED = {
    "a slice": lambda k: pt.as_tensor(TERMS)[:k].sum(),
    "a mask": lambda k: pt.as_tensor(TERMS)[np.arange(3) < k].sum(),
    "a range": lambda k: (2.0 ** pt.arange(k)).sum(),
    "an allocation": lambda k: (2 * pt.ones(k)).cumprod().sum() / 2,
    "a function": lambda k: wrap_py([pt.lscalar], [pt.dvector])(lambda k: TERMS[:k])(k).sum(),
}


@pytest.mark.parametrize("name", RAGGED)
def test_a_step_in_which_a_length_varies_by_row(name):
    def step(total, k):
        return [pm.Normal.dist(total + RAGGED[name](k), 1e-9)]

    k = np.array([3, 1, 1, 2])
    with pm.Model():
        pm.Deterministic("y", scanned(step, [pt.zeros(())], [pm.DiscreteUniform("k", 1, 3)]))
        (y,) = simulate("y", trace=dataset(1, k=k))["y"]
    np.testing.assert_allclose(y, np.outer(2.0**k - 1, np.arange(1, 5)), atol=1e-6)


def test_jax_takes_a_seed_for_each_row(fallbacks):
    optional("jax")
    with pm.Model():
        pm.Deterministic("y", pt.random.permutation(pm.Flat("mu") * np.arange(30)))
        options = {"trace": dataset(1, mu=np.ones(40)), "compile_kwargs": {"mode": "JAX"}}
        first, other = (simulate("y", random_seed=seed, **options)["y"][0] for seed in (1, 2))
        with ThreadPoolExecutor(2) as executor:
            np.testing.assert_array_equal(
                simulate("y", executor=executor, **options)["y"][0], first
            )
    fallbacks.expect("'y'")
    assert len(np.unique(np.vstack([first, other]), axis=0)) == 80


@pytest.mark.parametrize(
    "covariance",
    [[[1e8, 0], [0, -1]], [[1e12, 0, 0], [0, 1, 1.01], [0, 1.01, 1]], [[0, 1], [1, 0]]],
)
def test_an_invalid_covariance_raises_at_any_scale(covariance):
    with pm.Model():
        pm.MvNormal("y", 0, pm.HalfFlat("tau") * np.array(covariance, float))
        with pytest.raises(np.linalg.LinAlgError, match=r"simulate 'y'.*not positive definite"):
            simulate("y")


def test_vectors_of_several_lengths_are_the_same_on_an_executor(rng):
    trace = dataset(1, mu=MU[:90], n=np.repeat(rng.integers(2, 5, 30), 3))
    with pm.Model(), ThreadPoolExecutor(2) as executor:
        n = pm.Poisson("n", 1)
        covariance = pt.diag(pt.exp(pm.Flat("mu") * pt.arange(n))) + 0.5
        pm.Deterministic("y", pm.MvNormal("g", pt.zeros(n), covariance)[:2])
        here, there = (simulate("y", trace=trace, executor=x)["y"] for x in (None, executor))
    np.testing.assert_array_equal(here, there)


ROUNDED = {
    "multinomial": (lambda off: pm.Multinomial("y", 9, pt.stack([1 + off, -off])), [9, 0]),
    "Bernoulli": (lambda off: pm.Bernoulli("y", pt.stack([1 + off, -off])), [1, 0]),
    "binomial": (lambda off: pm.Binomial("y", 5000, pt.stack([1 + off, -off])), [5000, 0]),
    "categorical": (lambda off: pm.Categorical("y", pt.stack([-off, 1 + off, -off])), 1),
    "geometric": (lambda off: pm.Geometric("y", 1 + off), 1),
    "negative binomial": (lambda off: pm.NegativeBinomial("y", n=3, p=1 + off), 0),
    "zero-inflated": (lambda off: pm.ZeroInflatedBinomial("y", 1 + off, 7, 1 + off), 7),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_a_probability_that_is_off_by_rounding(name):
    build, expected = ROUNDED[name]
    with pm.Model():
        build(pm.Flat("off"))
        y = simulate("y", trace=dataset(1, off=np.array([3e-17, 3e-16, 1e-7])))["y"]
        assert (y == expected).all()
        if name != "categorical":  # which PyMC never checks
            with pytest.raises(ValueError, match="Cannot simulate 'y'"):
                simulate("y", trace=dataset(1, off=np.array([0, 0.01])))


EDGES = {
    "a shape": (lambda x: pm.Gamma("y", pt.exp(-x), 1), 0),
    "a share": (lambda x: pm.Beta("y", mu=pt.sigmoid(x), nu=10), 1),
    "a weight": (lambda x: pm.Dirichlet("y", pt.exp(x * np.array([0, -1]))), [1, 0]),
    "a mean": (lambda x: pm.NegativeBinomial("y", pt.exp(-x), 2), 0),
    "a scale": (lambda x: pm.StudentT("y", 3, sigma=pt.exp(-x)), 0),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_parameter_that_has_rounded_onto_its_edge(name):
    build, expected = EDGES[name]
    with pm.Model():
        build(pm.Flat("x"))
        assert (simulate("y", trace=dataset(1, x=np.full(9, 800.0)))["y"] == expected).all()


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_lazy_branch_that_would_fail(replicates):
    with pm.Model():
        mu, history = pm.Flat("mu"), pm.Data("history", np.zeros(0))
        last = pytensor.ifelse(history.shape[0] > 0, mu * history[-1], mu)
        y = pm.Normal("y", last, pm.HalfFlat("tau"), shape=50)
        pm.Deterministic("more", pytensor.ifelse(y[0] < 99, y, y + pm.Normal("g", history[-1])))
        drawn = simulate("y", "more", replicates=replicates)
    assert_balanced_normals(np.concatenate(drawn["y"]), *np.tile([MU, TAU], replicates))
    np.testing.assert_array_equal(drawn["more"], drawn["y"])


def test_invalid_parameters_in_a_branch_that_is_not_taken():
    with pm.Model():
        mu = pm.Flat("mu")
        vector = pm.MvNormal("g", np.zeros(2), mu * np.eye(2))
        pm.Deterministic("y", pytensor.ifelse(mu > 0, vector, pt.zeros(2)))
        (y,) = simulate("y")["y"]
    assert not y[MU < 0].any()
    assert stats.kstest((y[MU > 0] / np.sqrt(MU[MU > 0, None])).ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_sparse_matrix(replicates):
    with pm.Model():
        indices = np.arange(51, dtype="int32")
        entries = pm.Data("entries", np.ones(50))
        matrix = pytensor.sparse.CSR(entries, indices[:-1], indices, np.int32([50, 50]))
        means = pytensor.sparse.structured_dot(matrix, pm.Flat("mu") * pt.ones((50, 1)))
        first = pm.Normal("first", means, 1e-9)
        pm.Normal("y", pytensor.sparse.structured_dot(matrix, first)[:, 0], pm.HalfFlat("tau"))
        y = simulate("y", replicates=replicates)["y"]
    assert_balanced_normals(np.concatenate(y), *np.tile([MU, TAU], replicates))


MISSING = {
    "Student's t": lambda x: pm.StudentT("y", 4, sigma=pt.exp(x)),
    "gamma": lambda x: pm.Gamma("y", pt.exp(x), 1),
    "a pool": lambda x: pm.VonMises("y", 0, pt.exp(x)),
    "truncated": lambda x: pm.Truncated("y", pm.Gamma.dist(2, pt.exp(x)), lower=0.5),
    "a mixture": lambda x: pm.NormalMixture("y", [0.5, 0.5], 0, pt.exp(x[:, None] * [1, 2])),
    "a mean": lambda x: pm.MvNormal("y", x, np.eye(40) + 1),
    "a covariance": lambda x: pm.MvNormal("y", 0, pt.exp(x[:, None, None]) * np.eye(2)),
    "Dirichlet": lambda x: pm.Dirichlet("y", pt.exp(x[:, None] * [0, 1, 2])),
    "a path": lambda x: pm.AR("y", [0.5], pt.exp(x), init_dist=pm.Normal.dist(x[:, None]), steps=3),
}


def covariate():
    return pm.Flat("mu") * pm.Data("x", np.zeros(40))


@pytest.mark.parametrize("name", MISSING)
def test_a_missing_input_gives_nan_in_the_outcomes_that_it_feeds(name):
    with pm.Model() as model:
        MISSING[name](covariate())
        model["x"].set_value(np.where(np.arange(40) == 1, np.nan, 0))
        (y,) = simulate("y")["y"]
    assert np.isnan(y[:, 1]).all()
    others = np.delete(y, 1, axis=1)
    assert 100 * others.mean(axis=0).var(axis=0).sum() < 0.2 * others.var(axis=(0, 1)).sum()


def counting(x):
    return pm.Deterministic(
        "y", scanned(lambda n, x: [pm.Poisson.dist(n + pt.exp(x))], [pt.zeros(40, "int64")], [x])
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda x: pm.Poisson("y", pt.exp(x)),
        lambda x: pm.OrderedLogistic("y", x, np.array([-1.0, 1])),
        lambda x: pm.Multinomial("y", 5, pt.special.softmax(x[:, None] * [1, 2], axis=-1)),
        counting,
    ],
)
def test_a_missing_input_of_a_count_is_named(build):
    with pm.Model() as model:
        build(covariate())
        model["x"].set_value(np.where(np.arange(40) == 1, np.nan, 0))
        with pytest.raises(ValueError, match=r"simulate 'y': a parameter is NaN.*the data 'x'"):
            simulate("y")


def test_two_calls_of_a_solver_that_has_one_work_array():
    work = np.empty(3)

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def solver(rate):
        work[:] = rate * np.arange(3)
        return work

    with pm.Model():
        gap = solver(pm.Flat("mu")) - solver(pm.HalfFlat("tau"))
        pm.Normal("y", gap, 1e-9, shape=3)
        (y,) = simulate("y")["y"]
    np.testing.assert_allclose(y, np.outer(MU - TAU, np.arange(3)), atol=1e-6)


@pytest.mark.usefixtures("forgiving")
def test_a_count_that_does_not_match_is_no_interrupt(monkeypatch):
    def twice(_, function):
        return lambda *values: function(*values) and function(*values)

    monkeypatch.setattr(request._Notes, "jit_compile", twice)
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"))
        with pytest.warns(SteinWarning, match="PyMC's own call.*200 evaluations"):
            assert simulate("y")["y"].shape == (1, 100)


def test_code_that_may_change_the_process_runs_alone(monkeypatch):
    """Interpolated draws within `catch_warnings`, which two threads must not be in at once."""
    original, alone, threads = InterpolatedRV.rng_fn, threading.Lock(), set()

    def rng_fn(cls, *arguments):
        assert alone.acquire(blocking=False)
        threads.add(threading.get_ident())
        values = original(*arguments)
        alone.release()
        return values

    monkeypatch.setattr(InterpolatedRV, "rng_fn", classmethod(rng_fn))
    with pm.Model(), ThreadPoolExecutor(3) as executor:
        pm.Flat("mu")
        pm.Interpolated("y", np.linspace(0, 1, 50), np.ones(50), shape=600)
        simulate("y", executor=executor)
    assert len(threads) > 1


def next_number():
    return np.random.random()  # noqa: NPY002


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_workers_global_generator_is_put_back(fallbacks):
    fallbacks.allow("'y'")
    seeding = {"initializer": np.random.seed, "initargs": (5,)}
    with pm.Model(), ProcessPoolExecutor(1, multiprocessing.get_context("fork"), **seeding) as pool:
        pm.CustomDist("y", pm.Flat("mu"), random=lambda mu, rng, size: np.random.normal())  # noqa: NPY002
        simulate("y", executor=pool)
        assert pool.submit(next_number).result() == np.random.RandomState(5).random()


def test_pymcs_warnings_point_at_the_caller():
    with pm.Model(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pm.Normal("y", mu := pm.Flat("mu"), observed=0.0)
        pm.Potential("p", -mu)
        for call in (pm.sample_posterior_predictive, sample_posterior_predictive):
            call([{"mu": 0.0}], progressbar=False)
    theirs, ours = ((x.filename, x.lineno) for x in said if "Potentials" in str(x.message))
    assert ours == theirs
