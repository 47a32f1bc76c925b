"""Plots of a thinning result. Each follows the current style, and returns its axes unshown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.draws.settings import check_count
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import GOLDEN_STEP, resample_evenly, space_evenly, split_chains
from pymc_stein.numerics.statistics import varies
from pymc_stein.result.origins import read_diagnostics
from pymc_stein.result.paired import (
    FilterVars,
    Paired,
    VarNames,
    pair_focus,
    pair_variables,
    promote_group,
)
from pymc_stein.result.summary import Interval, IntervalKind, compute_errors, read_input_weights
from pymc_stein.traces.containers import Container
from pymc_stein.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BACKGROUND_POINTS = 5000  # more only darken the cloud
_NAIVE_SUBSETS = 10  # one subset of a few scalars could be lucky
_MOST_NAIVE_DOTS = 5000

_ALL_COLOUR = "0.72"
_NAIVE_COLOUR = "0.5"
_KEPT_COLOUR = "C0"
_MOST_WHOLE_BINS = 60  # more bars than these are too thin to see
_BINS = (10, 200)


def plot_error(
    thinned: Container,
    idata: Container,
    var_names: VarNames = None,
    *,
    group: str = "posterior",
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float = 0.9,
    ci_kind: IntervalKind = "eti",
    labeller: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot what thinning lost: the error of every mean, sd and interval end.

    Each dot is one scalar's difference from its value on all draws, in units of its posterior sd.
    The grey dots are the same for evenly spaced subsets of the same size. The worst scalars are
    named, and the root mean square of each band is on the right.

    Parameters
    ----------
    thinned, idata, var_names, group, filter_vars, coords, ci_prob, ci_kind, labeller, weights
        As in :func:`summary`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    summary : The same comparison as a table.
    plot_selection : The chosen draws themselves.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=5)
    >>> draws = pm.sample_prior_predictive(1000, model, random_seed=1).prior["x"]
    >>> pymc_stein.plot_error(pm.stein_thin(draws, model), draws).get_title(loc="left")
    '100 draws against all 1,000, for 5 scalars'
    """
    interval = Interval(probability=ci_prob, kind=ci_kind)
    thinned, idata = promote_group(thinned, idata, group)
    labels = []
    tables = []
    masses = read_input_weights(thinned, idata, weights)
    variables = list(pair_variables(thinned, idata, var_names, filter_vars, coords, labeller))
    scalars = sum(variable.size for variable in variables)
    subsets = np.clip(_MOST_NAIVE_DOTS // max(scalars, 1), 1, _NAIVE_SUBSETS)
    for columns in (part for variable in variables for part in variable.read_parts()):
        labels += columns.labels
        tables.append(compute_errors(columns, interval, subsets, masses))
    table = np.concatenate(tables, axis=-1)
    table[~np.isfinite(table)] = np.nan
    if not (shown := np.flatnonzero(~np.isnan(table[0]).all(axis=0))).size:
        raise ValueError("These scalars are all constant or NaN. Choose others with var_names.")
    labels = [labels[j] for j in shown]
    kept = table[0][:, shown]
    naive = table[1:, :, shown]

    ax = ax or _make_axes(figsize=(8, 4.6))[0, 0]
    for row, row_errors in enumerate(kept):
        names = ("kept", "evenly spaced") if row == 0 else (None, None)
        heights = _draw_error_strip(ax, row - 0.18, row_errors, _KEPT_COLOUR, names[0])
        _draw_error_strip(ax, row + 0.18, naive[:, row].ravel(), _NAIVE_COLOUR, names[1])
        _name_extremes(ax, row_errors, heights, labels)
    reach = 1.15 * max(np.nanmax(np.abs(naive), initial=0.01), 1.3 * np.nanmax(np.abs(kept)))
    ax.axvline(0, color="0.2", lw=0.6, zorder=0)
    ax.set_yticks(range(len(kept)), ["mean", "sd", *interval.names])
    ax.set(xlim=(-reach, reach), ylim=(len(kept) - 0.5, -0.5), xlabel="error, in posterior sd")
    ax.text(1.01, 1, "RMS", va="bottom", transform=ax.transAxes)
    sizes = f"{len(columns.after):,} draws against all {len(columns.before):,}"
    ax.set_title(f"{sizes}, for {len(labels):,} scalar{'s' * (len(labels) > 1)}", loc="left")
    legend = ax.legend(loc="upper right", bbox_to_anchor=(1, -0.06), frameon=False, ncols=2)
    for handle in legend.legend_handles:
        handle.set(sizes=[28], alpha=1)  # type: ignore[union-attr]
    ax.grid(False)
    return ax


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

    See Also
    --------
    ksd : The KSD of any trace.
    plot_error : The errors of what people report.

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
        raise ValueError("There is no stein_diagnostics group. Pass the whole result.")
    if diagnostics["ksd"].isnull().all():
        raise ValueError("Without a model's gradient there is no KSD. Use plot_error instead.")
    if diagnostics.attrs.get("fallback", "none") != "none":
        warn(f"The KSD does not measure quality here, because {diagnostics.attrs['fallback']}.")
    ax = ax or _make_axes(figsize=(6, 4))[0, 0]
    ax.loglog(
        diagnostics["step"], diagnostics["ksd_naive"], color=_NAIVE_COLOUR, label="evenly spaced"
    )
    ax.loglog(diagnostics["step"], diagnostics["ksd"], color=_KEPT_COLOUR, label=diagnostics.method)
    ax.set(xlabel="draws kept", ylabel="kernel Stein discrepancy")
    ax.legend()
    return ax


def plot_selection(
    thinned: Container,
    idata: Container,
    var_names: VarNames = None,
    *,
    group: str = "posterior",
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    labeller: Any = None,
    max_parameters: int = 6,
) -> Array:
    """Plot the chosen draws over all draws, in pairs, with marginals on the diagonal.

    Parameters
    ----------
    thinned, idata, var_names, group, filter_vars, coords, labeller
        As in :func:`summary`.
    max_parameters : int, default 6
        The most scalars to show. If there are more, the title says so, and each variable
        contributes its first ones in turn. The result's focus comes first.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        A square grid, whose upper triangle is hidden.

    See Also
    --------
    plot_error : The errors of every scalar.
    plot_origin : Where in the chains the draws came from.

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
    in_focus = pair_focus(thinned, idata, coords, labeller) if group == "posterior" else ()
    focus = {variable.name: variable for variable in in_focus}
    thinned, idata = promote_group(thinned, idata, group)
    chosen = pair_variables(thinned, idata, var_names, filter_vars, coords, labeller)
    variables = dict(focus) if var_names is None else {}
    for variable in chosen:
        variables.setdefault(variable.name, variable)
    shown: list[_Scalar] = []
    for order, variable in enumerate(variables.values()):
        shown += _read_first_scalars(variable, max_parameters, variable.name in focus, order)
        shown = sorted(shown, key=lambda scalar: scalar.rank)[:max_parameters]
    shown.sort(key=lambda scalar: scalar.position)
    labels = [scalar.label for scalar in shown]
    before = [scalar.before for scalar in shown]
    after = [scalar.after for scalar in shown]
    if (masses := read_input_weights(thinned, idata, None)) is not None:
        before = [values[resample_evenly(masses, len(masses))] for values in before]
    total = sum(variable.size for variable in variables.values())

    count = len(labels)
    side = max(4.5, 1.9 * count)
    axes = _make_axes(count, count, figsize=(side, side * 0.9), sharex="col")
    background = space_evenly(len(before[0]), _MOST_BACKGROUND_POINTS)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
        elif column == row:
            _draw_marginal(ax, before[row], after[row])
        else:
            across = before[column][background]
            upward = before[row][background]
            ax.scatter(across, upward, s=4, color=_ALL_COLOUR, linewidths=0, rasterized=True)
            ax.scatter(after[column], after[row], s=9, color=_KEPT_COLOUR, linewidths=0)
            ax.set(ylabel=labels[row] if column == 0 else None)
            ax.tick_params(labelleft=column == 0)
        ax.set(xlabel=labels[column] if row == count - 1 else None)
    figure = axes[0, 0].figure
    place = "upper right" if count > 1 else "outside upper center"
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc=place, ncols=1 + (count == 1))
    if total > count:
        figure.suptitle(f"{count} of {total} parameters: choose with var_names and coords")
    return axes


class _Scalar(NamedTuple):
    """One that `plot_selection` may show."""

    label: str
    before: Array
    after: Array
    is_constant: bool
    in_focus: bool
    variable_number: int
    turn: int = 0
    """Its place among those of its variable."""

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """Lower ones are shown first. Constants show least, and so come last."""
        return self.is_constant, not self.in_focus, self.turn

    @property
    def position(self) -> tuple[bool, int, int]:
        """Lower ones lie further left."""
        return not self.in_focus, self.variable_number, self.turn


def _read_first_scalars(variable: Paired, most: int, in_focus: bool, number: int) -> list[_Scalar]:
    """Read until `most` that vary are found."""
    found: list[_Scalar] = []
    for columns in variable.read_parts():
        for column in np.argsort(~columns.varying, kind="stable")[:most]:
            scalar = _Scalar(
                label=columns.labels[column],
                before=columns.before[:, column].copy(),
                after=columns.after[:, column].copy(),
                is_constant=not columns.varying[column],
                in_focus=in_focus,
                variable_number=number,
            )
            found.append(scalar)
        found = sorted(found, key=lambda scalar: scalar.is_constant)[:most]
        if len(found) == most and not found[-1].is_constant:
            break
    return [scalar._replace(turn=turn) for turn, scalar in enumerate(found)]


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

    See Also
    --------
    plot_selection : Where in the posterior the draws lie.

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
    chosen = kept.read_recorded_sources()
    if not chosen:
        raise ValueError("No stein_diagnostics group covers these draws. Pass the whole result.")
    trace = Trace(idata, include_warmup="source_warmup" in chosen)
    is_chosen = trace.is_among(chosen)
    if is_chosen.sum() < len(set(zip(*chosen.values(), strict=True))):
        raise ValueError("Some chosen draws are not in idata. Pass the trace that was thinned.")

    chains = split_chains(trace.chain)
    ax = ax or _make_axes(figsize=(8, min(1.3 + 0.45 * len(chains), 12)))[0, 0]
    names = []
    for height, rows in enumerate(chains):
        time = trace.draw_labels[rows]
        time = time.astype(float) if time.dtype.kind in "iuf" else np.arange(float(len(time)))
        if (warmup := trace.warmup[rows]).any():
            time[warmup] -= time[warmup].max() + 1
        ax.fill_between(time[[0, -1]], height - 0.35, height + 0.35, color="0.88", lw=0)
        ax.vlines(time[is_chosen[rows]], height - 0.35, height + 0.35, color=_KEPT_COLOUR, lw=1)
        names.append(f"{trace.name_chain(trace.chain[rows.start])} ({is_chosen[rows].sum()} kept)")
    ax.set_yticks(range(len(chains)), names)
    ax.set(ylabel="chain", ylim=(len(chains) - 0.5, -0.5))
    ax.set_xlabel("draw (warm-up left of 0)" if trace.include_warmup else "draw")
    ax.grid(False)
    return ax


def _make_axes(*shape: int, **options: Any) -> Array:
    """Return a new figure's grid of axes."""
    import matplotlib.pyplot as plt  # only now, as it chooses a backend

    return plt.subplots(*shape, squeeze=False, layout="constrained", **options)[1]


def _draw_marginal(ax: Axes, before: Array, after: Array) -> None:
    """Draw the histogram of the kept draws over that of all, leaving out what is not finite."""
    before = before[np.isfinite(before)]
    after = after[np.isfinite(after)]
    edges = _choose_bins(before, after).tolist()
    styles: dict[str, Any] = {
        "all draws": {"color": _ALL_COLOUR},
        "kept": {"color": _KEPT_COLOUR, "histtype": "step", "lw": 1.5},
    }
    for values, (label, style) in zip((before, after), styles.items(), strict=True):
        ax.hist(values, edges, density=bool(len(values)), label=label, **style)
    ax.set_yticks([])


def _choose_bins(before: Array, after: Array) -> Array:
    both = np.concatenate([before, after])
    if not len(both) or not varies(both):
        center = both[0] if len(both) else 0.0
        return center + max(abs(center), 1) * np.array([-0.5, -0.05, 0.05, 0.5])
    low = both.min()
    high = both.max()
    if high - low < _MOST_WHOLE_BINS and (both == both.round()).all():
        return np.arange(low - 0.5, high + 1)
    # Freedman and Diaconis's width for the kept draws, which burn-in does not stretch.
    kept = after if len(after) else before
    width = 2 * np.ptp(np.quantile(kept, [0.25, 0.75])) / len(kept) ** (1 / 3)
    return np.linspace(low, high, 1 + int(np.clip((high - low) / (width or np.inf), *_BINS)))


def _draw_error_strip(
    ax: Axes, height: float, errors: Array, color: str, label: str | None
) -> Array:
    """Draw errors as a band of dots, fainter the more there are; return each dot's height."""
    heights = height + 0.26 * ((np.arange(len(errors)) * GOLDEN_STEP + 0.5) % 1 - 0.5)
    size = np.clip(200 / np.sqrt(len(errors)), 3, 28)
    alpha = np.clip(30 / np.sqrt(len(errors)), 0.3, 0.9)
    ax.scatter(errors, heights, size, color, alpha=alpha, lw=0, label=label, rasterized=True)
    typical = f"{np.sqrt(np.nanmean(errors**2)):.3f}"
    ax.text(1.01, height, typical, color=color, va="center", transform=ax.get_yaxis_transform())
    return heights


def _name_extremes(ax: Axes, errors: Array, heights: Array, labels: Sequence[str]) -> None:
    """Name the worst error on either side of 0, where the two names cannot collide."""
    for sign, align in ((-1, "right"), (1, "left")):
        worst = int(np.argmax(np.nan_to_num(sign * errors)))
        if sign * errors[worst] > 0:
            place: dict[str, Any] = {"xytext": (6 * sign, 0), "textcoords": "offset points"}
            point = errors[worst], heights[worst]
            ax.annotate(labels[worst], point, ha=align, va="center", fontsize="small", **place)
