"""One measurement a process: ``python -m benchmarks.speed.cases NAME ARGS`` prints JSON.

Imports are local, because each case runs in a fresh process and some in another environment.
"""

import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import peers
from benchmarks.speed.clocks import best_seconds, memory, timed, with_peak

SIZE = 300
FLOPS_A_COORDINATE = 10  # the five multiply-adds of `sum_block`


def selector(name, count, dimension, size=SIZE):
    """Return a call that thins a standard normal, with the length scale given."""
    points = np.random.default_rng(0).normal(size=(count, dimension))
    scores, logp = -points, -np.einsum("ij,ij->i", points, points) / 2
    scale = np.sqrt(2 * dimension)
    if name in ("regularized", "anchored"):
        from pymc_stein import thin_array

        options = {"logp": logp, "hessian_diag": -np.ones_like(points), "progressbar": False}
        if name == "regularized":
            options |= {
                "method": name,
                "length_scale": scale,
                "standardize": False,
                "unique": False,
            }
        return lambda: thin_array(points, scores, size, **options)
    return {
        "kernax": lambda: peers.kernax(points, scores, logp, np.zeros(count), SIZE, scale),
        "stein-thinning": lambda: peers.stein_thinning(points, scores, SIZE, scale),
        "coreax": lambda: peers.coreax(points, SIZE, scale),
        "goodpoints": lambda: peers.stein_kernel_thinning(points, scores, SIZE, scale),
    }[name]


def selection(name, count, dimension):
    """Time the best of several calls. JAX peers compile on every call; that is taken out."""
    compiling = []
    if name in ("kernax", "coreax", "goodpoints"):

        def listen(event, seconds, **_):
            if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
                compiling.append(seconds)

        peers.jax_in_float64().monitoring.register_event_duration_secs_listener(listen)
    _, startup = timed(selector(name, 1200, 3))
    call, runs = selector(name, count, dimension), []
    while not runs or (len(runs) < 9 and sum(run[1] for run in runs) < 3):
        compiling.clear()
        rows, seconds, peak = with_peak(call)
        runs.append((seconds - sum(compiling), seconds, sum(compiling), peak))
    return {
        "seconds": min(runs)[0],
        "median": float(np.median([run[0] for run in runs])),
        "compile": min(runs)[2],
        "startup": startup,
        "peak": runs[0][3],
        "rows": rows.tolist(),
    }


def throughput(count, dimension):
    """Return a step's rates of arithmetic and of reading, and BLAS's in float32, on one core."""
    short, long = (selector("regularized", count, dimension, size) for size in (SIZE, 3 * SIZE))
    square, words = np.ones((1024, 1024), "f4"), np.ones(count * dimension, "f4")
    calls = [short, long, lambda: square @ square, lambda: [words @ words for _ in range(100)]]
    fewer, more, product, reading = np.min([[timed(x)[1] for x in calls] for _ in range(9)], axis=0)
    step = (more - fewer) / (2 * SIZE)
    return {
        "flops": FLOPS_A_COORDINATE * words.size / step,
        "most flops": 2 * len(square) ** 3 / product,
        "bytes": words.nbytes / step,
        "most bytes": 100 * words.nbytes / reading,
    }


def built(name, posteriordb):
    from benchmarks import models

    if name in ("eight schools", "radon"):
        build, data = {"radon": (models.radon, "radon_mn")}.get(
            name, (models.eight_schools, "eight_schools")
        )
        return build(models.read_posteriordb(Path(posteriordb), "data", data))
    if name.startswith("dense"):
        return models.dense_regression(int(name.split()[-1]))
    return getattr(models, re.sub("[ -]", "_", name.lower()))()


def whole_call(name, posteriordb):
    """Sample and then thin twice, as the first things a new process does."""
    import pymc as pm

    import pymc_stein

    options = {"model": built(name, posteriordb), "progressbar": False}
    idata, sampling = timed(lambda: pm.sample(chains=4, cores=2, random_seed=0, **options))
    first = timed(lambda: pymc_stein.stein_thin(idata, **options))[1]

    from pymc_stein.model.hessian import BoundedHessianDiagonals

    spent, call = [], BoundedHessianDiagonals.__call__

    def clocked(*arguments):
        result, seconds = timed(lambda: call(*arguments))
        spent.append(seconds)
        return result

    BoundedHessianDiagonals.__call__ = clocked
    second = timed(lambda: pymc_stein.stein_thin(idata, **options))[1]
    figures = {"sample": sampling, "first": first, "second": second, "hessians": sum(spent)}
    return figures | {"version": pm.__version__}


def normal_trace(dimension):
    import pymc as pm
    import xarray as xr

    with pm.Model() as model:
        pm.Normal("x", shape=dimension)
    x = np.random.default_rng(0).normal(size=(4, 1000, dimension))
    return xr.Dataset({"x": (("chain", "draw", "i"), x)}), model


def first_use():
    """Time a first call less a second: with numba's cache empty, the package's own compiling."""
    from pymc_stein import ksd_array, thin_array

    x = np.random.default_rng(0).normal(size=(4000, 10))

    def call():
        thin_array(x, -x, 100, hessian_diag=-np.ones_like(x), progressbar=False)
        ksd_array(x[:100], -x[:100], progressbar=False)

    return {"seconds": timed(call)[1] - timed(call)[1]}


def wide(dimension):
    """Thin 4,000 draws of a normal to 100, with the model compiled beforehand."""
    import pymc_stein

    trace, model = normal_trace(dimension)
    options = {"model": model, "progressbar": False}
    pymc_stein.stein_thin(trace.isel(draw=slice(5)), draws=1, **options)
    _, seconds, peak = with_peak(lambda: pymc_stein.stein_thin(trace, draws=100, **options))
    return {"seconds": seconds, "peak": peak}


