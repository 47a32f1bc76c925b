"""Outcomes that depend on each other, and totals, against PyMC's own from a long run.

The parameters' draws are exact ones, from distributions about as wide as a fit would leave them.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

import pymc_stein
from benchmarks import models
from benchmarks.quality.outcomes import KEPT, REPLICATES, simulated
from benchmarks.quality.targets import SIZE
from benchmarks.quality.yardstick import STATISTICS, Quantities
from benchmarks.reporting import geometric_mean, publish, save, table

STEPS, RUNS, SEEDS, REFERENCE = 36, 3, 4, 20_000
START = pm.DiracDelta.dist


def parameters():
    """A level, a scale and a persistence."""
    return pm.Normal("m", 0.5, 0.1), pm.LogNormal("s", 0, 0.1), pm.Beta("r", 80, 20)


def scanned(name, step, starts, given, output=0, support="t", **options):
    def with_updates(*arguments):
        outputs = step(*arguments)
        return outputs, collect_default_updates(outputs, inputs=arguments)

    def dist(*arguments):
        paths, _ = pytensor.scan(with_updates, None, starts, arguments[:-1], n_steps=STEPS)
        return paths[output] if len(starts) > 1 else paths

    signature = ",".join(["()"] * len(given)) + f"->({support})"
    return pm.CustomDist(name, *given, dist=dist, signature=signature, **options)


def autoregression(m, s, r):
    return models.autoregression("y", m, [r, -0.2], s, START(1.0), steps=STEPS)


def garch(m, s, r):
    return pm.GARCH11("y", 0.1 * s, m / 4, r, 1.0, steps=STEPS)


def diffusion(m, s, r):
    def drift_and_spread(x, m, s):
        return m * x - x**3 / 4, s

    return pm.EulerMaruyama("y", 0.2, drift_and_spread, (m, s), init_dist=START(0.5), steps=STEPS)


def random_walk(m, s, r):
    return pm.GaussianRandomWalk("y", m / 5, s, init_dist=pm.Normal.dist(m, 0.5), steps=STEPS)


def local_trend(m, s, r):
    def step(level, slope, s):
        return [pm.Normal.dist(level + slope, 0.5 * s), pm.Normal.dist(slope, 0.1 * s)]

    return scanned("y", step, [np.float64(0), np.float64(0.1)], [s])


def epidemic(m, s, r):
    def step(healthy, ill, m, r):
        new = pm.Binomial.dist(healthy, 1 - pt.exp(-0.6 * m * ill / 2000))
        return [healthy - new, ill + new - pm.Binomial.dist(ill, 1 - r), new]

    return scanned("y", step, [np.int64(1900), np.int64(100), None], [m, r], 2, dtype="int64")


def markov_chain(m, s, r):
    def step(state, r):
        return [pm.Categorical.dist(((1 - r) / 4 + r * pt.eye(4))[state])]

    return scanned("y", step, [np.int64(0)], [r], dtype="int64")


def hidden_markov(m, s, r):
    def step(regime, m, s, r):
        regime = pt.switch(pm.Bernoulli.dist((1 + r) / 2), regime, 1 - regime)
        return [regime, pm.Normal.dist(4 * m * regime, s / 2)]

    return scanned("y", step, [np.int64(0), None], [m, s, r], 1)


def illness_and_death(m, s, r):
    """Each of ten patients is well, ill or dead, and costs most while ill."""

    def step(state, m, r):
        luck = pm.Uniform.dist(shape=10)
        worsens = luck < pt.stack([m / 5, m / 10, 0])[state]
        recovers = pt.eq(state, 1) & (luck > r)
        state = state + worsens - recovers
        return [state, pt.constant([1.0, 5.0, 0.0])[state]]

    return scanned("y", step, [pt.zeros(10, "int64"), None], [m, r], 1, support="t,k")


def counts(m, s, r):
    def step(last, m, r):
        return [pm.Poisson.dist(4 * m + 0.8 * r * last)]

    return scanned("y", step, [np.int64(5)], [m, r], dtype="int64")


def process(kernel, noise):
    def build(m, s, r):
        x = np.linspace(0, 10, 12)[:, None]
        gp = models.gaussian_process(2 * r, s, kernel)
        given = {"X": x, "y": np.sin(x[:, 0]), "sigma": m}
        return gp.conditional("y", np.linspace(5, 16, 60)[:, None], noise, given=given)

    return build


def student(m, s, r):
    return pm.MvStudentT("y", 8, mu=m * np.ones(10), scale=s * (r / 2 + (1 - r / 2) * np.eye(10)))


def probabilities(m, s):
    return pt.special.softmax(m * np.linspace(-1, 1, 5) + s * np.eye(5)[1] / 2, axis=-1)


MODELS = {
    "AR(2)": autoregression,
    "GARCH(1, 1)": garch,
    "Euler-Maruyama": diffusion,
    "random walk": random_walk,
    "local linear trend": local_trend,
    "binomial epidemic": epidemic,
    "Markov chain": markov_chain,
    "hidden Markov": hidden_markov,
    "illness and death": illness_and_death,
    "autoregressive counts": counts,
    "smooth GP": process(pm.gp.cov.ExpQuad, False),
    "Matern GP": process(pm.gp.cov.Matern32, False),
    "GP with noise": process(pm.gp.cov.ExpQuad, True),
    "multivariate t": student,
    "multinomial": lambda m, s, r: pm.Multinomial("y", 40, probabilities(m, s), shape=(4, 5)),
    "Dirichlet": lambda m, s, r: pm.Dirichlet("y", 10 * probabilities(m, s), shape=(4, 5)),
    "Dirichlet-multinomial": lambda m, s, r: pm.DirichletMultinomial(
        "y", 40, 20 * probabilities(m, s), shape=(4, 5)
    ),
}

X = np.linspace(-1, 1, 30)
TERMS = {
    "normal": lambda m, s, r: pm.Normal("y", m + r * X, s, shape=(6, 30)),
    "Poisson": lambda m, s, r: pm.Poisson("y", pt.exp(1 + m + r * X), shape=(6, 30)),
    "gamma": lambda m, s, r: pm.Gamma("y", mu=pt.exp(m + r * X), sigma=s, shape=(6, 30)),
    "AR(2)": autoregression,
    "Matern GP": MODELS["Matern GP"],
}
SUMS = {
    "weighted sum": lambda y: (y * pt.linspace(0.5, 1.5, y.shape[-1])).sum(axis=-1),
    "running total": lambda y: y.cumsum(axis=-1),
}


class Case:
    """A model, its thinned runs, and the errors of evenly spaced draws with PyMC's noise."""

    def __init__(self, build, names):
        with pm.Model() as prior:
            parameters()
            count = REFERENCE + RUNS * SIZE
            draws = pm.sample_prior_predictive(count, random_seed=0).prior
        draws = draws.to_dataset() if hasattr(draws, "children") else draws
        runs = [draws.isel(draw=slice(i * SIZE, (i + 1) * SIZE)) for i in range(RUNS)]
        self.thinned = [pm.stein_thin(run, prior, draws=KEPT, progressbar=False) for run in runs]
        with pm.Model() as self.model:
            build(*parameters())
        everything = simulated(pm.sample_posterior_predictive, self.model, names, draws, 0)
        self.judged, self.known, self.baseline = {}, {}, {}
        for name, values in everything.items():
            spaced, reference = np.split(values.reshape(count, -1), [RUNS * SIZE])
            # An outcome that seldom differs from its usual value has no sd to judge.
            self.judged[name] = (reference != np.median(reference, axis=0)).mean(axis=0) >= 1 / KEPT
            self.known[name] = Quantities(reference[:, self.judged[name]].astype(float))
            self.baseline[name] = self._errors(name, np.split(spaced, len(spaced) // KEPT))

    def _errors(self, name, results):
        known, tables = (
            self.known[name],
            (x.reshape(len(x), -1)[:, self.judged[name]] for x in results),
        )
        return np.mean([[*known.errors(x), known.ends_error(x)] for x in tables], axis=0)

    def ratios(self, replicates):
        call, names = pymc_stein.sample_posterior_predictive, list(self.known)
        results = [
            simulated(call, self.model, names, thinned, seed, replicates=replicates)
            for run, thinned in enumerate(self.thinned)
            for seed in range(run * SEEDS, (run + 1) * SEEDS)
        ]
        ratios = {x: self._errors(x, [own[x] for own in results]) / self.baseline[x] for x in names}
        for name, own in ratios.items():
            if self.model[name].dtype.startswith("int"):  # a count's quantiles jump
                own[3] = np.nan
        return ratios


def summarised(rows):
    columns = np.array([row[-4:] for row in rows]).T
    return [f"{geometric_mean(x[~np.isnan(x)]):.2f} ({np.nanmax(x):.2f})" for x in columns]


def run(write):
    rows = []
    for name, build in MODELS.items():
        case = Case(build, ["y"])
        rows += [[name, way, *case.ratios(count)["y"]] for way, count in REPLICATES.items()]
    save("dependent", ["model", "noise", *STATISTICS], rows, write)
    cells = [[way, *summarised([row for row in rows if row[1] == way])] for way in REPLICATES]
    text = table([f"each outcome of {len(MODELS)} models", *STATISTICS], cells)
    publish("quality.md", "dependent outcomes", text, write)


def run_totals(write):
    """A variable's draws do not depend on what else is asked for, so naming a total is no help."""
    rows = []
    for terms, build in TERMS.items():

        def with_sums(*given, build=build):
            y = build(*given)
            for kind, add_up in SUMS.items():
                pm.Deterministic(kind, add_up(y))

        case = Case(with_sums, list(SUMS))
        for way, count in REPLICATES.items():
            rows += [[terms, kind, way, *ratios] for kind, ratios in case.ratios(count).items()]
    save("totals", ["terms", "total", "noise", *STATISTICS], rows, write)
    cells = [[way, *summarised([row for row in rows if row[2] == way])] for way in REPLICATES]
    publish("quality.md", "totals", table(["totals", *STATISTICS], cells), write)
