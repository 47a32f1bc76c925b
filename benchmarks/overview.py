"""Draw the pictures of the README and of docs/diagnostics.md."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_stein
from benchmarks.reporting import DOCS, quiet

SIZE = 100


def intervals():
    year = np.arange(1960, 2020)
    temperature = np.random.default_rng(0).normal(0.02 * (year - 1990))
    with pm.Model():
        line = pm.Deterministic("line", pm.Normal("a", 0, 100) + pm.Normal("b") * year)
        pm.Normal("temperature", line, pm.HalfNormal("sigma"), observed=temperature)
        idata = pm.sample(chains=4, random_seed=1, progressbar=False)
        thinned = pymc_stein.stein_thin(idata, draws=SIZE, progressbar=False)
    full = idata.posterior["line"].values.reshape(-1, len(year))
    stride = len(full) // SIZE
    panels = {
        f"All {len(full):,} draws": [full],
        f"Every {stride}th draw, from ten starts": [full[start::stride] for start in range(10)],
        f"pm.stein_thin, {SIZE} draws": [thinned.posterior["line"].values[0]],
    }
    levels, center = [0.05, 0.5, 0.95], full.mean(axis=0)
    truth = np.quantile(full, levels, axis=0) - center
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, color, (title, subsets) in zip(axes, ["0.3", "C1", "C0"], panels.items(), strict=True):
        ax.fill_between(year, truth[0], truth[-1], color="0.88", lw=0)
        bands = np.quantile(subsets, levels, axis=1).swapaxes(0, 1) - center
        ax.plot(year, np.vstack(bands).T, color=color, lw=1.6 if len(subsets) == 1 else 0.7)
        error = np.sqrt(np.mean(((bands - truth) / full.std(axis=0)) ** 2))
        ax.set(title=title, xlabel=f"off by {error:.2f} sd" if error else "year")
    axes[0].set_ylabel("prediction, less its mean")
    figure.suptitle("A fitted trend's median and 90% interval")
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
    intervals()
    errors()