def exact_hessians():
    """Time the published method's second call on a dense regression."""
    import xarray as xr

    import pymc_stein
    from benchmarks.models import dense_regression

    beta = np.random.default_rng(0).normal(size=(4, 250, 200))
    trace, model = xr.Dataset({"beta": (("chain", "draw", "i"), beta)}), dense_regression(200)
    options = {"method": "regularized", "hessian": "exact", "progressbar": False}
    pymc_stein.stein_thin(trace, model, draws=1, **options)
    return {"seconds": timed(lambda: pymc_stein.stein_thin(trace, model, draws=100, **options))[1]}


def executors():
    """Time a call on a costly gradient, alone and on two workers that have already compiled it."""
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
    from multiprocessing import get_context

    import xarray as xr

    import pymc_stein
    from benchmarks.models import costly_gradient

    beta = np.random.default_rng(0).normal(0, 0.004, (4, 600, 3))
    trace, model = xr.Dataset({"beta": (("chain", "draw", "i"), beta)}), costly_gradient()

    def seconds(executor, draws=slice(None)):
        options = {"draws": 20, "executor": executor, "progressbar": False}
        return timed(lambda: pymc_stein.stein_thin(trace.isel(draw=draws), model, **options))[1]

    with (
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
        ThreadPoolExecutor(2) as threads,
    ):
        seconds(processes), seconds(threads, slice(10))
        return {
            "alone": seconds(None),
            "processes": seconds(processes),
            "threads": seconds(threads),
        }


def outcomes(case, *arguments):
    from benchmarks.speed import outcomes

    return getattr(outcomes, case)(*arguments)


def emulation(draws, parameters, scalars):
    """Time thinning without a model, `mcse` and `emulate`, on positive nonlinear functions."""
    import xarray as xr

    import pymc_stein

    rng = np.random.default_rng(0)
    points = rng.normal(size=(4, draws // 4, parameters))
    idata = xr.Dataset({"x": (("chain", "draw", "parameter"), points)})

    def thin():
        return pymc_stein.stein_thin(idata, draws=100, debias=False, progressbar=False)

    thinned = thin()
    a, b, c = thinned.posterior["x"].values[0].T[rng.integers(parameters, size=(3, scalars))]
    values = (np.exp(0.3 * a) + 1 / (1 + np.exp(b + 0.3 * c))).T
    figures = {"thin": best_seconds(thin)}
    for call in (pymc_stein.mcse, pymc_stein.emulate):
        call(values[:, 0], thinned, idata, progressbar=False)
        step = partial(call, values, thinned, idata, progressbar=False)
        _, seconds, peak = with_peak(step)
        figures[call.__name__] = [best_seconds(step) if seconds < 1 else seconds, peak]
    return figures


def workflow(name):
    from benchmarks.speed import workflows

    return workflows.measure(name)


def importing():
    return {name: timed(lambda name=name: __import__(name))[1] for name in ("pymc", "pymc_stein")}


def ksd(count):
    from pymc_stein import ksd_array

    points = np.random.default_rng(0).normal(size=(count, 10))
    scores = -points
    ksd_array(points[:300], scores[:300], progressbar=False)
    _, seconds, peak = with_peak(lambda: ksd_array(points, scores, progressbar=False))
    return {"seconds": seconds, "peak": peak}


def lazy_trace(engine, folder):
    """Thin a file of 4,000 draws that also holds a Deterministic of 100,000 cells."""
    import dask.array
    import pymc as pm
    import xarray as xr

    import pymc_stein

    with pm.Model() as model:
        pm.Normal("x", shape=10)
    x = ("chain", "draw", "i"), np.random.default_rng(0).normal(size=(4, 1000, 10))
    field = dask.array.random.default_rng(0).random((4, 1000, 100_000), chunks=(1, 10, -1))
    trace, path = (
        xr.Dataset({"x": x, "field": (("chain", "draw", "cell"), field)}),
        f"{folder}/{engine}",
    )
    trace.to_zarr(path, group="posterior") if engine == "zarr" else trace.to_netcdf(
        path, group="posterior", engine=engine
    )
    options = {"model": model, "draws": 100, "progressbar": False}
    pymc_stein.stein_thin(trace[["x"]], **options)
    with xr.open_datatree(path, engine=engine) as opened:
        _, seconds, peak = with_peak(lambda: pymc_stein.stein_thin(opened, **options))
    return {"size": field.nbytes, "seconds": seconds, "peak": peak, "process": memory("VmHWM")}


def checks(scalars, folder):
    """Check a thinned file that holds a wide Deterministic."""
    import dask.array
    import xarray as xr

    import pymc_stein

    field = dask.array.random.default_rng(0).random((4, 1000, scalars), chunks=(1, 100, -1))
    path = f"{folder}/trace.nc"
    xr.Dataset({"field": (("chain", "draw", "cell"), field)}).to_netcdf(path, group="posterior")
    with xr.open_datatree(path) as trace:
        thinned = pymc_stein.stein_thin(trace, draws=100, debias=False, progressbar=False)
        calls = [pymc_stein.summary, pymc_stein.plot_error, pymc_stein.plot_selection]
        for call in calls:
            call(thinned, trace, coords={"cell": [0, 1]})
        figures = {call.__name__: with_peak(partial(call, thinned, trace))[1:] for call in calls}
    return {"size": field.nbytes, "calls": figures}


def interrupt(method):
    """Return the longest wait for Python's signal handlers, as Ctrl-C meets it."""
    import signal

    selector(method, 1200, 3)()
    call, ticks = selector(method, 1_000_000, 30), []
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {"seconds": np.diff(ticks).max()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
