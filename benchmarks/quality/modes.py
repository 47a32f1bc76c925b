"""The shares of separate modes, whatever the draws' order; and weighted draws."""

import warnings
from collections import defaultdict
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

from benchmarks.quality.targets import SIZE
from benchmarks.quality.yardstick import Quantities
from benchmarks.reporting import save
from pymc_stein import stein_thin, thin_array

SEEDS, KEPT, CHAINS = 20, 200, 8
ORDERS = ["by chain", "interleaved", "shuffled"]
SHAPES = ["alike", "unequal", "skewed"]
SKEW = 4  # the shape of a log-gamma variable, whose skewness is then -0.53


class Modes:
    """Two to six modes, 8 to 100 sd apart, with correlations of 0, 0.9 or 0.99."""

    def __init__(self, rng, dimension, shape):
        self.count, self.is_skewed = rng.integers(2, 7), shape == "skewed"
        self.masses = rng.dirichlet(np.full(self.count, 2))
        correlation, apart = rng.choice([0, 0.9, 0.99]), 8 * 12.5 ** rng.random()
        root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dimension))
        self.roots = np.array([root] * self.count)
        if shape != "alike":  # each has its own size, and its own signs of the correlations
            self.roots *= 3 ** rng.uniform(-1, 1, (self.count, 1, 1))
            self.roots *= rng.choice([-1, 1], (self.count, dimension, 1))
        self.centers = rng.normal(size=(self.count, dimension))
        if dimension == 1:
            self.centers[:, 0] = rng.permutation(np.cumsum(rng.uniform(1, 2, self.count)))
        # The nearest two are that far apart in the wider one's sd along the line between them.
        gaps = [
            step @ step / max(np.linalg.norm(step @ self.roots[k]) for k in (i, j))
            for i in range(self.count)
            for j in range(i)
            for step in [self.centers[i] - self.centers[j]]
        ]
        self.centers *= apart / min(gaps)

    def draw(self, rng, modes):
        size = len(modes), self.centers.shape[1]
        z = (
            np.log(rng.gamma(SKEW, 1 / SKEW, size)) * SKEW**0.5
            if self.is_skewed
            else rng.normal(size=size)
        )
        return self.centers[modes] + np.einsum("nij,nj->ni", self.roots[modes], z)

    def at(self, x):
        """Return the log density and the scores."""
        inverses = np.linalg.inv(self.roots)
        z = (x - self.centers[:, None]) @ inverses.mT
        heights, slopes = -(z**2) / 2, -z
        if self.is_skewed:
            grown = np.exp(np.minimum(z / SKEW**0.5, 300))
            heights, slopes = SKEW**0.5 * z - SKEW * grown, SKEW**0.5 * (1 - grown)
        terms = heights.sum(-1) + (np.log(self.masses) - np.linalg.slogdet(self.roots)[1])[:, None]
        return logsumexp(terms, axis=0), np.einsum(
            "kn,knj->nj", softmax(terms, axis=0), slopes @ inverses
        )


