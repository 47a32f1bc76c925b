"""What the experiments share."""

from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

from benchmarks.reporting import DOCS
from pymc_stein.draws.settings import Settings
from pymc_stein.model.hessian import BoundedHessianDiagonals
from pymc_stein.numerics.runtime import untracked
from pymc_stein.reading.interpreted_trace import read_unchecked
from pymc_stein.reading.loader import DrawLoader
from pymc_stein.selection import select
from pymc_stein.traces.trace import Trace

METHODS = ["stein", "regularized", "anchored"]
COLORS = {"stein": "C3", "regularized": "C1", "anchored": "C0", "naive": "0.5"}


@dataclass(frozen=True)
class Effort:
    """How much is run."""

    exact_runs: int
    curve_runs: int
    mcmc_runs: int
    mcmc_length: int
    dimensions: tuple
    folds: int
    logistic_length: int
    logistic_steps: tuple


FULL = Effort(100, 30, 5, 50_000, (2, 5, 10, 20), 5, 1000, (1e-1, 1e-2, 1e-3, 1e-4))
QUICK = Effort(5, 2, 1, 2000, (2, 10), 2, 150, (1e-3,))


def as_posterior(points, name="x"):
    return xr.Dataset(
        {name: (("chain", "draw", "i"), points if points.ndim == 3 else points[None])}
    )


_last = {}


def evaluated(points, model):
    """Evaluate the model as `stein_thin` does, but once for all the calls on the same draws."""
    if _last.get("points") is not points or _last["model"] is not model:
        trace = Trace(as_posterior(points, model.free_RVs[0].name))
        joined = read_unchecked(DrawLoader(trace, model))
        sample, _ = joined.build_sample("auto")
        _last.update(points=points, model=model, evaluated=(sample, joined.draws.density))
    return _last["evaluated"]


def thin(points, model: pm.Model, size, method, entropy_weight=None):
    """Return the kept points: the paper's methods as published, ours with its defaults."""
    if method == "naive":
        flat = points.reshape(-1, points.shape[-1])
        return flat[(2 * np.arange(size) + 1) * len(flat) // (2 * size)]
    (sample, density), ours = evaluated(points, model), method == "anchored"
    if ours:
        sample = replace(sample, hessian_diag=BoundedHessianDiagonals(density, sample))
    settings = Settings(
        draws=size, method=method, standardize=ours, unique=ours, entropy_weight=entropy_weight
    )
    return sample.points[select(sample, settings, untracked).rows]


def mean_and_sd(values, digits=2):
    return f"{np.mean(values):.{digits}f} ({np.std(values):.{digits}f})"


def panels(rows, columns, **options):
    size = 3 * columns, 2.6 * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def scatter(ax, points, kept, title):
    ax.scatter(*points[:: max(1, len(points) // 3000), :2].T, s=2, color="0.75", linewidths=0)
    ax.scatter(*kept[:, :2].T, s=7, color=COLORS.get(title, "C3"), linewidths=0)
    ax.set_title(title)


def derivatives(model, points):
    """Return the scores and Hessian diagonals from PyMC's own functions."""
    score, hessian = model.compile_dlogp(), model.compile_d2logp(negate_output=False)
    values = [(score({"x": point}), np.diag(hessian({"x": point}))) for point in points]
    return np.array(values).transpose(1, 0, 2)


def heat_map(ax, model, points):
    """Draw the truncated Laplacian over the first two coordinates, the others being 0."""
    limits = np.quantile(points[:, :2], [0.001, 0.999], axis=0).T
    x, y = np.meshgrid(*(np.linspace(*limit, 80) for limit in limits))
    grid = np.pad(np.column_stack([x.ravel(), y.ravel()]), [(0, 0), (0, points.shape[1] - 2)])
    laplacian = np.maximum(derivatives(model, grid)[1], 0).sum(axis=1)
    ax.figure.colorbar(ax.pcolormesh(x, y, laplacian.reshape(x.shape)))
    ax.set_title("Laplacian correction")


class Figures:
    """Saves figures under docs/images, or discards them."""

    def __init__(self, write):
        self.write = write

    def add(self, figure, name, caption):
        if self.write:
            figure.savefig(DOCS / "images" / f"paper_{name}.png", dpi=70)
        plt.close(figure)
        return f"![{caption}](images/paper_{name}.png)"
