"""Posterior predictive draws from thinned draws, against PyMC's own from a long independent run."""

from collections import defaultdict
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

import pymc_stein
from benchmarks import models
from benchmarks.quality.posteriors import Posterior, all_posteriors, some
from benchmarks.quality.targets import SIZE, to_posterior
from benchmarks.quality.thinning import thin
from benchmarks.quality.yardstick import STATISTICS, Quantities
from benchmarks.reporting import geometric_mean, publish, save, table

KEPT, NEW_INPUTS, SUMS = 100, 30, 20
SEEDS = 4  # for each of a posterior's runs
REPLICATES = {"one replicate": 1, "four replicates": 4}
WAYS = [*REPLICATES, "evenly spaced, balanced", "thinned, independent"]


def at_new_inputs(name, outcome, link):
    """A regression on 80 rows, which predicts at inputs that reach half as far again."""
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-2, 2, 80), np.linspace(-3, 3, NEW_INPUTS)
    y = pm.draw(outcome(link(1 + 0.4 * x), 0.5), random_seed=1)
    with pm.Model() as model:
        a, b, spread = pm.Normal("a", 0, 2), pm.Normal("b"), pm.HalfNormal("spread")
        model.register_rv(outcome(link(a + b * x), spread), "y", observed=y)

    def predict(model):
        mean = link(model["a"] + model["b"] * new)
        model.register_rv(outcome(mean, model["spread"]), "new")

    return Posterior(f"{name}, new inputs", model, None, True), predict


def regressions():
    cuts, exp = np.array([-0.5, 0.5, 1.5, 2.5]), pm.math.exp
    for name, outcome, link in [
        ("normal", lambda m, s: pm.Normal.dist(m, s), None),
        ("Student t", lambda m, s: pm.StudentT.dist(7, mu=m, sigma=s), None),
        ("gamma", lambda m, s: pm.Gamma.dist(mu=m, sigma=s * m), exp),
        ("log-normal", lambda m, s: pm.LogNormal.dist(m, s), None),
        ("negative binomial", lambda m, s: pm.NegativeBinomial.dist(m, 1 / s**2), exp),
        ("zero-inflated", lambda m, s: pm.ZeroInflatedPoisson.dist(exp(-s / 2), m), exp),
        ("censored", lambda m, s: pm.Censored.dist(pm.Normal.dist(m, s), 0, None), None),
        ("ordinal", lambda m, s: pm.OrderedLogistic.dist(m, cuts * 2 * s), None),
    ]:
        yield at_new_inputs(name, outcome, link or (lambda x: x))


