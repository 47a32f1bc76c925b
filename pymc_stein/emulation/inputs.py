"""Read a user's values, and set them beside the run, weighted as thinning weighted it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.emulation.emulator import FEWEST_DRAWS, Run, standardize
from pymc_stein.numerics import Array
from pymc_stein.reading.quantities import read_weights
from pymc_stein.reading.source import read_stored_points
from pymc_stein.result.origins import locate_draws, read_record
from pymc_stein.traces.containers import Container, make_labeller, read_columns
from pymc_stein.traces.groups import DrawGroup
from pymc_stein.traces.trace import Trace
from pymc_stein.weighing.checks import require_standing_for

_UNNAMED = "value"

_MOST_STATES = 8  # a variable with more values is taken as a number, which a regression can follow
_NEGLIGIBLE_WEIGHT = 1e-3  # of the mean weight; such draws were as good as dropped


@dataclass(frozen=True, kw_only=True)
class Output:
    """One variable of the user's values."""

    name: Hashable
    table: Array
    """Shaped (row, scalar), with NaN where a run failed."""
    template: xr.DataArray
    """One draw's dimensions, labels and attributes."""

    def name_scalars(self) -> list[str]:
        """Name each scalar as ArviZ does."""
        labeller = make_labeller()
        dims = self.template.dims
        indexes = [self.template.get_index(dim) for dim in dims]
        labels = []
        for place in np.ndindex(self.template.shape):
            names = [index[i] for index, i in zip(indexes, place, strict=True)]
            by_name = dict(zip(dims, names, strict=True))
            by_place = dict(zip(dims, place, strict=True))
            labels.append(labeller.make_label_flat(self.name, by_name, by_place))
        return labels

    def label_like(self, posterior: DrawGroup, table: Array) -> xr.DataArray:
        """Label a table that has a row for each draw, in the order in which those are stored."""
        dims = posterior.sample_dims
        sizes = [posterior.dataset.sizes[dim] for dim in dims]
        others = [dim for dim in posterior.dataset.dims if dim not in dims]
        array = xr.DataArray(
            table.reshape(*sizes, *self.template.shape),
            coords=posterior.dataset.drop_dims(others).coords,
            dims=(*dims, *self.template.dims),
            name=self.name,
            attrs=dict(self.template.attrs),
        )
        return array.assign_coords(self.template.coords)


class Values(NamedTuple):
    """The user's values, in the order of the result's draws."""

    outputs: list[Output]
    rows: Array
    """The row of the result that each of theirs was computed at. Replicates share one."""

    def list_columns(self) -> list[Array]:
        """Return each scalar's values."""
        return [column for output in self.outputs for column in output.table.T]

    def name_scalars(self) -> list[str]:
        """Return each scalar's name."""
        return [label for output in self.outputs for label in output.name_scalars()]


def read_values(values: Any, thinned: Container) -> Values:
    """Match labelled values to the result's draws by their labels, and others by their order."""
    result = Trace(thinned)
    if isinstance(values, xr.DataTree):
        values = values.to_dataset()
    if isinstance(values, xr.DataArray | pd.Series):
        values = {_UNNAMED if values.name is None else values.name: values}
    if isinstance(values, Mapping) and all(isinstance(x, xr.DataArray) for x in values.values()):
        outputs, positions = _read_labelled(xr.Dataset(dict(values)), result)
    elif isinstance(values, Mapping) and any(isinstance(x, pd.Series) for x in values.values()):
        outputs, positions = _read_table(pd.DataFrame(values), thinned, result)
    elif isinstance(values, pd.DataFrame):
        outputs, positions = _read_table(values, thinned, result)
    else:
        arrays = values if isinstance(values, Mapping) else {_UNNAMED: values}
        outputs, positions = _read_plain(arrays, result)
    if not any(output.table.size for output in outputs):
        raise ValueError("values is empty. Pass what you computed from each draw of thinned.")
    if strangers := int((positions < 0).sum()):
        raise ValueError(
            f"{strangers} of the {len(positions)} draws of values are not those of thinned. "
            "Compute them from thinned, and keep their labels."
        )
    rows = np.argsort(result.order)[positions]
    order = np.argsort(rows, kind="stable")
    outputs = [replace(output, table=output.table[order]) for output in outputs]
    return Values(outputs=outputs, rows=rows[order])


