"""`emulate` on analyses with several outputs, judged by what is computed from them together.

Each analysis takes standard normal parameters, shaped (draw, 8), and a generator for any noise of
its own. It returns an output a column, where more is better.
"""

import numpy as np
import xarray as xr
from scipy.special import expit, softmax

import pymc_stein
from benchmarks.quality.targets import CHAINS, DRAWS, SIZE
from benchmarks.reporting import geometric_mean, publish, table

KEPT, RUNS, PARAMETERS = 100, 40, 8
REPEATS = 10  # of a noisy analysis at all draws, for its true figures
CORRELATION = 0.3  # between any two parameters
EXACT = 1e-3  # of the given values' squared error; less would swamp a geometric mean


def treatments(z, rng, count=2):
    """Lifetime net benefits, which differ by a hundredth of their spread."""
    death, quality, risk, effect, harm, care = z.T[:6, :, None]
    survival = np.exp(-0.04 * np.exp(0.5 * death)) / 1.035
    years = (1 - survival**50) / (1 - survival)
    base = years * (20_000 * expit(1.4 + 0.5 * quality) - 500 * np.exp(0.3 * care))
    dose = np.linspace(0, 1, count)
    spared = np.exp((-0.5 + 0.3 * effect) * np.sqrt(dose))
    return base - expit(0.25 * risk) * spared * 3000 * np.exp(0.2 * harm) - 550 * dose


def prices(z, rng):
    """The profit at each of 50 prices."""
    size, slope, cost, fixed = z.T[:4, :, None]
    price = np.linspace(6, 20, 50)
    demand = 1000 * np.exp(0.3 * size) * expit(3 - 0.3 * np.exp(0.2 * slope) * price)
    return demand * (price - 4 * np.exp(0.2 * cost)) - 1500 * np.exp(0.1 * fixed)


def market_shares(z, rng):
    return softmax(0.6 * z[:, :5] + 0.2 * z[:, 1:6] * z[:, 3:], axis=1)


def epidemics(z, rng):
    """Those never infected, less the cost of each of four levels of distancing."""
    contact, recovery, price = z.T[:3, :, None]
    level = np.arange(4) / 10
    susceptible, infected = 1.0, 1e-3
    for _ in range(150):
        new = 0.45 * np.exp(0.12 * contact) * (1 - level) * susceptible * infected
        susceptible = susceptible - new
        infected = infected * (1 - 0.2 * np.exp(0.08 * recovery)) + new
    return susceptible - 0.8 * np.exp(0.2 * price) * level


def fishery(z, rng):
    """The stock after 25 years of each of six quotas. It may collapse to 0."""
    growth, capacity, start = z.T[:3, :, None]
    limit = 1000 * np.exp(0.2 * capacity - 0.15 * growth)
    stock = limit * expit(0.35 * start - 0.3)
    for _ in range(25):
        surplus = 0.3 * np.exp(0.3 * growth) * stock * (1 - stock / limit)
        stock = np.maximum(stock + surplus - np.linspace(55, 80, 6), 0)
    return stock / limit


def insurance(z, rng):
    """A claim's parts under an excess, within the cover, and above it."""
    claim = np.exp(0.5 * z[:, 0]) + 0.5 * np.exp(0.4 * z[:, 1] + 0.2 * z[:, 2] * z[:, 3])
    return np.column_stack([np.minimum(claim, 1), (claim - 1).clip(0, 1.2), (claim - 2.2).clip(0)])


def options(z, rng):
    """The payoffs of twenty ventures, any of which is abandoned at a loss."""
    slopes = np.random.default_rng(0).normal(size=(PARAMETERS, 20))
    return np.maximum(np.exp(0.15 * z @ slopes) - 1 + 0.1 * np.abs(z[:, :1]), 0)


def trial(z, rng, noise=0.15):
    """Three arms that are given the same simulated patients."""
    gains = np.array([0, 0.15, 0.1]) + z[:, 1:3] @ np.array([[0, 0.1, 0.03], [0, 0, 0.08]])
    return 10 + z[:, :1] + gains + rng.normal(0, noise, (len(z), 1))


def wards(z, rng):
    """The patients treated in ten wards, each with its own noise."""
    return rng.poisson(60 * np.exp(0.25 * z[:, :1] + 0.1 * np.tanh(z[:, np.arange(10) % 8])))


