"""How often draws of unknown origin are said not to follow the posterior, and the cost."""

import argparse
from time import perf_counter
from unittest.mock import patch

import numpy as np
import pymc as pm
import xarray as xr

from benchmarks.reporting import quiet, save
from pymc_stein import selection

RUNS, SIZES = 30, (500, 4000)


def funnel():
    pm.Normal("effect", 0, pm.math.exp(pm.Normal("log_tau")), shape=8)


def horseshoe():
    pm.Normal("b", 0, pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=10))


def banana():
    pm.Normal("y", pm.Normal("x") ** 2, 0.5)


MODELS = {
    "normal": lambda: pm.Normal("x", shape=200),
    "funnel": funnel,
    "banana": banana,
    "horseshoe": horseshoe,
    "skewed": lambda: pm.Gamma("x", 0.3, 1, shape=30),
    "heavy tails": lambda: pm.StudentT("x", 2, shape=5),
    "kinks": lambda: pm.Laplace("x", 0, 1, shape=20),
    "simplex": lambda: pm.Dirichlet("p", np.full(6, 0.7)),
}
POORLY_FITTED = ["funnel", "banana", "skewed"]


def is_rejected(posterior, model):
    thinned = pm.stein_thin(posterior, model, draws=100, progressbar=False)
    return np.isnan(thinned.stein_diagnostics.attrs["equivalent_draws"])


def exact_runs(model, size):
    values = pm.draw(model.free_RVs, RUNS * size, random_seed=size)
    for run in np.arange(RUNS * size).reshape(RUNS, 1, size):
        arrays = {rv.name: x[run] for rv, x in zip(model.free_RVs, values, strict=True)}
        yield xr.Dataset(
            {k: (("chain", "draw", k + "_dim")[: x.ndim], x) for k, x in arrays.items()}
        )


def measured(name):
    spent = [0.0]

    def timed(weighted, test=selection.find_misfit):
        start, found = perf_counter(), test(weighted)
        spent[0] += perf_counter() - start
        return found

    with pm.Model() as model:
        MODELS[name]()
    runs = [run for size in SIZES for run in exact_runs(model, size)]
    is_rejected(runs[0], model)
    with patch.object(selection, "find_misfit", timed):
        start, alarms = perf_counter(), sum(is_rejected(run, model) for run in runs)
        longer = spent[0] / (perf_counter() - start - spent[0])
    caught = ""
    if name in POORLY_FITTED:
        options = {"obj_optimizer": pm.adam(learning_rate=1e-3), "progressbar": False}
        fit = pm.fit(15_000, model=model, random_seed=1, **options)
        with model:
            caught = sum(is_rejected(fit.sample(2000, random_seed=i), model) for i in range(5))
        caught = f"{caught} of 5"
    return [name, f"{alarms} of {len(runs)}", caught, f"{longer:.0%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/results")
    write = parser.parse_args().write
    quiet()
    header = ["posterior", "exact runs rejected", "ADVI rejected", "time added"]
    save("approximations", header, map(measured, MODELS), write)