def _read_labelled(values: xr.Dataset, result: Trace) -> tuple[list[Output], Array]:
    group = DrawGroup.read("values", values)
    if group is None:
        raise ValueError(
            f"values must run over the chain and draw of thinned, but has {list(values.dims)}."
        )
    outputs = []
    for name, array in values.data_vars.items():
        template = array.isel(dict.fromkeys(group.sample_dims, 0), drop=True, missing_dims="ignore")
        template = template.drop_vars(["chain", "draw"], errors="ignore")
        table = _read_numbers(name, group.gather(name, np.arange(len(group.labels))))
        table = table.reshape(len(group.labels), template.size)
        outputs.append(Output(name=name, table=table, template=template))
    group.require_clear_labels()
    return outputs, _locate(group.labels, result)


def _locate(labels: pd.MultiIndex, result: Trace) -> Array:
    """Return where the result stores each draw, or -1. Further chains are replicates, in turn."""
    own_chains = result.posterior.labels.unique(0)
    chain, draw = (labels.get_level_values(level) for level in (0, 1))
    if chain.dtype.kind in "iu" and chain.nunique() > len(own_chains):
        chain = own_chains[chain % len(own_chains)]
    return result.posterior.find_positions(pd.MultiIndex.from_arrays([chain, draw]))


def _read_table(
    table: pd.DataFrame, thinned: Container, result: Trace
) -> tuple[list[Output], Array]:
    index = table.index
    is_of_table = isinstance(thinned, pd.DataFrame)
    columns = read_columns(table)
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    if is_of_table and index.equals(thinned.index):
        positions = np.arange(len(index))
    elif is_default:
        return _read_plain(columns, result)
    elif is_of_table:
        if not thinned.index.is_unique:
            raise ValueError("The index of thinned repeats a label. Use reset_index on the table.")
        positions = thinned.index.get_indexer(index)
    elif index.nlevels > 1:
        return _read_labelled(table.to_xarray(), result)
    else:
        positions = _locate(pd.MultiIndex.from_product([[result.labels[0][0]], index]), result)
    return [_make_output(name, column) for name, column in columns.items()], positions


def _read_plain(arrays: Mapping[Hashable, Any], result: Trace) -> tuple[list[Output], Array]:
    outputs = [
        _make_output(name, _put_draws_first(np.ma.asarray(array), result))
        for name, array in arrays.items()
    ]
    lengths = {len(output.table) for output in outputs}
    if len(lengths) > 1:
        raise ValueError(f"The arrays of values have {sorted(lengths)} draws. Fill gaps with NaN.")
    return outputs, np.arange(max(lengths, default=0))


