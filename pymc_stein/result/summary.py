"""The statistics that are compared before and after thinning, and their table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_stein.draws.settings import check_choice
from pymc_stein.measuring.equivalence import judge_points
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import limit_rows, resample_evenly, space_evenly, stratify
from pymc_stein.numerics.statistics import safe_divide, weighted_quantiles
from pymc_stein.reading.quantities import read_weights
from pymc_stein.result.origins import locate_draws, read_diagnostics, read_recorded_weights
from pymc_stein.result.paired import Columns, FilterVars, VarNames, pair_variables, promote_group
from pymc_stein.traces.containers import Container, read_groups
from pymc_stein.traces.trace import Trace

STATISTICS = ("mean", "sd", "lower", "upper")
_COLUMNS = [*(f"{name}_{side}" for name in STATISTICS for side in ("before", "after")), "shift"]
_MOST_JUDGED = 256  # scalars; the figure is an average, which more would not move

IntervalKind = Literal["eti", "hdi"]


@dataclass(frozen=True)
class Interval:
    """A credible interval: equal-tailed, or of highest density."""

    probability: float
    kind: IntervalKind

    def __post_init__(self) -> None:
        if not 0 < self.probability < 1:
            raise ValueError(
                f"ci_prob must lie strictly between 0 and 1, got {self.probability!r}."
            )
        check_choice("ci_kind", self.kind, IntervalKind)

    @property
    def levels(self) -> Array:
        """The cdf at the ends, if it is equal-tailed."""
        return np.array([1 - self.probability, 1 + self.probability]) / 2

    @property
    def names(self) -> list[str]:
        """What its ends are called in a plot."""
        if self.kind == "hdi":
            return [f"{100 * self.probability:g}% HDI, {end}" for end in ("lower", "upper")]
        return [f"{100 * level:g}% end" for level in self.levels]


def summary(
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
) -> pd.DataFrame:
    """Compare each parameter's mean, sd and interval before and after thinning.

    There is no R-hat or ESS here, because they mean nothing on a thinned set.

    Parameters
    ----------
    thinned, idata : InferenceData, DataTree or Dataset
        The draws that were kept, by any method, and the trace they came from.
    var_names : str or list of str, optional
        The variables to include, or to exclude if prefixed by ``~``, as in ArviZ.
    group : str, default "posterior"
        The group to compare, such as ``"posterior_predictive"``. Both traces must have it. It may
        have been made after thinning, and need not come with a posterior.
    filter_vars : {None, "like", "regex"}, optional
        Read `var_names` as substrings or as regular expressions.
    coords : dict, optional
        The labels to include along each dimension.
    ci_prob : float, default 0.9
        The probability of the credible interval.
    ci_kind : {"eti", "hdi"}, default "eti"
        An equal-tailed or a highest density interval. The latter is the noisier from few draws.
    labeller : ArviZ labeller, optional
        Names the rows.
    weights : str, DataArray or array_like, optional
        Those of the draws of `idata`, as in :func:`stein_thin`. A result remembers its own,
        in its ``stein_diagnostics``.

    Returns
    -------
    pandas.DataFrame
        One row a scalar. ``mean``, ``sd``, ``lower`` and ``upper`` each have a ``_before`` and an
        ``_after`` column, and ``shift`` is the change of the mean in units of ``sd_before``,
        or 0 for a constant.
        ``attrs["equivalent_draws"]`` is how many evenly spaced draws would be as accurate.

    See Also
    --------
    plot_error : The same comparison as a picture.
    stein_thin : Choose the draws.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(2000, model, random_seed=1).prior["x"]
    >>> table = pymc_stein.summary(pm.stein_thin(draws, model, draws=50), draws)
    >>> list(table.index), table.attrs["equivalent_draws"] > 200
    (['x[0]', 'x[1]'], True)
    """
    interval = Interval(probability=ci_prob, kind=ci_kind)
    thinned, idata = promote_group(thinned, idata, group)
    masses = read_input_weights(thinned, idata, weights)
    variables = list(pair_variables(thinned, idata, var_names, filter_vars, coords, labeller))
    # A subset without a record is judged by some of the scalars, spread over each variable.
    per_variable = max(_MOST_JUDGED // len(variables), 1)
    recorded = _read_recorded(thinned, idata) if group == "posterior" and weights is None else None
    tables = []
    judged = []
    for variable in variables:
        stride = -(-variable.size // per_variable)
        start = 0
        for columns in variable.read_parts():
            tables.append(_tabulate(columns, interval, masses))
            if recorded is not None and not _holds(columns, recorded.rows):
                recorded = None
            rows = stratify(len(columns.before), limit_rows(len(columns.after)))
            varying = np.flatnonzero(columns.varying)
            spaced = varying[-start % stride :: stride]
            start += len(varying)
            judged.append((columns.before[np.ix_(rows, spaced)], columns.after[:, spaced]))
    table = pd.concat(tables)
    if recorded is not None:
        table.attrs["equivalent_draws"] = recorded.figure
    else:
        before, after = map(np.hstack, zip(*judged, strict=True))
        judged_masses = np.ones(len(rows)) if masses is None else masses[rows]
        table.attrs["equivalent_draws"] = _judge_subset(before, after, judged_masses)
    return table


class _Recorded(NamedTuple):
    """A result's own equivalent draws, and the rows of the trace that it claims to hold."""

    figure: float
    rows: Array
    """-1 for a warm-up draw."""


