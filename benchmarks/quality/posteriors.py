"""Posteriors whose predictions are judged: five NUTS runs to thin, and a long one to judge by.

A prediction is the model's expected outcome at one observation. It is computed in NumPy from the
unconstrained draws, so the yardstick does not lean on the package.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.special import expit

from benchmarks import models
from benchmarks.quality.targets import CHAINS, DRAWS, stored, to_points, to_posterior

RUNS, REFERENCE_DRAWS, MOST_PREDICTIONS = 5, 10_000, 60


@dataclass
class Posterior:
    name: str
    model: pm.Model
    expected: Callable  # variables by name, each (n, size) -> outcomes (n, observations)
    held_out: bool
    target_accept: float = 0.9
    adaptation: str = "diag"

    def runs(self, cache):
        """Return independent runs, shaped (run, chain, draw, d)."""
        chains = stored(cache, f"{self.name} runs", lambda: self._sample(RUNS * CHAINS, DRAWS, 1))
        return chains.reshape(RUNS, CHAINS, DRAWS, -1)

    def reference(self, cache):
        chains = stored(cache, f"{self.name} long", lambda: self._sample(4, REFERENCE_DRAWS, 2))
        return np.concatenate(chains)

    def predictions(self, points):
        variables = to_posterior(self.model, points[None])
        return self.expected({k: x.values.reshape(len(points), -1) for k, x in variables.items()})

    def _sample(self, chains, draws, seed):
        options = {"chains": chains, "random_seed": seed, "target_accept": self.target_accept}
        options |= {"nuts_sampler": "nutpie", "nuts": {"adaptation": self.adaptation}}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        return to_points(self.model, pm.sample(draws, model=self.model, **options).posterior)


def some(rows):
    """Keep evenly spaced observations."""
    count = min(len(rows), MOST_PREDICTIONS)
    return np.asarray(rows)[np.arange(count) * len(rows) // count]


def linear(design, *names, link=lambda x: x):
    return lambda v: link(np.hstack([v[name] for name in names]) @ some(design).T)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def real_posteriors(folder):
    def read(name):
        return models.read_posteriordb(folder, "data", name)

    data = read("kilpisjarvi_mod")
    line = linear(with_intercept(data["x"]), "alpha", "beta")
    yield Posterior("kilpisjarvi", models.kilpisjarvi(data), line, held_out=False)

    data = read("diamonds")
    design = np.array(data["X"])[:, 1:]
    price = linear(with_intercept(design - design.mean(axis=0)), "Intercept", "b")
    # With a diagonal mass matrix, each draw of this one takes hundreds of steps.
    yield Posterior("diamonds", models.diamonds(data), price, held_out=False, adaptation="low_rank")

    data = read("radon_mn")
    counties = some(np.arange(data["J"]))
    yield Posterior(
        "radon",
        models.radon(data),
        lambda v: v["mean"] + v["spread"] * v["z"][:, counties],
        held_out=False,
    )

    data = read("earnings")
    design = with_intercept(data["height"], data["male"], np.multiply(data["height"], data["male"]))
    model = models.flat_regression(design, np.log(data["earn"]))
    yield Posterior("earnings", model, linear(design, "beta"), held_out=True)

    data = read("kidiq")
    score = linear(with_intercept(data["mom_hs"], data["mom_iq"]), "beta")
    yield Posterior("kidscore", models.kidscore(data), score, held_out=True)

    data = read("arK")
    lags = with_intercept(*(data["y"][data["K"] - k : -k] for k in range(1, data["K"] + 1)))
    yield Posterior("arK", models.lagged_regression(data), linear(lags, "alpha", "beta"), True)

    model = models.eight_schools(read("eight_schools"))
    yield Posterior("eight schools", model, lambda v: v["mu"] + v["tau"] * v["z"], held_out=True)

    features, labels = models.read_uci("Breast Wisconsin")
    features = models.standardized(features)
    log_odds = linear(with_intercept(features), "beta")
    yield Posterior("breast cancer", models.logistic(features, labels), log_odds, held_out=True)


def product():
    """Only a times b is identified, so the posterior is a curved ridge."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=50)
    with pm.Model() as model:
        slope = pm.Normal("a", 1, 0.5) * pm.Normal("b", 1, 0.5)
        pm.Normal("y", slope * x, 0.3, observed=x + rng.normal(0, 0.3, 50))
    return Posterior("product a b", model, lambda v: v["a"] * v["b"] * x, False, 0.95)