def _put_draws_first(values: Array, result: Trace) -> Array:
    size = len(result)
    chains = len(np.unique(result.chain))
    halves_and_quarters = {size // 2, size // 4, -(-size // 2), -(-size // 4)} - {1}
    lengths = {size} if chains > 1 else {size, *halves_and_quarters}
    if values.ndim > 1 and len(values) == chains and chains * values.shape[1] in lengths:
        return values.reshape(chains * values.shape[1], *values.shape[2:])
    if values.ndim == 0 or len(values) not in lengths:
        raise ValueError(
            f"values has shape {values.shape}, but thinned has {size} draws. Put the draws first, "
            "and give all of them, the first half or the first quarter. A failed run is NaN."
        )
    if size in values.shape[1:]:
        raise ValueError(
            f"values has shape {values.shape}, which could be {len(values)} draws along its first "
            f"axis, or {size} along axis {values.shape.index(size, 1)}. Give it the shape (chain, "
            "draw, ...), as values[None] does for the first reading, or pass a DataArray."
        )
    return values


def _make_output(name: Hashable, values: Array) -> Output:
    values = _read_numbers(name, values)
    dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
    template = xr.DataArray(np.zeros(values.shape[1:]), dims=dims)
    return Output(name=name, table=values.reshape(len(values), template.size), template=template)


def _read_numbers(name: Hashable, values: Array) -> Array:
    """Return a plain array, with NaN for None and for masked entries."""
    if values.dtype.kind not in "biufO":
        raise TypeError(f"{name!r} must hold real numbers, got dtype {values.dtype}.")
    if values.dtype.kind == "O" or np.ma.is_masked(values):
        try:
            return np.ma.filled(values.astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name!r} must hold real numbers: {error}.") from None
    return np.asarray(values)


@dataclass(frozen=True, kw_only=True)
class KeptRun:
    """A run, and where a result's draws are in it."""

    trace: Trace
    trace_rows: Array
    """The row of the trace that each row of the run is."""
    run: Run
    kept: Array
    """The row of the run that each row of the values was computed at."""
    with_unseen_states: list[Hashable]
    """The discrete variables that take a value in the run, and at none of those rows."""
    reweighting: str
    """Why the draws do not weigh alike, or an empty string."""


def read_kept_run(
    thinned: Container, idata: Container, given_weights: Any, valued: Array
) -> KeptRun:
    """Use what the result recorded of its making. Without a record, check its draws.

    `valued` holds the rows of the result that have values.
    """
    trace, kept_rows = _locate_result(Trace(thinned), idata)
    stored = read_stored_points(trace)
    if not np.isin(kept_rows, stored.rows).all():
        raise ValueError("Some draws of thinned are NaN in idata. Thin with stein_thin.")
    kept = np.searchsorted(stored.rows, kept_rows)

    record = read_record(thinned, trace)
    weights = record.weights if given_weights is None else read_weights(trace, given_weights)
    reweighting = "the draws have weights" if weights is not None and np.ptp(weights) else ""
    if record.correction is not None:
        weights = record.correction
        reweighting = "thinning corrected the run"
    masses = (~trace.warmup * (1.0 if weights is None else weights / weights.max()))[stored.rows]
    run = Run(
        coordinates=standardize(stored.join(smallest_first=True), kept),
        chain=trace.chain[stored.rows],
        weights=masses / masses.sum(),
        chains_are_mended=record.mends_chains,
    )
    if len(np.unique(kept[valued])) < FEWEST_DRAWS:
        raise ValueError(f"values must cover at least {FEWEST_DRAWS} different draws.")
    if weights is None and not record.is_complete:
        require_standing_for(run.coordinates, run.chain, run.weights, np.unique(kept), "thinned")
    counted = stored.rows[run.weights > _NEGLIGIBLE_WEIGHT * run.weights.mean()]
    with_unseen_states = [
        name
        for name, table in stored.tables.items()
        if any(_has_unseen_state(column[counted], column[kept_rows[valued]]) for column in table.T)
    ]
    return KeptRun(
        trace=trace,
        trace_rows=stored.rows,
        run=run,
        kept=kept[valued],
        with_unseen_states=with_unseen_states,
        reweighting=reweighting,
    )


def _has_unseen_state(everywhere: Array, kept: Array) -> bool:
    seen = np.unique(kept)
    if len(seen) > _MOST_STATES or np.isin(everywhere, seen).all():
        return False
    return len(seen) == 1 or len(np.unique(everywhere)) <= _MOST_STATES


def _locate_result(result: Trace, idata: Container) -> tuple[Trace, Array]:
    trace = Trace(idata)
    rows = locate_draws(trace, result)
    if (rows < 0).any() and "warmup_posterior" in trace.groups:
        trace = Trace(idata, include_warmup=True)
        rows = locate_draws(trace, result)
    if missing := int((rows < 0).sum()):
        raise ValueError(
            f"{missing} of the {len(rows)} draws of thinned are not in idata, so it is a result of "
            "another trace. Pass the values, the result, and then the trace that was thinned."
        )
    if len(np.unique(rows)) == len(trace):
        raise ValueError(
            "thinned holds every draw of idata, so nothing shows what thinning lost. Pass the "
            "values, the result, and then the trace that was thinned."
        )
    return trace, rows
