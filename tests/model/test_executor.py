import multiprocessing
import os
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import patch

import pymc as pm
import pytest
from distributed import Client, LocalCluster

from pymc_stein import SteinWarning
from pymc_stein.graphs import compiling, workers
from tests.helpers import dataset, group, normal_model, origins


def functions_held():
    return len(workers._worker_functions)


def test_threads_compile_once(rng):
    model, trace = normal_model(3), dataset(x=rng.normal(size=(1000, 3)))
    expected = origins(pm.stein_thin(trace, model))
    spy = patch.object(compiling, "compile_pymc", wraps=compiling.compile_pymc)
    with ThreadPoolExecutor(3) as executor, spy as compile_pymc:
        for _ in range(2):
            assert origins(pm.stein_thin(trace, model, executor=executor)) == expected
    assert compile_pymc.call_count == 1


class Counting(ProcessPoolExecutor):
    parcels = 0

    def submit(self, function, key, parcel, *arguments):
        self.parcels += parcel is not None
        return super().submit(function, key, parcel, *arguments)


def test_a_process_gets_the_data_once_and_again_when_they_change(rng):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("center", 0.0))
    x = rng.normal(size=1000)
    with Counting(1, multiprocessing.get_context("spawn")) as executor:
        for center, parcels in [(0.0, 1), (0.0, 1), (7.0, 2)]:
            pm.set_data({"center": center}, model=model)
            kept = group(pm.stein_thin(dataset(x=x + center), model, executor=executor))
            assert float(kept.x.mean()) == pytest.approx(center, abs=0.01)
            assert executor.parcels == parcels


@pytest.mark.usefixtures("forgiving")
def test_a_broken_pool_is_survived(idata, schools, thinned):
    class Broken:
        def submit(self, *arguments):
            future = Future()
            future.set_exception(BrokenExecutor())
            return future

    with pytest.warns(SteinWarning, match="lost a worker"):
        result = pm.stein_thin(idata, schools, draws=60, executor=Broken())
    assert origins(result) == origins(thinned)


class LosingAWorker:
    """A Dask client one of whose workers dies once it has the function and more is to come."""

    def __init__(self, client):
        self.client, self.futures, self.victim = client, [], None

    def submit(self, function, key, parcel, *arguments):
        future = self.client.submit(function, key, parcel, *arguments)
        self.futures.append(future)
        if parcel is not None and self.victim is None:
            future.result()
            (self.victim,) = self.client.who_has([future])[future.key]
            kill = {"workers": [self.victim], "on_error": "ignore"}
            self.client.run(lambda: os.kill(os.getpid(), 9), **kill)
        return future


def test_dask_cluster_with_a_worker_lost_midway(idata, schools, thinned):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # On a busy machine, importing PyMC with the first task can outlast a worker's heartbeat.
    options["preload"] = ["pymc_stein.model.density"]
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        executor = LosingAWorker(client)
        result = pm.stein_thin(idata, schools, draws=60, executor=executor)
        assert executor.victim not in client.nthreads()
        assert max(client.run(functions_held).values()) == 1
        direct = pm.stein_thin(idata, schools, draws=60, executor=client)
    assert len(executor.futures) > 30
    assert origins(result) == origins(direct) == origins(thinned)
