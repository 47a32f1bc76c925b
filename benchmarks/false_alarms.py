"""How often a healthy run with no recorded log density is said not to be its model's."""

import argparse
from collections import Counter

import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_stein
from benchmarks.reporting import publish, quiet, table

SEEDS = 8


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


def verdicts(sampler):
    for build in MODELS:
        with pm.Model() as model:
            build(np.random.default_rng(0))
            for seed in range(SEEDS):
                thinned = pymc_stein.stein_thin(sample(sampler, model, seed), progressbar=False)
                yield thinned.stein_diagnostics.attrs["witness"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/diagnostics.md")
    write = parser.parse_args().write
    quiet()
    rows = []
    for sampler in ("SMC", "Slice", "Metropolis", "NUTS and Slice"):
        found = Counter(verdicts(sampler))
        tested = found["converged run"] + found["none"]
        rows.append([sampler, found.total(), tested, found["none"]])
        print(rows[-1], flush=True)
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    text = table(["sampler", "runs", "converged", "false alarms"], rows)
    publish("diagnostics.md", "false alarms", text, write)
