"""The public calls: error bars and tails for a function that was run on the kept draws alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.alerts import list_names, warn
from pymc_stein.emulation.emulator import GOOD_FIT, resample_in_place
from pymc_stein.emulation.errors import tabulate_errors
from pymc_stein.emulation.inputs import KeptRun, Output, Values, read_kept_run, read_values
from pymc_stein.emulation.together import emulate_together
from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import require_bytes
from pymc_stein.progress import show_progress
from pymc_stein.result.summary import STATISTICS, Interval
from pymc_stein.traces.containers import Container

_BYTES_A_VALUE = 140  # the predictions, the result, and the tables on the way between them


def mcse(
    values: Any,
    thinned: Container,
    idata: Container,
    *,
    ci_prob: float = 0.9,
    weights: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Give the mean, sd and interval of your own function of the kept draws, with their errors.

    An error is the Monte Carlo standard error against the exact posterior: what thinning lost, and
    the run's own error. It comes from regressing the values on the parameters, and needs no model.
    If they cannot be predicted, it is about that of as many independent draws.

    Parameters
    ----------
    values : DataArray, Dataset, DataFrame, Series, dict or array_like
        What you computed at the draws of `thinned`, of any further shape, with NaN where a run
        failed. With labels, it may cover any of the draws, and have replicates as further chains.
        Without, the draws come first, in the result's order: all, the first half or a quarter.
    thinned, idata : InferenceData, DataTree, Dataset or DataFrame
        The result, and the trace that it came from.
    ci_prob : float, default 0.9
        The probability of the equal-tailed interval.
    weights : str, DataArray or array_like, optional
        Those of the draws of `idata`, as in :func:`stein_thin`. A result remembers its own,
        in its ``stein_diagnostics``.
    progressbar : bool, default True
        Show any stage that takes over a second.

    Returns
    -------
    pandas.DataFrame
        One row a scalar. ``mean``, ``sd``, ``lower`` and ``upper`` are those of the values given,
        and ``mcse_mean``, ``mcse_sd``, ``mcse_lower`` and ``mcse_upper`` their standard errors.
        For a probability, pass booleans and read the mean.

    Warns
    -----
    SteinWarning
        If values are missing, or cannot show how large an error is. That error is infinite.

    Raises
    ------
    ValueError
        If the kept draws plainly do not stand for `idata`, and nothing records why.

    See Also
    --------
    emulate : Predict the values at all draws, for better tails.
    stein_thin : With ``keep=``, add draws if an error is too large.

    Examples
    --------
    >>> import numpy as np, pymc_stein, xarray as xr
    >>> rates = np.random.default_rng(0).normal(0.03, 0.01, size=(4, 1000))
    >>> idata = xr.Dataset({"rate": (("chain", "draw"), rates)})
    >>> thinned = pymc_stein.stein_thin(idata, draws=100)
    >>> growth = (1 + thinned.posterior["rate"]) ** 30  # stands for a costly step
    >>> table = pymc_stein.mcse(growth.rename("growth"), thinned, idata)
    >>> table.loc["growth", ["mean", "mcse_mean"]].round(2).tolist()
    [2.52, 0.01]
    """
    levels = Interval(probability=ci_prob, kind="eti").levels
    given = read_values(values, thinned)
    source = read_kept_run(thinned, idata, weights, given.rows)
    with show_progress(progressbar) as track:
        figures = tabulate_errors(given.list_columns(), source.run, source.kept, levels, track)
    errors = [f"mcse_{name}" for name in STATISTICS]
    table = pd.DataFrame(figures, given.name_scalars(), [*STATISTICS, *errors])
    _warn_of_gaps(given, "Their figures are those of the other draws, and their errors count that.")
    if unknown := list(table.index[np.isinf(table[errors]).any(axis=1)]):
        warn(
            f"Some errors of these scalars cannot be known: {list_names(unknown)}. Their values "
            "never change, or a few far ones decide them. Add draws with keep=, or use the "
            "quantiles. Pass an event as booleans."
        )
    if source.with_unseen_states:
        table[errors[:2]] += np.inf
        warn(
            f"The run has states of {list_names(source.with_unseen_states)} that no draw with "
            f"values has, so the errors in the mean and sd of {list_names(list(table.index))} "
            "cannot be known. Add draws with keep=, or drop from idata what your function does not "
            "read."
        )
    return table


