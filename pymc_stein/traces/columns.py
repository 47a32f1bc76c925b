"""Pair each scalar parameter's thinned draws with all its draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.core.moments import varies
from pymc_stein.traces.containers import Container, default_labeller
from pymc_stein.traces.result import FOCUS_SEPARATOR, read_diagnostics
from pymc_stein.traces.trace import Located, Trace

VarNames = str | Sequence[str] | None
FilterVars = Literal["like", "regex"] | None


@dataclass(frozen=True)
class Columns:
    """One variable, with a column for each of its scalars."""

    labels: list[str]
    before: NDArray
    after: NDArray
    varying: NDArray
    """Whether each scalar changes between draws by more than rounding."""


def paired_columns(
    thinned: Container,
    idata: Container,
    var_names: VarNames,
    filter_vars: FilterVars,
    coords: Mapping[str, Any] | None,
    labeller: Any,
) -> Iterator[Columns]:
    """Yield the variables that ArviZ's `var_names`, `filter_vars` and `coords` pick."""
    before, after = Trace(idata).posterior_rows(), Trace(thinned).posterior_rows()
    posterior = after.group.dataset
    if unknown := [dim for dim in coords or {} if dim not in posterior.dims]:
        raise KeyError(f"coords names {unknown}, but the dimensions are {list(posterior.dims)}.")
    numeric = [name for name, values in posterior.items() if values.dtype.kind in "biuf"]
    stub = xr.Dataset(dict.fromkeys(numeric, (("chain", "draw"), [[0]])))
    options: dict[str, Any] = {"var_names": var_names, "filter_vars": filter_vars}
    names = list(az.extract(stub, combined=False, keep_dataset=True, **options).data_vars)
    if not any(map(before.has, names)):
        raise KeyError(f"idata has none of the variables {names}. Check var_names and both traces.")
    labeller = labeller or default_labeller()
    for name in names:
        if before.has(name):
            yield _columns(name, before, after, coords or {}, labeller)
        elif var_names is not None:  # otherwise it was added to the thinned trace afterwards
            raise KeyError(f"{name!r} is not in idata. Pass the trace that was thinned.")


def focus_columns(
    thinned: Container, idata: Container, coords: Mapping[str, Any] | None, labeller: Any
) -> Iterator[Columns]:
    """Yield the variables that the result was focused on, as far as both traces hold them."""
    diagnostics = read_diagnostics(thinned)
    focus = "" if diagnostics is None else diagnostics.attrs.get("focus", "")
    traces = Trace(idata), Trace(thinned)
    for entry in filter(None, focus.split(FOCUS_SEPARATOR)):
        group, _, name = entry.rpartition("/")
        before, after = (t.locate(group or "posterior", np.arange(len(t))) for t in traces)
        if before is not None and after is not None and before.has(name) and after.has(name):
            yield _columns(name, before, after, coords or {}, labeller or default_labeller())


def _columns(
    name: Any, before: Located, after: Located, coords: Mapping[Any, Any], labeller: Any
) -> Columns:
    """Work by position, as xarray cannot select along a dimension that a variable repeats."""
    dims, own_dims = (x.group.other_dims(x.group.dataset.variables[name]) for x in (after, before))
    kept, full = after.gather(name), before.gather(name)
    if own_dims != dims:
        full = full.transpose(0, *(1 + own_dims.index(dim) for dim in dims))
    indexes = []
    for axis, dim in enumerate(dims, start=1):
        index, own_index = (x.group.dataset.get_index(dim) for x in (after, before))
        if dim in coords:
            picks = [coords[dim]] if np.isscalar(coords[dim]) else coords[dim]
            positions = _positions(dim, index, picks)
            kept, index = kept.take(positions, axis), index[positions]
        if not own_index.equals(index):
            full = full.take(_positions(dim, own_index, index), axis)
        indexes.append(index)
    # Repeated dimensions get distinct keys, or the labeller would see only one of them.
    keys = [f"{dim}'" if dim in dims[:axis] else dim for axis, dim in enumerate(dims)]
    labels = []
    for position in np.ndindex(kept.shape[1:]):
        sel = {key: index[i] for key, index, i in zip(keys, indexes, position, strict=True)}
        labels.append(labeller.make_label_flat(name, sel, dict(zip(keys, position, strict=True))))
    full, kept = (values.reshape(len(values), -1) for values in (full, kept))
    return Columns(labels, full.astype(float), kept.astype(float), varies(full))


def _positions(dim: Any, index: pd.Index, labels: Any) -> NDArray:
    positions = xr.DataArray(np.arange(len(index)), {dim: index.to_numpy()}, (dim,))
    return positions.sel(
        {dim: labels.to_numpy() if isinstance(labels, pd.Index) else labels}
    ).values
