"""Whole workflows as a user would type them: fit, thin to 100, and take the next step.

Each returns a model, its trace, and the step. That gives a figure to report, and its scale.
"""

import tempfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy.integrate import solve_ivp

import pymc_stein
from benchmarks import models
from benchmarks.speed.clocks import best_seconds, timed

KEPT, OFFSETS = 100, 5
SAMPLING = {"chains": 4, "random_seed": 0, "progressbar": False}


def upper_band(outcomes):
    """Return the 95% quantile of each outcome, and its sd."""
    return outcomes.quantile(0.95, ["chain", "draw"]).values, outcomes.std(["chain", "draw"]).values


def predicting(model):
    def step(trace, is_ours):
        call = (pymc_stein if is_ours else pm).sample_posterior_predictive
        options = {"predictions": True, "random_seed": 1, "progressbar": False}
        return upper_band(call(trace, model, var_names=["new"], **options).predictions["new"])

    return model, pm.sample(model=model, **SAMPLING), step


def ode():
    """Fit an epidemic's early growth, and solve for its whole course at each draw."""
    rng, days = np.random.default_rng(0), np.arange(20)
    with pm.Model() as model:
        contact, recovery = pm.LogNormal("contact", -1, 0.3), pm.LogNormal("recovery", -2, 0.2)
        cases = pm.LogNormal("seed", 1, 1) * pm.math.exp((contact - recovery) * days)
        pm.Poisson("cases", cases, observed=rng.poisson(3 * np.exp(0.2 * days)))

    def course(contact, recovery, seed):
        def change(_, state):
            infections = contact * state[0] * state[1]
            return -infections, infections - recovery * state[1]

        options = {"t_eval": np.arange(30, 150), "rtol": 1e-9, "atol": 1e-12}
        return solve_ivp(change, (0, 150), [1, seed / 1e6], **options).y[1]

    def step(trace, _):
        draws = (trace.posterior[x].values.ravel() for x in ("contact", "recovery", "seed"))
        infected = np.array(list(map(course, *draws)))
        return np.quantile(infected, 0.95, axis=0), infected.std(axis=0)

    return model, pm.sample(model=model, **SAMPLING), step


def gaussian_process():
    x, y, model = models.observe_curve(40)
    with model:
        fitted = predicting(model)
        models.extend_curve(x, y, model, 400)
    return fitted


def forecast():
    rng, y = np.random.default_rng(0), np.zeros((20, 60))
    for t in range(1, 60):
        y[:, t] = rng.normal(0.8 * y[:, t - 1])
    with pm.Model() as model:
        terms = 0, [pm.Normal("rho")], pm.HalfNormal("sigma")
        models.autoregression("y", *terms, pm.Normal.dist(), observed=y)
        fitted = predicting(model)
        models.autoregression("new", *terms, pm.Normal.dist(y[:, -1:], 0.01), shape=(20, 365))
    return fitted


def bambi_predict():
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30_300), "group": np.arange(30_300) % 30})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data.x + rng.normal(0, 0.4, 30)[data.group]))
    model = bambi.Model("y ~ x + (1 | group)", data[:300], family="poisson")

    def step(trace, is_ours):
        options = {"data": data[300:], "kind": "response", "inplace": False, "random_seed": 1}
        with pymc_stein.balanced_noise() if is_ours else nullcontext():
            return upper_band(model.predict(trace, **options).posterior_predictive["y"])

    return model, model.fit(**SAMPLING), step


def state_space_forecast():
    from pymc_extras.statespace import structural

    rng = np.random.default_rng(0)
    months = pd.date_range("2020-01-01", periods=60, freq="MS")
    series = pd.DataFrame({"y": rng.normal(0, 0.5, 60).cumsum() + rng.normal(0, 0.3, 60)}, months)
    level = structural.LevelTrend(name="level", order=1, innovations_order=1)
    state_space = (level + structural.MeasurementError(name="noise")).build(verbose=False)
    with pm.Model(coords=state_space.coords) as model:
        pm.Deterministic("P0", pm.math.constant(np.eye(1)), dims=state_space.param_dims["P0"])
        pm.Normal("initial_level", dims=state_space.param_dims["initial_level"])
        pm.HalfNormal("sigma_level", dims=state_space.param_dims["sigma_level"])
        pm.HalfNormal("sigma_noise")
        state_space.build_statespace_graph(series)

    def step(trace, is_ours):
        options = {"start": months[-1], "periods": 24, "random_seed": 1, "progressbar": False}
        with pymc_stein.balanced_noise() if is_ours else nullcontext():
            result = state_space.forecast(trace, verbose=False, **options)
        return upper_band(result["forecast_observed"])

    return model, pm.sample(model=model, **SAMPLING), step


def marketing_budget():
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, channels = np.random.default_rng(0), ["tv", "radio", "search", "social", "print"]
    spend = pd.DataFrame(rng.gamma(1, 0.5, (156, 5)), columns=channels)
    sales = pd.Series(rng.normal(2 + np.tanh(spend) @ [1, 0.8, 0.7, 0.6, 0.5], 0.2), name="y")
    spend["week"] = pd.date_range("2022-01-03", periods=156, freq="W-MON")
    options = {"adstock": GeometricAdstock(l_max=8), "saturation": LogisticSaturation()}
    mmm = MMM(date_column="week", channel_columns=channels, **options)
    idata = mmm.fit(spend, sales, **SAMPLING)

    def step(trace, _):
        mmm.idata = trace
        budgets = mmm.budget_optimizer("2025-01-06", "2025-12-29").allocate_budget(3).budgets
        return budgets.values, 3

    return mmm, idata, step


def file_size(trace):
    with tempfile.TemporaryDirectory() as folder:
        trace.to_netcdf(path := Path(folder) / "trace.nc")
        return path.stat().st_size


def measure(name):
    """Thin and step twice. Evenly spaced draws come first, and compile the step for both sides."""
    model, idata, step = globals()[name]()
    slices = (slice(start, None, 4000 // KEPT) for start in range(OFFSETS))
    evenly = np.array([step(idata.isel(draw=x, missing_dims="ignore"), False)[0] for x in slices])
    thinning = []

    def ours():
        options = {"draws": KEPT, "progressbar": False}
        thinned, seconds = timed(lambda: pm.stein_thin(idata, model, **options))
        thinning.append(seconds)
        return thinned, step(thinned, True)[0]

    ((thinned, figure), first), (_, later) = timed(ours), timed(ours)
    (truth, scale), whole = timed(lambda: step(idata, False))
    errors = [np.sqrt(np.mean(((x - truth) / scale) ** 2)) for x in (figure, evenly)]
    figures = {"first": first, "later": later, "whole": whole, "errors": errors}
    if name == "marketing_budget":
        figures["first thinning"] = thinning[0]
        figures["sizes"] = [file_size(idata), file_size(thinned)]
    if name == "state_space_forecast":
        balanced = best_seconds(lambda: step(thinned, True))
        figures["on the same draws"] = balanced / best_seconds(lambda: step(thinned, False))
    return figures
