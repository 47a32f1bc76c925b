"""Measure the README's example, and draw its picture and that of docs/diagnostics.md."""

import re
from collections import defaultdict
from functools import partial
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_stein
from benchmarks.quality.yardstick import STATISTICS, Quantities
from benchmarks.reporting import DOCS, quiet, save

SIZE, RUNS = 100, 10


def run_readme(seed):
    """Run the README's example as written, with seeds for its two random calls."""
    (code,) = re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)
    names, options = {}, {"random_seed": seed, "progressbar": False}
    simulate = partial(pymc_stein.sample_posterior_predictive, **options)
    with (
        patch.object(pm, "sample", partial(pm.sample, **options)),
        patch.object(pymc_stein, "sample_posterior_predictive", simulate),
    ):
        exec(code.replace("pm.Model():", "pm.Model() as model:"), names)
    return names


def outcomes(result):
    return np.concatenate(result.posterior_predictive["temperature"].values)


def spaced(idata, start):
    return idata.isel(draw=slice(start, None, 40), missing_dims="ignore")


def of_posterior(variables, runs, long):
    """Return the errors of the thinned draws of some variables, over those of every 40th draw."""

    def scalars(idata):
        draws = [np.concatenate(idata.posterior[name].values) for name in variables]
        return np.column_stack(draws)

    known = Quantities(scalars(long))

    def mean_errors(traces):
        tables = map(scalars, traces)
        return np.mean([[*known.errors(x), known.ends_error(x)] for x in tables], axis=0)

    ours = mean_errors(names["thinned"] for names in runs)
    baseline = mean_errors(spaced(names["idata"], start) for names in runs for start in range(40))
    return [" ".join(variables), "the README's example", *ours / baseline]


def headline():
    """Return the example's errors, and the first run's outcomes for the picture."""
    runs, errors = [run_readme(seed) for seed in range(1, 1 + RUNS)], defaultdict(list)
    independent = partial(pm.sample_posterior_predictive, model=runs[0]["model"], progressbar=False)
    balanced = partial(pymc_stein.sample_posterior_predictive, **independent.keywords)
    long = pm.sample(25_000, chains=4, model=runs[0]["model"], random_seed=0, progressbar=False)
    known = Quantities(outcomes(independent(long, random_seed=0)))
    for seed, names in reversed(list(enumerate(runs, 1))):
        whole = outcomes(independent(names["idata"], random_seed=seed))
        ways = {
            "evenly spaced": [whole[start :: len(whole) // SIZE] for start in range(40)],
            "the README's example": [outcomes(names["predictions"])],
            "the same with four replicates": [
                outcomes(balanced(names["thinned"], random_seed=seed, replicates=4))
            ],
            "balanced noise on every 40th draw": [
                outcomes(balanced(spaced(names["idata"], start), random_seed=start + 40 * seed))
                for start in range(0, 40, 10)
            ],
            "thinned draws with PyMC's noise": [
                outcomes(independent(names["thinned"], random_seed=seed))
            ],
            "all 4,000 draws with PyMC's noise": [whole],
        }
        for way, results in ways.items():
            errors[way] += [[*known.errors(x), known.ends_error(x)] for x in results]
    baseline = np.mean(errors.pop("evenly spaced"), axis=0)
    rows = [["temperature", way, *np.mean(x, axis=0) / baseline] for way, x in errors.items()]
    rows += [of_posterior(variables, runs, long) for variables in (["line"], ["a", "b", "sigma"])]
    return rows, names["year"], ways, known


def draw_bands(year, ways, known):
    panels = {
        "All 4,000 draws": ways["all 4,000 draws with PyMC's noise"][0],
        f"Every 40th draw ({SIZE})": ways["evenly spaced"][0],
        f"pymc-stein ({SIZE})": ways["the README's example"][0],
    }
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    truth = np.quantile(known.ordered, levels, axis=1)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, color, (title, values) in zip(axes, ["0.3", "C1", "C0"], panels.items(), strict=True):
        bands = np.quantile(values, levels, axis=0)
        for low, high in ((0, 4), (1, 3)):
            ax.fill_between(year, bands[low], bands[high], color=color, alpha=0.25, lw=0)
        ax.plot(year, bands[2], color=color)
        error = np.sqrt(np.mean(((bands - truth) / known.sd) ** 2))
        ax.set(title=title, xlabel=f"off by {error:.2f} sd")
    axes[0].set_ylabel("temperature")
    figure.suptitle("Posterior predictive draws by year: median, 50% and 90% bands")
    figure.savefig(DOCS / "images" / "overview.png", dpi=100)


def errors():
    rng, county = np.random.default_rng(0), np.arange(870) % 87
    with pm.Model():
        level = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=87)
        y = rng.normal(rng.normal(1, 0.4, 87)[county])
        pm.Normal("y", level[county], pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(chains=4, random_seed=1, progressbar=False)
        thinned = pymc_stein.stein_thin(idata, draws=SIZE, focus="tau", progressbar=False)
    pymc_stein.plot_error(thinned, idata).figure.savefig(DOCS / "images" / "errors.png", dpi=100)
    return thinned, idata


if __name__ == "__main__":
    quiet()
    rows, *shown = headline()
    save("example", ["variables", "from", *STATISTICS], rows, write=True)
    draw_bands(*shown)
    errors()
