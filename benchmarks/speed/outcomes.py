"""Cases that time posterior predictive draws, beside PyMC's call on all draws."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import xarray as xr

import pymc_stein
from benchmarks import models
from benchmarks.speed.clocks import best_seconds, timed, with_peak

QUIET = {"progressbar": False, "predictions": True, "var_names": ["new"]}
CUTS = np.array([0.0, 0.7, 1.3, 2])
FAMILIES = {
    "normal": lambda m, s: pm.Normal("new", m, s),
    "normal, six predictors": lambda m, s: pm.Normal("new", m, s),
    "Poisson": lambda m, s: pm.Poisson("new", pm.math.exp(m)),
    "negative binomial": lambda m, s: pm.NegativeBinomial("new", pm.math.exp(m), 3 * s),
    "Poisson, mean 3,000": lambda m, s: pm.Poisson("new", 1000 * pm.math.exp(m)),
    "zero-inflated Poisson": lambda m, s: pm.ZeroInflatedPoisson("new", 0.7 * s, pm.math.exp(m)),
    "gamma": lambda m, s: pm.Gamma("new", mu=pm.math.exp(m), sigma=s),
    "Student's t": lambda m, s: pm.StudentT("new", 4, mu=m, sigma=s),
    "truncated normal": lambda m, s: pm.TruncatedNormal("new", m, s, lower=0),
    "log-normal": lambda m, s: pm.LogNormal("new", m, s),
    "beta": lambda m, s: pm.Beta("new", mu=pm.math.sigmoid(m), nu=10 * s),
    "Wald": lambda m, s: pm.Wald("new", pm.math.exp(m), s),
    "von Mises": lambda m, s: pm.VonMises("new", m, s),
    "mixture of 30 normals": lambda m, s: pm.NormalMixture(
        "new", np.full(30, 1 / 30), m[:, None] + np.arange(30), s
    ),
    "ordinal": lambda m, s: pm.OrderedLogistic("new", m, CUTS * s, compute_p=False),
}


def regression(family, rows):
    rng = np.random.default_rng(0)
    has_six = family.endswith("six predictors")
    with pm.Model() as model:
        if has_six:
            effect = pm.Data("x", rng.normal(0, 0.4, (rows, 6))) @ pm.Normal("b", shape=6)
        else:
            effect = pm.Data("x", rng.normal(0, 0.4, rows)) * pm.Normal("b")
        FAMILIES[family](pm.Normal("a") + effect, pm.HalfNormal("s"))
    trace = xr.Dataset(
        {name: (("chain", "draw"), rng.normal(1, 0.05, (4, 1000))) for name in "abs"}
    )
    if has_six:
        trace["b"] = ("chain", "draw", "predictor"), rng.normal(1, 0.05, (4, 1000, 6))
    return model, trace, trace.isel(chain=[0], draw=slice(100))


def cheap(family, rows, with_pymc, replicates=1):
    """Time the best of three calls, after one that compiles."""
    model, trace, kept = regression(family, rows)

    def ours():
        call = pymc_stein.sample_posterior_predictive
        return call(kept, model, replicates=replicates, **QUIET).predictions["new"].nbytes

    small = regression(family, 10)
    pymc_stein.sample_posterior_predictive(small[2], small[0], **QUIET)
    size, _, peak = with_peak(ours)
    figures = {"seconds": best_seconds(ours), "peak": peak, "size": size}
    if with_pymc:
        pm.sample_posterior_predictive(kept, model, **QUIET)
        figures["pymc"] = best_seconds(
            lambda: pm.sample_posterior_predictive(trace, model, **QUIET)
        )
    return figures


WIDE_AND_LONG = {
    "Dirichlet, 40 vectors of 50": lambda s: pm.Dirichlet("new", s * np.ones((40, 50))),
    "Dirichlet, 40 vectors of 200": lambda s: pm.Dirichlet("new", s * np.ones((40, 200))),
    "Dirichlet, 40 vectors of 2,000": lambda s: pm.Dirichlet("new", s * np.ones((40, 2000))),
    "Multinomial, 40 vectors of 200": lambda s: multinomial(s, 200),
    "Multinomial, 40 vectors of 2,000": lambda s: multinomial(s, 2000),
    "GARCH, 2,000 steps": lambda s: pm.GARCH11("new", s, 0.2, 0.5, 1, shape=2000),
    "GARCH, 30,000 steps": lambda s: pm.GARCH11("new", s, 0.2, 0.5, 1, shape=30_000),
}


def multinomial(scale, parts):
    weights = pm.math.softmax(scale * np.linspace(-2, 2, parts))
    pm.Multinomial("new", 200, weights, shape=(40, parts))


def wide_or_long(name, draws):
    """Time both calls on the same draws, once compiled."""
    _, _, kept = regression("normal", 1)
    kept = kept.isel(draw=slice(draws))
    with pm.Model() as model:
        WIDE_AND_LONG[name](pm.HalfNormal("s"))

    def seconds(package):
        return best_seconds(lambda: package.sample_posterior_predictive(kept, model, **QUIET), 30)

    return {"pymc": seconds(pm), "seconds": seconds(pymc_stein)}


def first_call(package):
    """Time a process's first call on a small model, once its draws have been thinned."""
    model, trace, _ = regression("normal", 60)
    thinned = pymc_stein.stein_thin(trace, draws=100, debias=False, progressbar=False)
    call = {"pymc": pm, "ours": pymc_stein}[package].sample_posterior_predictive
    return {"seconds": timed(lambda: call(thinned, model, **QUIET))[1]}


