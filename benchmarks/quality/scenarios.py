"""Two scenarios at one seed, against PyMC's two calls at one seed.

Each model has a dose, which is 0 in the first scenario. The parameters' draws are exact ones.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_stein
from benchmarks import models
from benchmarks.quality import dependent
from benchmarks.quality.outcomes import KEPT, simulated
from benchmarks.quality.targets import SIZE
from benchmarks.quality.yardstick import STATISTICS, Quantities
from benchmarks.reporting import geometric_mean, publish, save, table

RUNS, SEEDS, REFERENCE = 6, 6, 40_000
DOSES = {"small": 0.1, "large": 1.0}
X = np.linspace(-1, 1, 20)
CUTS = np.array([-0.5, 0.5, 1.5])


def line(m, r, dose):
    return m * (1 + dose) + r * X


def new_groups(m, s, r, dose):
    effects = s * (1 + dose / 2) * pm.Normal("z", shape=10) / 2
    return pm.Normal("y", line(m, r, dose) + effects[np.arange(20) // 2], 0.5)


def autoregression(m, s, r, dose):
    start, steps = pm.Normal.dist(1), dependent.STEPS
    return models.autoregression("y", m * (1 + dose), [r - 0.2 * dose], s, start, steps=steps)


def epidemic(m, s, r, dose):
    return dependent.epidemic(m * (1 - 0.3 * dose), s, r)


def gaussian_process(m, s, r, dose):
    return dependent.MODELS["Matern GP"](m, s, r * (1 + dose / 2))


def revenue(m, s, r, dose):
    sales = pm.LogNormal("sales", line(m, r, -dose), s / 3, shape=(6, 20))
    return pm.Deterministic("y", (1 + dose) * sales.sum(axis=-1))


def shares(m, s, r, dose):
    return dependent.probabilities(m * (1 + dose), s)


# For a count: its parameters, PyMC's family, and SciPy's, which gives the shared uniform number.
COUNTS = {
    "Bernoulli": (lambda x, s, xp, dose: [1 / (1 + xp.exp(-x))], pm.Bernoulli, stats.bernoulli),
    "Poisson": (lambda x, s, xp, dose: [3 * xp.exp(x)], pm.Poisson, stats.poisson),
    "Poisson, from 50 to 500": (
        lambda x, s, xp, dose: [50 * 10**dose * xp.exp(x / 50)],
        pm.Poisson,
        stats.poisson,
    ),
    "binomial": (lambda x, s, xp, dose: [30, 1 / (1 + xp.exp(-x))], pm.Binomial, stats.binom),
    "negative binomial": (
        lambda x, s, xp, dose: [3 * s, 1 / (1 + 2 * xp.exp(x))],
        lambda name, n, p: pm.NegativeBinomial(name, n=n, p=p),
        stats.nbinom,
    ),
}


def count(name):
    parameters_of, family, _ = COUNTS[name]
    return lambda m, s, r, dose: family("y", *parameters_of(line(m, r, dose), s, pt, dose))


MODELS = {
    "normal": lambda m, s, r, dose: pm.Normal("y", line(m, r, dose), s),
    "normal, wider": lambda m, s, r, dose: pm.Normal("y", line(m, r, dose), s * (1 + dose)),
    "log-normal": lambda m, s, r, dose: pm.LogNormal("y", line(m, r, dose), s / 2),
    "gamma": lambda m, s, r, dose: pm.Gamma("y", mu=pt.exp(line(m, r, dose)), sigma=s),
    "Student's t": lambda m, s, r, dose: pm.StudentT("y", 7, mu=line(m, r, dose), sigma=s),
    "beta": lambda m, s, r, dose: pm.Beta("y", mu=pt.sigmoid(line(m, r, dose)), nu=8 * s),
    "mixture": lambda m, s, r, dose: pm.NormalMixture(
        "y", [0.7 - 0.2 * dose, 0.3 + 0.2 * dose], line(m, r, dose)[:, None] + np.array([0, 3]), s
    ),
    **{name: count(name) for name in COUNTS},
    "zero-inflated": lambda m, s, r, dose: pm.ZeroInflatedPoisson(
        "y", r - 0.1 * dose, 3 * pt.exp(line(m, r, dose))
    ),
    "ordinal": lambda m, s, r, dose: pm.OrderedLogistic("y", line(m, r, dose), CUTS * s),
    "new groups": new_groups,
    "AR(1)": autoregression,
    "binomial epidemic": epidemic,
    "Matern GP": gaussian_process,
    "multinomial": lambda *given: pm.Multinomial("y", 40, shares(*given), shape=(4, 5)),
    "Dirichlet": lambda *given: pm.Dirichlet("y", 10 * shares(*given), shape=(4, 5)),
    "a total": revenue,
}


def draws_and_runs():
    with pm.Model() as prior:
        dependent.parameters()
        draws = pm.sample_prior_predictive(REFERENCE + RUNS * SIZE, random_seed=0).prior
    draws = draws.to_dataset() if hasattr(draws, "children") else draws
    runs = [draws.isel(draw=slice(i * SIZE, (i + 1) * SIZE)) for i in range(RUNS)]
    thinned = [pm.stein_thin(run, prior, draws=KEPT, progressbar=False) for run in runs]
    stride = SIZE // KEPT
    spaced = [run.isel(draw=slice(i, None, stride)) for run in runs[::2] for i in range(stride)]
    return draws.isel(draw=slice(RUNS * SIZE, None)), thinned, spaced


def scenarios(worlds, draws, seed, package=pm):
    """Return each world's outcomes, as (draw, scalar)."""
    results = (
        simulated(package.sample_posterior_predictive, x, ["y"], draws, seed) for x in worlds
    )
    return [x["y"].reshape(len(x["y"]), -1).astype(float) for x in results]