def new_groups():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(20), 8), rng.normal(size=160)
    counts = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.4, 20)[group]))
    with pm.Model() as model:
        level = pm.Normal("a", 0, 2) + pm.HalfNormal("tau") * pm.Normal("z", shape=20)
        pm.Poisson("y", pm.math.exp(level[group] + pm.Normal("b") * x), observed=counts)

    def predict(model):
        level = model["a"] + model["tau"] * pm.Normal("new z", shape=NEW_INPUTS // 3)
        own = level[np.arange(NEW_INPUTS) // 3]
        pm.Poisson("new", pm.math.exp(own + model["b"] * x[:NEW_INPUTS]))

    return Posterior("Poisson, new groups", model, None, True), predict


def gaussian_process():
    x, y, model = models.observe_curve(30)
    predict = partial(models.extend_curve, x, y, points=NEW_INPUTS)
    return Posterior("GP, new inputs", model, None, True), predict


def cases(posteriordb):
    """Yield a posterior, the model that predicts, and its outcome's name."""
    for posterior in all_posteriors(posteriordb):
        yield posterior, posterior.model, posterior.model.observed_RVs[0].name
    for posterior, predict in [*regressions(), new_groups(), gaussian_process()]:
        with posterior.model.copy() as model:
            predict(model)
        yield posterior, model, "new"


def with_sums(outcomes):
    """Return some outcomes, and differences and random sums of those within a row."""
    outcomes = some(outcomes.T).T.astype(float)
    rng, count = np.random.default_rng(0), outcomes.shape[1]
    pairs = np.array([rng.permutation(count)[:2] for _ in range(SUMS)]).T
    subsets = rng.permuted(np.tile(np.arange(count) < count // 2, (SUMS, 1)), axis=1)
    return outcomes, np.hstack(
        [outcomes[:, pairs[0]] - outcomes[:, pairs[1]], outcomes @ subsets.T]
    )


def simulated(call, model, names, draws, seed, **options):
    options |= {"random_seed": seed, "progressbar": False, "return_inferencedata": False}
    arrays = call(draws, model, var_names=names, **options)
    return {name: np.concatenate(arrays[name]) for name in names}


def measure(model, name, runs, reference):
    """Return ratios by (way, kind). `runs` are pairs of all draws and the thinned ones."""

    def independent(draws, seed):
        return with_sums(
            simulated(pm.sample_posterior_predictive, model, [name], draws, seed)[name]
        )

    def balanced(draws, seed, replicates=1):
        call = pymc_stein.sample_posterior_predictive
        return with_sums(simulated(call, model, [name], draws, seed, replicates=replicates)[name])

    truths = independent(reference, 0)
    # An outcome that differs from its usual value in under one draw in 100 has no sd to judge.
    judged = [(x != np.median(x, axis=0)).mean(axis=0) >= 1 / KEPT for x in truths]
    known = [Quantities(x[:, own]) for x, own in zip(truths, judged, strict=True)]
    errors = defaultdict(list)
    for run, (everything, thinned) in enumerate(runs):
        flat = xr.Dataset(
            {k: (x.dims, x.values.reshape(1, SIZE, *x.shape[2:])) for k, x in everything.items()}
        )
        whole, stride, seeds = (
            independent(everything, 1 + run),
            SIZE // KEPT,
            run * SEEDS + np.arange(SEEDS),
        )
        repeated = independent(thinned.isel(chain=[0] * SEEDS), 100 + run)
        found = {
            "baseline": [[x[start::stride] for x in whole] for start in range(stride)],
            **{way: [balanced(thinned, x, n) for x in seeds] for way, n in REPLICATES.items()},
            "evenly spaced, balanced": [
                balanced(flat.isel(draw=slice(7 * seed % stride, None, stride)), seed)
                for seed in seeds
            ],
            "thinned, independent": zip(*(np.split(x, SEEDS) for x in repeated), strict=True),
            "all draws, independent": [whole],
        }
        for way, results in found.items():
            for result in results:
                for i, kind in enumerate(["outcomes", "sums"]):
                    values = result[i][:, judged[i]]
                    errors[way, kind].append(
                        [*known[i].errors(values), known[i].ends_error(values)]
                    )
    return {
        (way, kind): np.mean(own, axis=0) / np.mean(errors["baseline", kind], axis=0)
        for (way, kind), own in errors.items()
    }


def measure_case(posterior, model, name, cache):
    runs = []
    for chains in posterior.runs(cache):
        draws = to_posterior(posterior.model, chains)
        rows = thin(draws, posterior.model, draws=KEPT).rows
        runs.append((draws, to_posterior(posterior.model, chains.reshape(1, SIZE, -1)[:, rows])))
    ratios = measure(
        model, name, runs, to_posterior(posterior.model, posterior.reference(cache)[None])
    )
    if model[name].dtype.startswith("int"):  # a count's quantiles jump
        for own in ratios.values():
            own[3] = np.nan
    return ratios


def run(posteriordb, cache, write):
    results = {p.name: measure_case(p, model, name, cache) for p, model, name in cases(posteriordb)}
    rows = [
        [name, way, kind, *ratios]
        for name, own in results.items()
        for (way, kind), ratios in own.items()
        if way != "baseline"
    ]
    save("outcomes", ["model", "draws and noise", "quantities", *STATISTICS], rows, write)
    scalar = [r for name, r in results.items() if not name.startswith("GP")]
    continuous = [r for r in scalar if not np.isnan(r["one replicate", "outcomes"][3])]
    rows = []
    for way in [*WAYS, "all draws, independent"]:
        columns = [
            [r[way, "outcomes"][i] for r in own]
            for i, own in enumerate([scalar] * 3 + [continuous])
        ]
        rows.append([way, *(f"{geometric_mean(x):.2f} ({max(x):.2f})" for x in columns)])
    text = table(["draws and noise", *STATISTICS], rows)
    publish("quality.md", "simulated outcomes", text, write)