def costly(package):
    """A response averaged over a population of 2,000 at each of 1,000 doses, from a cold start."""
    rng = np.random.default_rng(0)
    doses, population = np.linspace(-2, 2, 1000), rng.normal(size=(2000, 1))
    with pm.Model() as model:
        a, b, s = pm.Normal("a", 1, 0.05), pm.Normal("b", 1, 0.05), pm.LogNormal("s", 0, 0.05)
        response = pm.math.sigmoid(a + b * doses + s * population).mean(axis=0)
        pm.Normal("new", response, 0.1)
    values = dict(zip("abs", rng.normal(1, 0.05, (3, 4, 1000)), strict=True))
    trace = xr.Dataset({name: (("chain", "draw"), x) for name, x in values.items()})

    def ours():
        thinned = pymc_stein.stein_thin(trace, model, draws=100, progressbar=False)
        return pymc_stein.sample_posterior_predictive(thinned, model, **QUIET)

    def theirs():
        return pm.sample_posterior_predictive(trace, model, **QUIET)

    return {"seconds": timed({"pymc": theirs, "ours": ours}[package])[1]}


def queue_length(load, rng, size):
    """Simulate 300,000 arrivals in a Python loop, and return the last one's wait."""
    wait = 0.0
    for step in (rng.exponential(0.5 * load, 300_000) - rng.exponential(size=300_000)).tolist():
        wait = max(wait + step, 0.0)
    return np.array(wait)


def on_workers():
    """Time a costly simulator, alone and on two workers that have already imported PyMC."""
    _, _, kept = regression("normal", 1)
    with pm.Model() as model:
        pm.CustomDist("new", pm.HalfNormal("s"), random=queue_length)

    def seconds(executor):
        call = pymc_stein.sample_posterior_predictive
        return timed(lambda: call(kept, model, executor=executor, replicates=2, **QUIET))[1]

    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        seconds(processes)
        return {"alone": seconds(None), "processes": seconds(processes)}


def forecast(steps):
    slopes = [0.6 * (a := pm.Normal("a")), 0.2 * a]
    models.autoregression("new", 0, slopes, pm.HalfNormal("s"), pm.Normal.dist(), shape=(20, steps))


def gaussian_process(points):
    x = np.linspace(0, 10, 50)[:, None]
    gp = models.gaussian_process(pm.HalfNormal("a"), pm.HalfNormal("b"))
    given = {"X": x, "y": np.sin(x[:, 0]), "sigma": pm.HalfNormal("s")}
    gp.conditional("new", np.linspace(0, 15, points)[:, None], given=given)


def dependent(name, size, with_pymc):
    """Time the best of two calls, after one that compiles."""
    _, trace, kept = regression("normal", 1)
    with pm.Model() as model:
        {"forecast": forecast, "GP": gaussian_process}[name](size)

    def call(package, draws):
        return package.sample_posterior_predictive(draws, model, **QUIET).predictions["new"].nbytes

    call(pymc_stein, kept.isel(draw=[0, 1]))
    size, seconds, peak = with_peak(lambda: call(pymc_stein, kept))
    seconds = min(seconds, timed(lambda: call(pymc_stein, kept))[1])
    figures = {"seconds": seconds, "peak": peak, "size": size}
    if with_pymc:
        call(pm, kept.isel(draw=[0, 1]))
        figures["pymc"] = timed(lambda: call(pm, trace))[1]
        figures["pymc on as many"] = timed(lambda: call(pm, kept))[1]
    return figures
