import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pymc as pm
import pytest
from distributed import Client, LocalCluster

from pymc_stein.model import compiling, evaluation
from tests.helpers import dataset, group, origins


def functions_held():
    return len(evaluation._worker_functions)


def test_threads_compile_once(idata, schools, thinned, monkeypatch):
    compiled, compile_pymc = [], compiling.compile_pymc
    monkeypatch.setattr(evaluation, "_worker_functions", {})
    monkeypatch.setattr(
        compiling, "compile_pymc", lambda *a, **k: compiled.append(a) or compile_pymc(*a, **k)
    )
    with ThreadPoolExecutor(3) as executor:
        for _ in range(2):
            result = pm.stein_thin(idata, schools, draws=60, executor=executor)
    assert origins(result) == origins(thinned)
    assert len(compiled) == 1


def test_processes_see_changed_data(rng):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("center", 0.0))
    x = rng.normal(size=1000)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for center in (0.0, 7.0):
            pm.set_data({"center": center}, model=model)
            kept = group(pm.stein_thin(dataset(x=x + center), model, executor=executor))
            assert float(kept.x.mean()) == pytest.approx(center, abs=0.01)


class LosingAWorker:
    """A Dask client one of whose workers dies when half of the tasks have been handed out."""

    def __init__(self, client):
        self.client, self.futures = client, []

    def submit(self, *arguments):
        self.futures.append(self.client.submit(*arguments))
        if len(self.futures) == 20:
            self.futures[0].result()
            (victim,) = self.client.who_has(self.futures[:1])[self.futures[0].key]
            self.victim = victim
            self.client.run(lambda: os.kill(os.getpid(), 9), workers=[victim], on_error="ignore")
        return self.futures[-1]


def test_dask_cluster_with_a_worker_lost_midway(idata, schools, thinned):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # On a busy machine, importing PyMC with the first task can outlast a worker's heartbeat.
    options["preload"] = ["pymc_stein.model.evaluation"]
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        executor = LosingAWorker(client)
        result = pm.stein_thin(idata, schools, draws=60, executor=executor)
        assert executor.victim not in client.nthreads()
        assert max(client.run(functions_held).values()) == 1
        direct = pm.stein_thin(idata, schools, draws=60, executor=client)
    assert len(executor.futures) > 30
    assert origins(result) == origins(direct) == origins(thinned)
