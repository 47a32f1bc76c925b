"""A table of each parameter before and after thinning."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_stein.core.measure import equivalent_draws_of_points
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import stratified, working_size
from pymc_stein.core.types import Array
from pymc_stein.display.table import COLUMNS, SummaryTable
from pymc_stein.report.statistics import Interval, IntervalKind, input_weights, statistics
from pymc_stein.traces.containers import Container, read_groups
from pymc_stein.traces.origins import rows_in
from pymc_stein.traces.paired import (
    Choice,
    Columns,
    FilterVars,
    VarNames,
    paired_variables,
    with_group_as_posterior,
)
from pymc_stein.traces.result import read_diagnostics
from pymc_stein.traces.trace import Trace

_MOST_JUDGED = 256  # scalars; the figure is an average, which more would not move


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
        or 0 for a constant. It prints rounded, but holds every digit.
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
    thinned, idata = with_group_as_posterior(thinned, idata, group)
    masses = input_weights(thinned, idata, weights)
    choice = Choice(var_names=var_names, filter_vars=filter_vars, coords=coords, labeller=labeller)
    variables = list(paired_variables(thinned, idata, choice))
    # A subset without a record is judged by some of the scalars, spread over each variable.
    per_variable = max(_MOST_JUDGED // len(variables), 1)
    recorded = (
        _recorded_figure(thinned, idata) if group == "posterior" and weights is None else None
    )
    tables = []
    judged = []
    for variable in variables:
        stride = -(-variable.size // per_variable)
        start = 0
        for columns in variable.parts():
            tables.append(_table(columns, interval, masses))
            if recorded is not None and not _holds(columns, recorded.rows):
                recorded = None
            rows = stratified(len(columns.before), working_size(len(columns.after)))
            varying = np.flatnonzero(columns.varying)
            spaced = varying[-start % stride :: stride]
            start += len(varying)
            judged.append((columns.before[np.ix_(rows, spaced)], columns.after[:, spaced]))
    table = SummaryTable(pd.concat(tables))
    if recorded is not None:
        table.attrs["equivalent_draws"] = recorded.figure
    else:
        before, after = map(np.hstack, zip(*judged, strict=True))
        judged_masses = np.ones(len(rows)) if masses is None else masses[rows]
        table.attrs["equivalent_draws"] = _equivalent_draws(before, after, judged_masses)
    return table


class _Recorded(NamedTuple):
    """A result's own equivalent draws, and the rows of the trace that it claims to hold."""

    figure: float
    rows: Array
    """-1 for a warm-up draw."""


def _recorded_figure(thinned: Container, idata: Container) -> _Recorded | None:
    """Return None unless the result is whole, and the trace has the size and draws of its input."""
    diagnostics = read_diagnostics(thinned)
    result = Trace(thinned)
    if diagnostics is None or len(result) != diagnostics.attrs["draws"]:
        return None
    has_warmup = diagnostics.attrs["include_warmup"] and "warmup_posterior" in read_groups(idata)
    trace = Trace(idata, include_warmup=bool(has_warmup))
    rows = rows_in(trace, result)
    if len(trace) != diagnostics.attrs["input_draws"] or (rows < 0).any():
        return None
    after_warmup = np.where(trace.warmup, -1, np.cumsum(~trace.warmup) - 1)
    return _Recorded(figure=float(diagnostics.attrs["equivalent_draws"]), rows=after_warmup[rows])


def _holds(columns: Columns, rows: Array) -> bool:
    """Whether the kept values are those of the trace at these rows."""
    return np.array_equal(columns.before[rows[rows >= 0]], columns.after[rows >= 0], equal_nan=True)


def _table(columns: Columns, interval: Interval, weights: Array | None) -> pd.DataFrame:
    before = statistics(columns.before, interval, weights)
    after = statistics(columns.after, interval)
    shift = np.where(columns.varying, divided(after[0] - before[0], before[1]), 0)
    values = [side for pair in zip(before, after, strict=True) for side in pair]
    return pd.DataFrame(np.column_stack([*values, shift]), columns.labels, COLUMNS)


def _equivalent_draws(before: Array, after: Array, weights: Array) -> float:
    """Judge by the scalars that are always defined, or else by the draws at which they are."""
    rows = ~np.isnan(before).all(axis=1) & (weights > 0)
    defined = np.isfinite(before[rows]).all(axis=0) & np.isfinite(after).all(axis=0)
    if not defined.any():
        defined = np.isfinite(after).all(axis=0)
        rows &= np.isfinite(before[:, defined]).all(axis=1)
    if not defined.any() or not rows.any():
        return float("nan")
    return equivalent_draws_of_points(
        before[np.ix_(rows, defined)], after[:, defined], weights[rows]
    )