def with_doubt(call):
    """Return the result, and whether a warning said that the weights may be wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, any("weights may be wrong" in str(w.message) for w in caught)


def one_run(dimension, shape, order, seed):
    """Every chain stays in one mode, so their shares have nothing to do with the masses."""
    rng = np.random.default_rng([dimension, SHAPES.index(shape), seed])
    target = Modes(rng, dimension, shape)
    homes = np.r_[np.arange(target.count), rng.integers(target.count, size=CHAINS - target.count)]
    modes = np.repeat(homes, SIZE // CHAINS)
    if order != "by chain":
        modes = rng.permutation(modes) if order == "shuffled" else np.tile(homes, SIZE // CHAINS)
    x = target.draw(rng, modes)
    logp, scores = target.at(x)
    grid = (CHAINS if order == "by chain" else 1, -1)
    x, scores = (values.reshape(*grid, dimension) for values in (x, scores))
    options = {"logp": logp.reshape(grid), "progressbar": False}
    rows, doubted = with_doubt(lambda: thin_array(x, scores, KEPT, **options))
    return np.abs(
        np.bincount(modes[rows], minlength=target.count) / KEPT - target.masses
    ).max(), doubted


def row(name, runs):
    errors, doubted = np.transpose(runs)
    silent = np.count_nonzero((errors > 0.1) & (doubted == 0))
    return [name, len(runs), np.count_nonzero(errors <= 0.03), int(doubted.sum()), silent]


def label_switching():
    """Each chain starts in one of two labellings, which are equally probable."""
    y = np.random.default_rng(0).normal(np.repeat([-2, 2], [30, 50]))
    with pm.Model() as model:
        means = pm.Normal("x", 0, 5, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), means, pm.HalfNormal("s"), observed=y)
    starts = [{"x": np.array([-2.0, 2]) * sign} for sign in (1, 1, 1, -1)]
    return model, starts, lambda x: x[..., 0] < 0, 0.5


def wrong_frequency():
    """One chain starts on a side lobe, whose probability is below 1e-10."""
    t = np.linspace(0, 10, 60)
    with pm.Model() as model:
        wave = pm.LogNormal("height", 0, 0.3) * pm.math.sin(
            pm.Normal("x", 2, 2) * t + pm.Normal("phase", 0, 0.3)
        )
        pm.Normal("y", wave, 0.7, observed=np.random.default_rng(0).normal(2 * np.sin(2 * t), 0.7))
    return model, [{"x": x} for x in (2.0, 2.0, 2.8, 2.0)], lambda x: abs(x - 2) < 0.3, 1.0


def real_runs(build):
    model, starts, is_first, truth = build()
    runs = []
    for seed in range(SEEDS):
        options = {"initvals": starts, "init": "adapt_diag", "nuts_sampler": "pymc", "cores": 1}
        options |= {"random_seed": seed, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(500, tune=200, chains=4, model=model, **options)
        thinned, doubted = with_doubt(
            partial(stein_thin, idata, model, draws=KEPT, progressbar=False)
        )
        runs.append((abs(is_first(thinned.posterior["x"].values).mean() - truth), doubted))
    return runs


def shares():
    runs = defaultdict(list)
    for dimension, *others in product((1, 2, 10, 50), SHAPES, ORDERS, range(SEEDS)):
        runs[f"d = {dimension}"].append(one_run(dimension, *others))
    runs["NUTS, label switching"] = real_runs(label_switching)
    runs["NUTS, a wrong frequency"] = real_runs(wrong_frequency)
    header = ["draws", "runs", "within 0.03", "warned of doubt", "silent and over 0.1 off"]
    return header, [row(*item) for item in runs.items()]


def weights():
    """Importance sampling of a standard normal, from a wider and shifted one."""
    rows = []
    for dimension, spread in ((3, 1.5), (10, 1.2)):
        rng, errors = np.random.default_rng(dimension), defaultdict(float)
        known = Quantities(rng.normal(size=(200_000, dimension)))
        for _ in range(SEEDS):
            x = 0.2 + spread * (z := rng.normal(size=(SIZE, dimension)))
            w = softmax((z**2 - x**2).sum(axis=1) / 2)
            options = {"weights": w, "progressbar": False}
            errors["none"] += known.errors(x[thin_array(x, None, 100, debias=False, **options)])
            errors["scores"] += known.errors(x[thin_array(x, -x, 100, **options)])
            picks = np.searchsorted(np.cumsum(w), (np.arange(100) + rng.random((10, 1))) / 100)
            errors["resampled"] += np.mean([known.errors(x[own]) for own in picks], axis=0)
        for way, name in (("none", "no"), ("scores", "yes")):
            rows.append([dimension, name, *errors[way] / errors["resampled"]])
    return ["d", "gradient", "mean", "sd", "cdf"], rows


def run(write):
    save("modes", *shares(), write)
    save("weights", *weights(), write)