def with_shared_uniform(name, reference):
    """The same from SciPy's quantiles."""
    parameters_of, _, family = COUNTS[name]
    m, s, r = (reference[x].values[0, :SIZE, None] for x in "msr")
    uniform = special.ndtr(np.random.default_rng(0).normal(size=(SIZE, len(X))))
    return [
        family.ppf(uniform, *parameters_of(line(m, r, dose), s, np, dose))
        for dose in [0.0, *DOSES.values()]
    ]


def contrast_sd(results, later):
    return np.sqrt(np.vstack([x[later] - x[0] for x in results]).var(axis=0).mean())


def measure(name, reference, thinned, spaced):
    from pymc.model.transform.optimization import freeze_model  # which keeps PyMC 6's compiled code

    with pm.Model() as model:
        MODELS[name](*dependent.parameters(), pm.Data("dose", 0.0))
    worlds = [freeze_model(pm.do(model, {"dose": dose})) for dose in [0.0, *DOSES.values()]]
    truths = scenarios(worlds, reference, 0)
    theirs = [scenarios(worlds, draws, seed) for seed, draws in enumerate(spaced, start=1)]
    ours = [
        scenarios(worlds, thinned[seed % RUNS], seed, pymc_stein) for seed in range(RUNS * SEEDS)
    ]
    for later, change in enumerate(DOSES, start=1):
        # An outcome that seldom differs from its usual value has no sd to judge.
        judged = (truths[later] != np.median(truths[later], axis=0)).mean(axis=0) >= 1 / KEPT
        known = Quantities(truths[later][:, judged])
        effect = (truths[later] - truths[0]).mean(axis=0)

        def errors(results, later=later, judged=judged, known=known, effect=effect):
            of_contrast = [((x[later] - x[0]).mean(axis=0) - effect) ** 2 for x in results]
            of_later = [known.errors(x[later][:, judged]) for x in results]
            return np.array([np.mean(of_contrast), *np.mean(of_later, axis=0)])

        sd = contrast_sd(ours, later)
        shared = np.nan
        if name in COUNTS:
            shared = contrast_sd([with_shared_uniform(name, reference)], later)
        ratios = errors(ours) / errors(theirs)
        yield [name, change, sd / contrast_sd(theirs, later), sd / shared, *ratios]


def run(write):
    inputs = draws_and_runs()
    rows = [row for name in MODELS for row in measure(name, *inputs)]
    header = ["contrast's sd", "the same, over a shared uniform's", "contrast's mean"]
    header += [f"later scenario's {x}" for x in STATISTICS[:3]]
    save("scenarios", ["model", "change", *header], rows, write)
    cells = []
    for change in DOSES:
        columns = np.array([row[2:] for row in rows if row[1] == change]).T
        columns = [x[~np.isnan(x)] for x in columns]
        cells.append([change, *(f"{geometric_mean(x):.2f} ({max(x):.2f})" for x in columns)])
    publish("quality.md", "scenarios", table(["change", *header], cells), write)