def _read_recorded(thinned: Container, idata: Container) -> _Recorded | None:
    """Return None unless the result is whole, and the trace has the size and draws of its input."""
    diagnostics = read_diagnostics(thinned)
    result = Trace(thinned)
    if diagnostics is None or len(result) != diagnostics.attrs["draws"]:
        return None
    has_warmup = diagnostics.attrs["include_warmup"] and "warmup_posterior" in read_groups(idata)
    trace = Trace(idata, include_warmup=bool(has_warmup))
    rows = locate_draws(trace, result)
    if len(trace) != diagnostics.attrs["input_draws"] or (rows < 0).any():
        return None
    after_warmup = np.where(trace.warmup, -1, np.cumsum(~trace.warmup) - 1)
    return _Recorded(figure=float(diagnostics.attrs["equivalent_draws"]), rows=after_warmup[rows])


def _holds(columns: Columns, rows: Array) -> bool:
    """Whether the kept values are those of the trace at these rows."""
    return np.array_equal(columns.before[rows[rows >= 0]], columns.after[rows >= 0], equal_nan=True)


def _tabulate(columns: Columns, interval: Interval, weights: Array | None) -> pd.DataFrame:
    before = compute_statistics(columns.before, interval, weights)
    after = compute_statistics(columns.after, interval)
    shift = np.where(columns.varying, safe_divide(after[0] - before[0], before[1]), 0)
    values = [side for pair in zip(before, after, strict=True) for side in pair]
    return pd.DataFrame(np.column_stack([*values, shift]), columns.labels, _COLUMNS)


def _judge_subset(before: Array, after: Array, weights: Array) -> float:
    """Judge by the scalars that are always defined, or else by the draws at which they are."""
    rows = ~np.isnan(before).all(axis=1) & (weights > 0)
    defined = np.isfinite(before[rows]).all(axis=0) & np.isfinite(after).all(axis=0)
    if not defined.any():
        defined = np.isfinite(after).all(axis=0)
        rows &= np.isfinite(before[:, defined]).all(axis=1)
    if not defined.any() or not rows.any():
        return float("nan")
    return judge_points(before[np.ix_(rows, defined)], after[:, defined], weights[rows])


def read_input_weights(thinned: Container, idata: Container, given: Any) -> Array | None:
    """Return the weights of the draws before thinning: those given, or else those recorded."""
    weights = read_recorded_weights(thinned) if given is None else given
    return None if weights is None else read_weights(Trace(idata), weights)


def compute_statistics(draws: Array, interval: Interval, weights: Array | None = None) -> Array:
    """Return each column's mean, sd and interval ends, as four rows. NaN is skipped."""
    with np.errstate(all="ignore"):
        is_hdi = interval.kind == "hdi"
        ends = _find_shortest(draws, interval.probability, weights) if is_hdi else None
        if weights is None:
            table = pd.DataFrame(draws, copy=False)
            ends = table.quantile(interval.levels) if ends is None else ends
            return np.vstack([table.mean(), table.std(), ends])
        masses = np.where(np.isnan(draws), 0, weights[:, None])
        masses /= masses.sum(axis=0)
        values = np.where(masses > 0, draws, 0)
        mean = np.einsum("ij,ij->j", masses, values)
        variance = np.einsum("ij,ij->j", masses, np.square(values - mean, out=values))
        sd = np.sqrt(variance / (1 - np.einsum("ij,ij->j", masses, masses)))
        ends = weighted_quantiles(draws.T, masses.T, interval.levels) if ends is None else ends
        return np.vstack([mean, sd, ends])


def _find_shortest(draws: Array, probability: float, weights: Array | None) -> Array:
    """Return each column's interval as `az.hdi` does, which takes no weights."""
    if weights is not None:
        draws = draws[resample_evenly(weights, len(weights))]
    ends = np.full((2, draws.shape[1]), np.nan)
    for column_ends, values in zip(ends.T, np.sort(draws.T), strict=True):
        if len(values := values[~np.isnan(values)]):
            span = int(probability * len(values))
            start = np.argmin(values[span:] - values[: len(values) - span])
            column_ends[:] = values[[start, start + span]]
    return ends


def compute_errors(
    columns: Columns, interval: Interval, subsets: int, weights: Array | None
) -> Array:
    """Return the statistics' errors in sd: of the kept draws, then of evenly spaced subsets.

    The shape is (1 + subsets, 4, scalars), with NaN for a scalar that is constant.
    """
    rows = np.flatnonzero(~np.isnan(columns.before).all(axis=1))
    size = len(columns.after)
    rows = rows if len(rows) else np.zeros(1, int)
    offsets = (np.arange(subsets) + 0.5) / subsets
    picks = (
        space_evenly(len(rows), size, offset)
        if weights is None
        else resample_evenly(weights[rows], size, offset)
        for offset in offsets
    )
    truth = compute_statistics(columns.before, interval, weights)
    found = [compute_statistics(columns.after, interval)]
    found += [compute_statistics(columns.before[rows[pick]], interval) for pick in picks]
    with np.errstate(invalid="ignore"):
        return (np.array(found) - truth) / np.where(columns.varying, truth[1], np.nan)
