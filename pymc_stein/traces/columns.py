"""Pair each scalar parameter's thinned draws with all its draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import arviz as az
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.traces.containers import Container, default_labeller
from pymc_stein.traces.trace import Located, Trace

VarNames = str | Sequence[str] | None
FilterVars = Literal["like", "regex"] | None


@dataclass(frozen=True)
class Columns:
    """One variable, with a column for each of its scalars."""

    labels: list[str]
    before: NDArray
    after: NDArray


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
    picks = {dim: [x] if np.isscalar(x) else x for dim, x in (coords or {}).items()}
    for name in names:
        if not before.has(name):
            if var_names is None:  # added to the thinned trace afterwards
                continue
            raise KeyError(f"{name!r} is not in idata. Pass the trace that was thinned.")
        kept = _labelled(after, name)
        kept = kept.sel({dim: labels for dim, labels in picks.items() if dim in kept.dims})
        dims = kept.dims[1:]
        full = _labelled(before, name)
        changed = [dim for dim in dims if not full.indexes[dim].equals(kept.indexes[dim])]
        full = full.sel({dim: kept[dim] for dim in changed}).transpose(..., *dims)
        labels = []
        for position in np.ndindex(kept.shape[1:]):
            isel = dict(zip(dims, position, strict=True))
            sel = {dim: kept.indexes[dim][i] for dim, i in isel.items()}
            labels.append(labeller.make_label_flat(name, sel, isel))
        yield Columns(labels, *(x.values.reshape(len(x), -1).astype(float) for x in (full, kept)))


def _labelled(located: Located, name: Any) -> xr.DataArray:
    dataset = located.group.dataset
    dims = located.group.other_dims(dataset.variables[name])
    coords = {dim: dataset[dim].values for dim in dims}
    return xr.DataArray(located.gather(name), coords, dims=("draw", *dims))