def michaelis_menten():
    """All x lie well below k, so little but v / k is identified."""
    rng = np.random.default_rng(0)
    x = np.linspace(0.05, 1, 40)
    with pm.Model() as model:
        rate = pm.LogNormal("v", 1, 1) * x / (pm.LogNormal("k", 1, 1) + x)
        pm.Normal("y", rate, 0.05, observed=4 * x / (5 + x) + rng.normal(0, 0.05, 40))
    return Posterior("Michaelis-Menten", model, lambda v: v["v"] * x / (v["k"] + x), True, 0.95)


def groups():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), 25)
    with pm.Model() as model:
        level = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau", 2) * pm.Normal("z", shape=12)
        pm.Normal("y", level[group], 1, observed=rng.normal(rng.normal(1, 1, 12)[group]))
    return Posterior("12 groups", model, lambda v: v["mu"] + v["tau"] * v["z"], held_out=False)


def poisson_groups(count=400):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(count), 5), rng.normal(size=5 * count)
    counts = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.5, count)[group]))
    with pm.Model() as model:
        level = pm.Normal("a", 0, 2) + pm.HalfNormal("tau") * pm.Normal("z", shape=count)
        pm.Poisson("y", pm.math.exp(level[group] + pm.Normal("b") * x), observed=counts)

    def rate(v):
        return np.exp(v["a"] + v["tau"] * v["z"][:, some(group)] + v["b"] * some(x))

    return Posterior(f"Poisson, {count} groups", model, rate, held_out=False)


def horseshoe():
    """Three of 20 coefficients matter, under the regularised horseshoe prior."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 20))
    y = design[:, :3] @ [2, -1, 0.5] + rng.normal(size=100)

    def coefficients(z, local, tau):
        return z * tau * local / (1 + (tau * local / 2) ** 2) ** 0.5

    with pm.Model() as model:
        z, local = pm.Normal("z", shape=20), pm.HalfCauchy("local", 1, shape=20)
        beta = coefficients(z, local, pm.HalfCauchy("tau", 0.1))
        pm.Normal("y", design @ beta, pm.HalfNormal("sigma", 2), observed=y)

    def outcome(v):
        return coefficients(v["z"], v["local"], v["tau"]) @ some(design).T

    return Posterior("horseshoe", model, outcome, held_out=False, target_accept=0.99)


def saturating_response():
    """Sales respond to the spend on three channels, each along a Hill curve."""
    rng = np.random.default_rng(0)
    log_spend = np.log(rng.gamma(2, 0.5, (120, 3)))
    sales = 2 + expit(1.5 * (log_spend - [0, 0.5, -0.5])) @ [1, 2, 0.5] + rng.normal(0, 0.2, 120)
    with pm.Model() as model:
        base, top = pm.Normal("base", 0, 5), pm.LogNormal("top", 0, 1, shape=3)
        half, slope = pm.Normal("half", 0, 1, shape=3), pm.LogNormal("slope", 0.3, 0.3, shape=3)
        response = base + pm.math.sigmoid(slope * (log_spend - half)) @ top
        pm.Normal("y", response, pm.HalfNormal("sigma"), observed=sales)

    def outcome(v):
        shares = expit(v["slope"][:, None] * (some(log_spend) - v["half"][:, None]))
        return v["base"] + (shares * v["top"][:, None]).sum(axis=-1)

    return Posterior("saturating response", model, outcome, held_out=True, target_accept=0.95)


def all_posteriors(posteriordb=None):
    """Return those on which the method's shares were chosen, then those held out."""
    builders = [product, groups, poisson_groups, michaelis_menten, horseshoe, saturating_response]
    posteriors = [*(real_posteriors(posteriordb) if posteriordb else []), *(b() for b in builders)]
    return sorted(posteriors, key=lambda posterior: posterior.held_out)
