"""An executor changes where a draw's work is done, and nothing else."""

import multiprocessing
import os
import threading
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

from pymc_stein import SteinWarning, sample_posterior_predictive
from tests.helpers import dataset
from tests.model.test_executor import LosingAWorker

pytestmark = pytest.mark.usefixtures("without_c")

TRACE = dataset(1, length=np.random.default_rng(0).uniform(0.5, 3, 40))


def simulated(model, executor=None, **options):
    names = [rv.name for rv in model.free_RVs if rv.name != "length"]
    options |= {"random_seed": 3, "return_inferencedata": False, "executor": executor}
    return sample_posterior_predictive(TRACE, model, names, **options)


def with_simulator(random):
    with pm.Model() as model:
        pm.CustomDist("simulated", pm.Flat("length"), random=random)
    return model


@pytest.fixture
def model(fallbacks):
    """A covariance for each draw, then a user's simulator, then balanced noise on top."""
    fallbacks.allow("'simulated'")
    with pm.Model() as model:
        covariance = pm.gp.cov.Matern32(1, pm.Flat("length"))(np.arange(12.0)[:, None] ** 0.8)
        f = pm.MvNormal("f", 0, covariance)
        walk = pm.CustomDist("simulated", f, random=lambda f, rng, size: rng.normal(f))
        pm.Poisson("y", pm.math.exp(walk))
    return model


def assert_same(result, expected):
    assert list(result) == list(expected) == ["f", "simulated", "y"]
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=1e-12)


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_seed_gives_the_same_outcomes_on_an_executor(model, replicates):
    expected = simulated(model, replicates=replicates)
    with ThreadPoolExecutor(3) as executor:
        assert_same(simulated(model, executor, replicates=replicates), expected)
    noise = (expected["simulated"] - expected["f"]).ravel()
    assert len(set(noise.round(9))) == noise.size


def test_dask_cluster_with_a_worker_lost_midway(model):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"preload": ["pymc_stein.predictive.simulate"]}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        executor = LosingAWorker(client)
        result = simulated(model, executor)
        assert executor.victim not in client.nthreads()
        where = with_simulator(lambda length, rng, size: np.float64(os.getpid()))
        assert os.getpid() not in simulated(where, client)["simulated"]
    assert_same(result, simulated(model))


@pytest.mark.usefixtures("forgiving")
def test_a_pool_that_breaks_midway_is_survived(model):
    class Breaking(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            if self.tasks < 30:
                return super().submit(*arguments)
            (future := Future()).set_exception(BrokenExecutor())
            return future

    with Breaking(2) as executor, pytest.warns(SteinWarning, match="lost a worker"):
        result = simulated(model, executor)
    assert_same(result, simulated(model))


@pytest.mark.usefixtures("forgiving")
def test_a_simulator_that_cannot_be_sent_runs_here(fallbacks):
    fallbacks.allow("'simulated'")
    lock = threading.Lock()
    model = with_simulator(lambda length, rng, size: rng.normal(length + lock.locked()))
    with ThreadPoolExecutor(2) as executor, pytest.warns(SteinWarning, match="failed.*pickle"):
        result = simulated(model, executor)
    np.testing.assert_array_equal(result["simulated"], simulated(model)["simulated"])


def test_a_fault_in_the_model_names_the_variable_and_not_the_executor():
    model = with_simulator(lambda length, rng, size: rng.normal(0, 2.5 - length))
    with ThreadPoolExecutor(2) as executor, pytest.raises(ValueError, match="simulate 'simulated'"):
        simulated(model, executor)
    with pytest.raises(TypeError, match="executor must be"):
        simulated(model, 2)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_do_not_repeat_each_others_noise(fallbacks):
    fallbacks.allow("'simulated'")
    model = with_simulator(lambda length, rng, size: np.random.normal())  # noqa: NPY002
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        values = simulated(model, executor)["simulated"]
    assert len(np.unique(values)) == values.size