def emulate(
    values: Any,
    thinned: Container,
    idata: Container,
    *,
    weights: Any = None,
    progressbar: bool = True,
) -> xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame:
    """Predict your own function of the kept draws at every draw of the run.

    At the kept draws the result holds the values given. **All the others are predictions**, from a
    regression on the parameters, with noise like its held-out errors. They give the tails that a
    few hundred draws cannot, as far as the function goes on there as it began. The scalars are
    emulated together, so their differences and sums hold too. A floor or a cap that several values
    reach keeps its mass, and whole numbers stay whole.

    Parameters
    ----------
    values, thinned, idata, weights, progressbar
        As in :func:`mcse`.

    Returns
    -------
    DataArray, Dataset, Series or DataFrame
        Over the chains and draws of `idata`, with the other dimensions and labels of `values`.
        Each variable's attribute ``held_out_r2`` has the R² of its scalars, flattened, and
        ``emulated`` says what it holds. If `idata` is a table, so is this, with its index.

    Warns
    -----
    SteinWarning
        If a scalar's held-out R² is under 0.95. It then has about the distribution of the values
        given. If values are missing, which are then predicted too.

        If the draws have weights, or thinning corrected the run. Draws of little weight then give
        way to copies of others, so that the result needs no weights. To pair it with
        parameters, put those among the `values`.

    See Also
    --------
    mcse : The errors of figures from the kept draws.

    Examples
    --------
    >>> import numpy as np, pymc_stein, xarray as xr
    >>> rates = np.random.default_rng(0).normal(0.03, 0.01, size=(4, 1000))
    >>> idata = xr.Dataset({"rate": (("chain", "draw"), rates)})
    >>> thinned = pymc_stein.stein_thin(idata, draws=100)
    >>> growth = pymc_stein.emulate((1 + thinned.posterior["rate"]) ** 30, thinned, idata)
    >>> growth.shape, growth.attrs["held_out_r2"] > 0.999
    ((4, 1000), True)
    >>> bool(abs(growth.quantile(0.995) - np.quantile((1 + rates) ** 30, 0.995)) < 0.01)
    True
    """
    given = read_values(values, thinned)
    source = read_kept_run(thinned, idata, weights, given.rows)
    labels = given.name_scalars()
    needed = _BYTES_A_VALUE * len(source.trace) * len(labels)
    subject = f"{len(labels):,} scalars at {len(source.trace):,} draws"
    require_bytes(needed, subject, "Emulate some of them at a time.")
    places = np.flatnonzero(~source.trace.warmup[source.trace_rows])
    rows = places
    if source.reweighting:
        rows = places[resample_in_place(source.run.weights[places], np.isin(places, source.kept))]
    values_by_scalar = given.list_columns()
    with show_progress(progressbar) as track:
        table, r_squared = emulate_together(values_by_scalar, source.run, source.kept, rows, track)
    _warn_of_gaps(given, "They are predicted there, unless under five draws have a value.")
    _warn_of_fits(labels, r_squared)
    if source.reweighting:
        warn(
            f"As {source.reweighting}, {(rows != places).sum()} draws of little weight gave way to "
            "copies of others. The emulated values weigh alike, so do not weigh them again. To "
            "pair them with parameters, put those among the values."
        )

    note = f"given at {len(np.unique(source.kept))} draws, and predicted at the others"
    arrays = []
    start = 0
    for output in given.outputs:
        columns = slice(start, start + output.template.size)
        start = columns.stop
        fits = r_squared[columns] if output.template.ndim else float(r_squared[columns][0])
        array = _label(output, source, places, table[:, columns])
        arrays.append(array.assign_attrs(emulated=note, held_out_r2=fits))
    has_names = isinstance(values, Mapping | xr.DataTree | pd.DataFrame)
    if isinstance(idata, pd.DataFrame):
        columns_by_name = [x for array in arrays for x in array.values.reshape(len(idata), -1).T]
        frame = pd.DataFrame(dict(zip(labels, columns_by_name, strict=True)), idata.index)
        fit_of = dict(zip(labels, r_squared.tolist(), strict=True))
        frame.attrs = {"emulated": note, "held_out_r2": fit_of}
        return frame if has_names or arrays[0].ndim > 1 else frame.iloc[:, 0]
    return xr.Dataset({array.name: array for array in arrays}) if has_names else arrays[0]


def _label(output: Output, source: KeptRun, places: Array, table: Array) -> xr.DataArray:
    """Lay the rows out as the posterior has them. Its empty draws, if any, hold NaN."""
    posterior = source.trace.posterior
    shape = len(posterior.labels), table.shape[1]
    kind = output.table.dtype.kind
    if len(places) < len(posterior.labels) or kind == "f":
        stored = np.full(shape, np.nan)
    else:
        stored = np.empty(shape, bool if kind == "b" else np.int64)
    stored[source.trace.order[source.trace_rows[places]]] = table
    return output.label_like(posterior, stored)


def _warn_of_gaps(given: Values, consequence: str) -> None:
    counts = [np.isnan(column).sum() for column in given.list_columns()]
    pairs = zip(given.name_scalars(), counts, strict=True)
    if gaps := [f"{label} ({count})" for label, count in pairs if count]:
        warn(f"These scalars are missing at some draws: {list_names(gaps)}. {consequence}")


def _warn_of_fits(labels: list[str], r_squared: Array) -> None:
    pairs = zip(labels, r_squared, strict=True)
    if poor := [f"{label} ({fit:.2f})" for label, fit in pairs if fit < GOOD_FIT]:
        warn(
            f"These scalars are predicted poorly (held-out R²): {list_names(poor)}. Each has about "
            "the distribution of the values given, and no further tails. Add draws with keep=, or "
            "average out the function's own noise."
        )
