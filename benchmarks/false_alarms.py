"""How often a healthy run is matched as it is, for seeming not to follow its model."""

import argparse

import numpy as np
import nutpie
import pymc as pm
from scipy.special import expit

import pymc_stein
from benchmarks.reporting import publish, quiet, table

SEEDS = 8
NUTS_SEEDS = 40
ALARMS = ("Monte Carlo error", "pooled")


def regression(rng):
    x = rng.normal(1, 1, (40, 3))
    pm.Normal("y", x @ pm.Normal("b", shape=3), pm.HalfNormal("s"), observed=rng.normal(x.sum(1)))


def logistic(rng):
    x = rng.normal(size=(25, 4))
    labels = rng.random(25) < expit(2 * x[:, 0])
    pm.Bernoulli("y", logit_p=pm.Normal("a") + x @ pm.Laplace("b", 0, 2, shape=4), observed=labels)


def groups(rng):
    level = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", level, 12, observed=rng.normal(8, 12, 8))


def heavy_tails(rng):
    nu, mu, s = pm.Gamma("nu", 2, 0.3), pm.Cauchy("mu", 0, 1), pm.HalfCauchy("s", 1)
    pm.StudentT("y", nu, mu=mu, sigma=s, observed=rng.standard_t(3, 8))


def counts(rng):
    mean, alpha = pm.Gamma("mean", 1, 0.2), pm.Exponential("alpha", 0.2)
    pm.ZeroInflatedNegativeBinomial(
        "y", pm.Beta("p", 1, 1), mean, alpha, observed=rng.poisson(2, 20)
    )


def shares(rng):
    p = pm.Dirichlet("p", pm.Gamma("concentration", 3, 1) * np.ones(4))
    pm.Multinomial("y", 12, p, observed=rng.multinomial(12, [0.1, 0.2, 0.3, 0.4]))


def two_modes(rng):
    pm.Normal("y", pm.Normal("x") ** 2, pm.LogNormal("s", 0, 0.3), observed=rng.normal(1, 1, 3))


def change_point(rng):
    rates, day = pm.Exponential("rates", 0.3, shape=2), pm.DiscreteUniform("day", 1, 19)
    y = rng.poisson(np.repeat([2, 4], 10))
    pm.Poisson("y", pm.math.switch(np.arange(20) < day, rates[0], rates[1]), observed=y)


def wide_regression(rng):
    x = rng.normal(size=(150, 60))
    pm.Normal("y", x @ pm.Normal("b", shape=60), pm.HalfNormal("s"), observed=rng.normal(x[:, 0]))


def many_groups(rng):
    rates = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=98)
    pm.Poisson("y", pm.math.exp(rates), observed=rng.poisson(rng.lognormal(0, 0.7, 98)))


def centred_groups(rng):
    level = pm.Normal("level", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), shape=20)
    pm.Normal("y", level, 1, observed=rng.normal(0, 2, 20))


def sparse_rates(rng):
    pm.Poisson("y", pm.Gamma("rates", 0.5, 1, shape=30), observed=rng.poisson(0.3, 30))


WIDE = [wide_regression, many_groups, centred_groups, sparse_rates]
MODELS = [regression, logistic, groups, heavy_tails, counts, shares, two_modes, change_point]


def sample(sampler, model, seed):
    options = {"chains": 2 + seed % 3, "cores": 1, "random_seed": seed, "progressbar": False}
    options["compute_convergence_checks"] = False
    first, *rest = model.continuous_value_vars
    if sampler == "SMC":
        return pm.sample_smc(1000, **options)
    if sampler == "Metropolis":
        return pm.sample(3000, tune=500, step=pm.Metropolis(), **options)
    step = [pm.Slice([first, *rest])]
    if sampler != "Slice":
        step = [pm.NUTS([first]), *(pm.Slice([x]) for x in rest)]
    return pm.sample(700, tune=300, step=step, **options)


def runs(sampler):
    """Yield each run and its model. NUTS is compiled once a model, and so can have more seeds."""
    for build in MODELS[:-1] + WIDE if sampler == "NUTS" else MODELS:
        with pm.Model() as model:
            build(np.random.default_rng(0))
            if sampler != "NUTS":
                yield from ((sample(sampler, model, seed), model) for seed in range(SEEDS))
                continue
        compiled = nutpie.compile_pymc_model(model)
        for seed in range(NUTS_SEEDS):
            options = {"chains": 1 + seed % 4, "cores": 1, "progress_bar": False}
            yield nutpie.sample(compiled, seed=seed, **options), model


def count(sampler):
    verdicts = []
    for idata, model in runs(sampler):
        attrs = pymc_stein.stein_thin(
            idata, model, draws=100, progressbar=False
        ).stein_diagnostics.attrs
        has_converged = attrs["input_ess"] >= 100 and not attrs["input_rhat"] > 1.05
        verdicts.append([1, has_converged, any(text in attrs["fallback"] for text in ALARMS)])
    return np.sum(verdicts, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/diagnostics.md")
    write = parser.parse_args().write
    quiet()
    rows = []
    for sampler in ("NUTS", "SMC", "Slice", "Metropolis", "NUTS and Slice"):
        rows.append([sampler, *count(sampler)])
        print(rows[-1], flush=True)
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    text = table(["sampler", "runs", "converged", "false alarms"], rows)
    publish("diagnostics.md", "false alarms", text, write)
