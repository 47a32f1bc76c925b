"""Error bars and tails for a function that was computed on the kept draws alone."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.alerts import listing, warn
from pymc_stein.core.emulate.each_scalar import emulated_tables, error_table
from pymc_stein.core.emulate.emulator import GOOD_FIT
from pymc_stein.core.emulate.whole_run import resampled
from pymc_stein.core.numerics.memory import describe_bytes, fits_in_memory
from pymc_stein.core.types import Array
from pymc_stein.display.progress import showing_progress
from pymc_stein.display.table import STATISTICS
from pymc_stein.loading.kept_run import KeptRun, read_kept_run
from pymc_stein.report.statistics import Interval
from pymc_stein.traces.containers import Container
from pymc_stein.traces.trace import Trace
from pymc_stein.traces.values import Quantity, read_values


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
    values : DataArray, Dataset or array_like
        What you computed at each draw of `thinned`, of any further shape. A plain array has the
        draws first. It may cover only the first half or quarter of the draws.
    thinned, idata : InferenceData, DataTree or Dataset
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
    quantities = read_values(values, Trace(thinned))
    source = read_kept_run(thinned, idata, weights)
    with showing_progress(progressbar) as track:
        table = error_table(
            [quantity.table for quantity in quantities],
            source.run,
            source.kept,
            levels,
            track,
        )
    labels = [label for quantity in quantities for label in quantity.labels()]
    return pd.DataFrame(table, labels, [*STATISTICS, *(f"mcse_{name}" for name in STATISTICS)])


def emulate(
    values: Any,
    thinned: Container,
    idata: Container,
    *,
    weights: Any = None,
    progressbar: bool = True,
) -> xr.DataArray | xr.Dataset:
    """Predict your own function of the kept draws at every draw of the run.

    At the kept draws the result holds the values given. **All the others are predictions**, from a
    regression of each scalar on the parameters, with noise like its held-out errors. They give
    the tails that a few hundred draws cannot, as far as the function goes on there as it began.
    Values that are all positive, within 0 and 1, or whole stay so.

    Parameters
    ----------
    values, thinned, idata, weights, progressbar
        As in :func:`mcse`.

    Returns
    -------
    DataArray or Dataset
        Over the chains and draws of `idata`, with the other dimensions and labels of `values`.
        Each variable's attribute ``held_out_r2`` has the R² of its scalars, flattened, and
        ``emulated`` says what it holds.

    Warns
    -----
    SteinWarning
        If a scalar's held-out R² is under 0.95. Its predictions then only order the draws, and its
        distribution is that of the values given.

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
    quantities = read_values(values, Trace(thinned))
    source = read_kept_run(thinned, idata, weights)
    _require_room(len(source.trace), sum(quantity.template.size for quantity in quantities))
    valued = source.kept[: len(quantities[0].table)]
    places = np.flatnonzero(~source.trace.warmup[source.trace_rows])
    rows = places
    if source.reweighting:
        rows = places[resampled(source.run.weights[places], np.isin(places, valued))]
    with showing_progress(progressbar) as track:
        tables = [quantity.table for quantity in quantities]
        emulated = emulated_tables(tables, source.run, valued, rows, track)

    arrays = []
    poorly_fitted = []
    for quantity, (table, r_squared) in zip(quantities, emulated, strict=True):
        array = _labelled(quantity, source, places, table)
        array.attrs["emulated"] = f"given at {len(valued)} draws, and predicted at the others"
        array.attrs["held_out_r2"] = r_squared if quantity.template.ndim else float(r_squared[0])
        arrays.append(array)
        if (r_squared < GOOD_FIT).any():
            pairs = zip(quantity.labels(), r_squared, strict=True)
            poorly_fitted += [f"{label} ({fit:.2f})" for label, fit in pairs if fit < GOOD_FIT]
    _warn_of(poorly_fitted, source, moved=int((rows != places).sum()))
    is_dataset = isinstance(values, xr.Dataset | xr.DataTree)
    return xr.Dataset({array.name: array for array in arrays}) if is_dataset else arrays[0]


def _require_room(draws: int, scalars: int) -> None:
    needed = 2 * 8 * draws * scalars
    if not fits_in_memory(needed):
        raise MemoryError(
            f"{scalars:,} scalars at {draws:,} draws need about {describe_bytes(needed)}, which is "
            "not available. Emulate some of them at a time."
        )


def _labelled(quantity: Quantity, source: KeptRun, places: Array, table: Array) -> xr.DataArray:
    """Lay the rows out as the posterior has them. Its empty draws, if any, hold NaN."""
    posterior = source.trace.posterior
    shape = len(posterior.labels), table.shape[1]
    kind = quantity.table.dtype.kind
    if len(places) < len(posterior.labels) or kind == "f":
        stored = np.full(shape, np.nan)
    else:
        stored = np.empty(shape, bool if kind == "b" else np.int64)
    stored[source.trace.order[source.trace_rows[places]]] = table
    return quantity.over_draws_of(posterior, stored)


def _warn_of(poorly_fitted: list[str], source: KeptRun, moved: int) -> None:
    if poorly_fitted:
        warn(
            f"These scalars are predicted poorly (held-out R²): {listing(poorly_fitted)}. Each has "
            "the distribution of the values given, and no further tails. Add draws with keep=, or "
            "average out the function's own noise."
        )
    if source.reweighting:
        warn(
            f"As {source.reweighting}, {moved} draws of little weight gave way to copies of "
            "others. The emulated values weigh alike, so do not weigh them again. To pair them "
            "with parameters, put those among the values."
        )
