"""Plots of a thinning result. Each follows the current style, and returns its axes unshown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.sample import chain_slices, evenly_spaced
from pymc_stein.core.settings import check_count
from pymc_stein.core.types import Array
from pymc_stein.traces.columns import FilterVars, VarNames, paired_columns
from pymc_stein.traces.containers import Container
from pymc_stein.traces.result import read_diagnostics
from pymc_stein.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALL, _KEPT = "0.72", "C0"
_MOST_BACKGROUND_POINTS = 5000


def plot_ksd(thinned: Container, *, ax: Axes | None = None) -> Axes:
    """Plot the KSD of the first t chosen draws beside that of t evenly spaced ones.

    Parameters
    ----------
    thinned : InferenceData or DataTree
        A result of :func:`stein_thin`, fresh or read from a file.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(1000, model, random_seed=1).prior["x"]
    >>> pymc_stein.plot_ksd(pm.stein_thin(draws, model)).get_yscale()
    'log'
    """
    diagnostics = read_diagnostics(thinned)
    if diagnostics is None:
        raise ValueError("There is no stein_diagnostics group. Pass a result of stein_thin.")
    if diagnostics["ksd"].isnull().all():
        raise ValueError("The model has no gradient, and so no KSD. Use plot_selection instead.")
    if diagnostics.attrs.get("fallback", "none") != "none":
        warn(f"The KSD does not measure quality here, because {diagnostics.attrs['fallback']}.")
    ax = ax or _subplots(figsize=(6, 4))[0, 0]
    ax.loglog(diagnostics["step"], diagnostics["ksd_naive"], color="0.5", label="evenly spaced")
    ax.loglog(diagnostics["step"], diagnostics["ksd"], color=_KEPT, label=diagnostics.method)
    ax.set(xlabel="draws kept", ylabel="kernel Stein discrepancy")
    ax.legend()
    return ax


def plot_selection(
    thinned: Container,
    idata: Container,
    var_names: VarNames = None,
    *,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    labeller: Any = None,
    max_parameters: int = 6,
) -> Array:
    """Plot the chosen draws over all draws, in pairs, with marginals on the diagonal.

    Parameters
    ----------
    thinned, idata, var_names, filter_vars, coords, labeller
        As in :func:`summary`.
    max_parameters : int, default 6
        The most scalars to show. If there are more, the title says so, and each variable
        contributes its first ones in turn.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        A square grid, whose upper triangle is hidden.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(1000, model, random_seed=1).prior["x"]
    >>> pymc_stein.plot_selection(pm.stein_thin(draws, model), draws).shape
    (2, 2)
    """
    check_count("max_parameters", max_parameters)
    scalars, total = [], 0
    for columns in paired_columns(thinned, idata, var_names, filter_vars, coords, labeller):
        total += len(columns.labels)
        for j, label in enumerate(columns.labels[:max_parameters]):
            scalars.append((j, label, columns.before[:, j].copy(), columns.after[:, j]))
    shown = np.sort(np.argsort([scalar[0] for scalar in scalars], kind="stable")[:max_parameters])
    _, labels, before, after = zip(*(scalars[i] for i in shown), strict=True)

    count = len(labels)
    side = max(4.5, 1.9 * count)
    axes = _subplots(count, count, figsize=(side, side * 0.9), sharex="col")
    background = evenly_spaced(len(before[0]), _MOST_BACKGROUND_POINTS)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
        elif column == row:
            _plot_marginal(ax, before[row], after[row])
        else:
            x, y = before[column][background], before[row][background]
            ax.scatter(x, y, s=4, color=_ALL, linewidths=0, rasterized=True)
            ax.scatter(after[column], after[row], s=9, color=_KEPT, linewidths=0)
            ax.set(ylabel=labels[row] if column == 0 else None)
            ax.tick_params(labelleft=column == 0)
        ax.set(xlabel=labels[column] if row == count - 1 else None)
    figure = axes[0, 0].figure
    place = "upper right" if count > 1 else "outside upper center"
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc=place, ncols=1 + (count == 1))
    if total > count:
        figure.suptitle(f"{count} of {total} parameters: choose with var_names and coords")
    return axes


def _plot_marginal(ax: Axes, before: Array, after: Array) -> None:
    before = before[np.isfinite(before)]
    low, high = min(before.min(), after.min()), max(before.max(), after.max())
    if high - low < 60 and (before == before.round()).all():
        edges = np.arange(low - 0.5, high + 1)
    else:
        # Bins sized for the kept draws, which burn-in does not stretch.
        width = np.diff(np.histogram_bin_edges(after, "auto")[:2])[0]
        edges = np.histogram_bin_edges(
            before, int(np.clip((high - low) / width, 10, 200)), (low, high)
        )
    ax.hist(before, edges.tolist(), density=True, color=_ALL, label="all draws")
    ax.hist(after, edges.tolist(), density=True, color=_KEPT, histtype="step", lw=1.5, label="kept")
    ax.set_yticks([])


def plot_origin(thinned: Container, idata: Container, *, ax: Axes | None = None) -> Axes:
    """Plot where in each chain the chosen draws came from.

    A bare start shows burn-in that was left out, and a bare row a chain that was.

    Parameters
    ----------
    thinned : InferenceData or DataTree
        A result of :func:`stein_thin`.
    idata : InferenceData, DataTree or Dataset
        The original trace. Warm-up draws, if they were candidates, are drawn left of 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(1000, model, random_seed=1).prior["x"]
    >>> pymc_stein.plot_origin(pm.stein_thin(draws, model), draws).get_ylabel()
    'chain'
    """
    kept = Trace(thinned)
    if "source_draw" not in kept.posterior.dataset.coords:
        raise ValueError("The posterior has no source_draw. Pass a result of stein_thin.")
    chosen = kept.sources(np.arange(len(kept)))
    trace = Trace(idata, include_warmup="source_warmup" in chosen)
    is_chosen = trace.is_among(chosen)
    if is_chosen.sum() < len(set(zip(*chosen.values(), strict=True))):
        raise ValueError("Some chosen draws are not in idata. Pass the trace that was thinned.")

    chains = chain_slices(trace.chain)
    ax = ax or _subplots(figsize=(8, min(1.3 + 0.45 * len(chains), 12)))[0, 0]
    names = []
    for height, rows in enumerate(chains):
        time = np.asarray(trace.labels[rows].get_level_values(1))
        time = time.astype(float) if time.dtype.kind in "iuf" else np.arange(float(len(time)))
        if (warmup := trace.warmup[rows]).any():
            time[warmup] -= time[warmup].max() + 1
        ax.fill_between(time[[0, -1]], height - 0.35, height + 0.35, color="0.88", lw=0)
        ax.vlines(time[is_chosen[rows]], height - 0.35, height + 0.35, color=_KEPT, lw=1)
        names.append(f"{trace.chain_label(trace.chain[rows.start])} ({is_chosen[rows].sum()} kept)")
    ax.set_yticks(range(len(chains)), names)
    ax.set(ylabel="chain", ylim=(len(chains) - 0.5, -0.5))
    ax.set_xlabel("draw (warm-up left of 0)" if trace.include_warmup else "draw")
    ax.grid(False)
    return ax


def _subplots(*shape: int, **options: Any) -> Array:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "pymc-stein[plot]".') from error
    return plt.subplots(*shape, squeeze=False, layout="constrained", **options)[1]