def orders(z, rng):
    """A day's profit at each of 30 stock levels, against one simulated demand."""
    demand = rng.poisson(50 * np.exp(0.25 * z[:, :1]))
    stock = np.arange(30, 90, 2)
    return 5 * np.exp(0.1 * z[:, 1:2]) * np.minimum(demand, stock) - 2.5 * stock


def forecasts(z, rng):
    """Forty regions, whose own noise is about what a fit may leave and still be used."""
    slopes = np.random.default_rng(0).normal(size=(PARAMETERS, 40))
    return z @ (slopes / np.linalg.norm(slopes, axis=0)) + rng.normal(0, 0.2, (len(z), 40))


ANALYSES = {
    "smooth": {
        "two treatments": treatments,
        "eight doses": lambda z, rng: treatments(z, rng, 8),
        "prices": prices,
        "market shares": market_shares,
        "epidemics": epidemics,
    },
    "floored": {"a fishery": fishery, "insurance": insurance, "options": options},
    "noisy": {
        "a trial": trial,
        "a small trial": lambda z, rng: trial(z, rng, noise=1),
        "wards": wards,
        "orders": orders,
        "forecasts": forecasts,
    },
}
FIGURES = ["differences", "chance of being best", "value of information", "mass at a bound"]


def figures(outputs, truth):
    """Return each of the `FIGURES`. Differences are of neighbours: their mean, sd and ends."""
    differences = np.diff(outputs) / np.diff(truth).std(axis=0)
    ends = np.quantile(differences, [0.05, 0.95], axis=0)
    is_best = outputs == outputs.max(axis=1, keepdims=True)
    bounds = np.array([truth.min(axis=0), truth.max(axis=0)])[:, None]
    has_mass = (truth == bounds).mean(axis=1) > 0.01
    return [
        np.vstack([differences.mean(axis=0), differences.std(axis=0), ends]),
        np.mean(is_best / is_best.sum(axis=1, keepdims=True), axis=0),
        outputs.max(axis=1).mean() - outputs.mean(axis=0).max(),
        (outputs == bounds).mean(axis=1)[has_mass],
    ]


def thinned_runs(count):
    for seed in range(count):
        z = np.random.default_rng(seed).normal(size=(SIZE, PARAMETERS + 1))
        z = np.sqrt(1 - CORRELATION) * z[:, 1:] + np.sqrt(CORRELATION) * z[:, :1]
        idata = xr.Dataset({"z": (("chain", "draw", "parameter"), z.reshape(CHAINS, DRAWS, -1))})
        yield z, idata, pymc_stein.stein_thin(idata, draws=KEPT, progressbar=False)


def error_ratios(analysis, runs):
    """Return the squared error of each figure once emulated, over that of the values given."""
    rng = np.random.default_rng(1)
    errors = np.zeros((2, len(FIGURES)))
    for z, idata, thinned in runs:
        truth = analysis(np.tile(z, (REPEATS, 1)), rng)
        given = analysis(thinned.posterior["z"].values[0], rng)
        emulated = pymc_stein.emulate(given, thinned, idata, progressbar=False)
        exact = figures(truth, truth)
        for totals, outputs in zip(errors, [emulated.values.reshape(SIZE, -1), given], strict=True):
            totals += [np.sum((x - y) ** 2) for x, y in zip(figures(outputs, truth), exact)]  # noqa: B905
    is_judged = errors[1] > 1e-20  # not if there is no bound, or one output is always the best
    return np.where(is_judged, errors[0] / np.where(is_judged, errors[1], 1), np.nan)


def run(write):
    runs = list(thinned_runs(RUNS))
    lines = []
    for kind, analyses in ANALYSES.items():
        ratios = []
        for name, analysis in analyses.items():
            ratios.append(np.maximum(error_ratios(analysis, runs), EXACT))
            width = analysis(runs[0][0], np.random.default_rng(0)).shape[1]
            lines.append([name, width, *map(_cell, ratios[-1])])
        means = [geometric_mean(x[~np.isnan(x)]) for x in np.transpose(ratios)]
        lines.append([f"**all {kind}**", "", *map(_cell, means)])
    publish("quality.md", "decisions", table(["analysis", "outputs", *FIGURES], lines), write)


def _cell(ratio):
    return "" if np.isnan(ratio) else "< 0.01" if ratio < 0.01 else f"{ratio:.2f}"
