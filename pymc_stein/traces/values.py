"""Read the values that a user computed from a result's draws, and lay others out like them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.core.types import Array
from pymc_stein.traces.containers import default_labeller
from pymc_stein.traces.groups import DrawGroup
from pymc_stein.traces.trace import Trace

_UNNAMED = "value"
_FEWEST_DRAWS = 5  # with fewer, holding one out leaves nothing to judge a fit by


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """One variable of the user's values."""

    name: Hashable
    table: Array
    """Shaped (draw, scalar), for the first draws of the result."""
    template: xr.DataArray
    """One draw's dimensions, labels and attributes."""

    def labels(self) -> list[str]:
        """Name each scalar as ArviZ does."""
        labeller = default_labeller()
        dims = self.template.dims
        indexes = [self.template.get_index(dim) for dim in dims]
        labels = []
        for place in np.ndindex(self.template.shape):
            names = [index[i] for index, i in zip(indexes, place, strict=True)]
            by_name = dict(zip(dims, names, strict=True))
            by_place = dict(zip(dims, place, strict=True))
            labels.append(labeller.make_label_flat(self.name, by_name, by_place))
        return labels

    def over_draws_of(self, posterior: DrawGroup, table: Array) -> xr.DataArray:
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


def read_values(values: Any, result: Trace) -> list[Quantity]:
    """Return each variable of a DataArray, a Dataset or a plain array, once it is checked."""
    if isinstance(values, xr.DataTree):
        values = values.to_dataset()
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name=_UNNAMED if values.name is None else values.name)
    if isinstance(values, xr.Dataset):
        quantities = _labelled(values, result)
    else:
        quantities = [_plain(np.asarray(values), result)]
    if not any(quantity.table.size for quantity in quantities):
        raise ValueError("values is empty. Pass what you computed from each draw of thinned.")
    for quantity in quantities:
        _check(quantity)
    return quantities


def _plain(values: Array, result: Trace) -> Quantity:
    size = len(result)
    chains = len(np.unique(result.chain))
    lengths = {size, size // 2, size // 4, -(-size // 2), -(-size // 4)} - {1}
    if values.ndim > 1 and len(values) == chains and chains * values.shape[1] in lengths:
        values = values.reshape(-1, *values.shape[2:])
    if values.ndim == 0 or len(values) not in lengths or (chains > 1 and len(values) < size):
        raise ValueError(
            f"values has shape {values.shape}, but thinned has {size} draws. Put the draws first, "
            "and give all of them, the first half or the first quarter."
        )
    if chains > 1:
        values = values[result.order]
    dims = [f"{_UNNAMED}_dim_{axis}" for axis in range(values.ndim - 1)]
    template = xr.DataArray(values[0], dims=dims)
    return Quantity(name=_UNNAMED, table=values.reshape(len(values), -1), template=template)


def _labelled(values: xr.Dataset, result: Trace) -> list[Quantity]:
    group = DrawGroup.of("values", values)
    if group is None:
        raise ValueError(
            f"values must run over the chain and draw of thinned, but has {list(values.dims)}."
        )
    group.require_clear_labels()
    count = len(group.labels)
    positions = group.positions(result.labels[:count])
    if count > len(result) or (positions < 0).any():
        raise ValueError(
            f"The {count} draws of values are not those of thinned, which has {len(result)}, or "
            "its first ones. Compute them from thinned, and keep their chain and draw labels."
        )
    quantities = []
    for name, array in values.data_vars.items():
        template = array.isel(dict.fromkeys(group.sample_dims, 0), drop=True, missing_dims="ignore")
        template = template.drop_vars(["chain", "draw"], errors="ignore")
        table = group.gather(name, positions).reshape(count, template.size)
        quantities.append(Quantity(name=name, table=table, template=template))
    return quantities


def _check(quantity: Quantity) -> None:
    table = quantity.table
    if table.dtype.kind not in "biuf":
        raise TypeError(f"{quantity.name!r} must hold real numbers, got dtype {table.dtype}.")
    if len(table) < _FEWEST_DRAWS:
        raise ValueError(f"values has {len(table)} draws, and needs at least {_FEWEST_DRAWS}.")
    if faulty := int((~np.isfinite(table)).any(axis=1).sum()):
        raise ValueError(
            f"{quantity.name!r} is NaN or infinite at {faulty} of {len(table)} draws. Leaving "
            "those out would bias the rest, so give each of them a value."
        )
