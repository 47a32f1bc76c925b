"""A table of each parameter before and after thinning."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_stein.core.measure import equivalent_draws_of_points
from pymc_stein.core.moments import divided
from pymc_stein.display.table import COLUMNS, SummaryTable
from pymc_stein.report.statistics import check_ci_prob, statistics
from pymc_stein.traces.columns import Columns, FilterVars, VarNames, paired_columns
from pymc_stein.traces.containers import Container
from pymc_stein.traces.result import read_diagnostics


def summary(
    thinned: Container,
    idata: Container,
    var_names: VarNames = None,
    *,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float = 0.9,
    labeller: Any = None,
) -> pd.DataFrame:
    """Compare each parameter's mean, sd and interval before and after thinning.

    There is no R-hat or ESS here, because they mean nothing on a thinned set.

    Parameters
    ----------
    thinned, idata : InferenceData, DataTree or Dataset
        The draws that were kept, by any method, and the trace they came from.
    var_names : str or list of str, optional
        The variables to include, or to exclude if prefixed by ``~``, as in ArviZ.
    filter_vars : {None, "like", "regex"}, optional
        Read `var_names` as substrings or as regular expressions.
    coords : dict, optional
        The labels to include along each dimension.
    ci_prob : float, default 0.9
        The probability of the equal-tailed interval.
    labeller : ArviZ labeller, optional
        Names the rows.

    Returns
    -------
    pandas.DataFrame
        One row a scalar. ``mean``, ``sd``, ``lower`` and ``upper`` each have a ``_before`` and an
        ``_after`` column, and ``shift`` is the change of the mean in units of ``sd_before``,
        or 0 for a constant. It prints rounded, but holds every digit.
        ``attrs["equivalent_draws"]`` is how many evenly spaced draws the thinned ones are worth.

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
    check_ci_prob(ci_prob)
    diagnostics = read_diagnostics(thinned)
    tables, unrecorded = [], []
    for columns in paired_columns(thinned, idata, var_names, filter_vars, coords, labeller):
        tables.append(_table(columns, ci_prob))
        if diagnostics is None or len(columns.after) != diagnostics.attrs["draws"]:
            unrecorded.append(columns)
    table = SummaryTable(pd.concat(tables))
    if diagnostics is not None and not unrecorded:
        table.attrs["equivalent_draws"] = float(diagnostics.attrs["equivalent_draws"])
    else:
        table.attrs["equivalent_draws"] = _equivalent_draws(unrecorded)
    return table


def _table(columns: Columns, ci_prob: float) -> pd.DataFrame:
    before, after = statistics(columns.before, ci_prob), statistics(columns.after, ci_prob)
    shift = np.where(columns.varying, divided(after[0] - before[0], before[1]), 0)
    values = [side for pair in zip(before, after, strict=True) for side in pair]
    return pd.DataFrame(np.column_stack([*values, shift]), columns.labels, COLUMNS)


def _equivalent_draws(variables: list[Columns]) -> float:
    """Judge a subset that has no record, by the scalars that move and are always defined."""
    before = np.hstack([columns.before[:, columns.varying] for columns in variables])
    after = np.hstack([columns.after[:, columns.varying] for columns in variables])
    before = before[~np.isnan(before).all(axis=1)]
    defined = np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)
    if not defined.any():
        defined = np.isfinite(after).all(axis=0)
        before = before[np.isfinite(before[:, defined]).all(axis=1)]
    if not defined.any() or not len(before):
        return float("nan")
    return equivalent_draws_of_points(before[:, defined], after[:, defined])
