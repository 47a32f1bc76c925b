"""One measurement a process: ``python -m benchmarks.speed.cases NAME ARGS`` prints JSON.

Imports are local, because each case runs in a fresh process and some in another environment.
"""

import json
import re
import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import peers

SIZE = 300


def memory(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def timed(call):
    start = perf_counter()
    return call(), perf_counter() - start


def with_peak(call):
    """Return the result, the seconds, and how far resident memory rose."""
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    return *timed(call), memory("VmHWM") - before


def selector(name, count, dimension):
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
        return lambda: thin_array(points, scores, SIZE, **options)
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
    while not runs or (len(runs) < 9 and sum(run[1] for run in runs) < 6):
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


def limits(footprint):
    """Return one core's read bandwidth over `footprint` bytes, and its float32 FMA rate."""
    import numba

    from pymc_stein.core.simd import WIDTH, load, lowest, splat

    @numba.njit
    def read(values, passes):
        a = b = splat(0)
        for _ in range(passes):
            for block in range(0, len(values) // WIDTH - 1, 2):
                a, b = a + load(values, block), b + load(values, block + 1)
        return lowest(a + b)

    @numba.njit
    def multiply_add(x, steps):
        a, b, c, d, e = splat(1), splat(2), splat(3), splat(4), splat(5)
        for _ in range(steps):
            a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        return lowest(a + b + c + d + e)

    values, passes, steps = np.ones(footprint // 4, np.float32), 2 * 10**9 // footprint, 10**7
    reading = min(timed(lambda: read(values, passes))[1] for _ in range(4))
    arithmetic = min(timed(lambda: multiply_add(0.5, steps))[1] for _ in range(4))
    return {"bytes": footprint * passes / reading, "flops": 10 * WIDTH * steps / arithmetic}


def whole_call(name, posteriordb):
    """Sample and then thin, as the first things a new process does."""
    import pymc as pm

    import pymc_stein
    from benchmarks import models

    if name == "logistic":
        features, labels = models.read_uci("Breast Wisconsin")
        model = models.logistic(models.standardized(features), labels)
    elif name == "stochastic volatility":
        model = models.stochastic_volatility()
    else:
        build, data = {"radon": (models.radon, "radon_mn")}.get(
            name, (models.eight_schools, "eight_schools")
        )
        model = build(models.read_posteriordb(Path(posteriordb), "data", data))
    options = {"model": model, "progressbar": False}
    idata, sampling = timed(lambda: pm.sample(chains=4, cores=2, random_seed=0, **options))
    first, second = (timed(lambda: pymc_stein.stein_thin(idata, **options))[1] for _ in range(2))
    return {"sample": sampling, "first": first, "second": second, "version": pm.__version__}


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
