"""The ways in which a trace may relate to a model, and what the trace's records say against each.

The model's data or the trace's copies may be the sampled ones, labelled axes may have been
reordered on either side, and a library may have converted the draws. Nothing is decided here.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import Data
from pymc_stein.loading.loader import DrawLoader, Interpretation
from pymc_stein.model.data import are_same
from pymc_stein.traces.axis_order import in_model_order, shuffled_positions

_GROUPS = ("posterior", "constant_data", "observed_data")

Labels = dict[Any, pd.Index]
Stored = dict[str, Array]


class _Version(NamedTuple):
    """Data and labels that the model may have had when it was sampled."""

    data: Data
    coords: Mapping[Any, Any]
    changed: list[str]
    """The data in which the model as it is differs from the trace."""
    disputed: list[str]
    """Those in which it still does with `data` in place."""


def candidate_interpretations(
    loader: DrawLoader, with_stored_data: bool
) -> Iterator[Interpretation]:
    """Yield at least one interpretation with the model's own data."""
    groups = [loader.trace.groups[name] for name in _GROUPS if name in loader.trace.groups]
    labels = {dim: index for group in groups[::-1] for dim, index in group.indexes.items()}
    always = _other_labels(loader, labels) + _other_observed(loader)
    for version in _versions(loader, groups, labels, with_stored_data):
        for is_converted in loader.adapter.conversions(groups[0].attrs):
            yield Interpretation(
                data=version.data,
                coords=version.coords,
                is_converted=is_converted,
                differences=version.changed + always,
                disputed=version.disputed + always,
            )


def _versions(
    loader: DrawLoader, groups: list[xr.Dataset], labels: Labels, with_stored_data: bool
) -> Iterator[_Version]:
    """For each layout, yield the trace's data if they differ, and then the model's own."""
    model_data = loader.compiled.data
    sizes = {dim: size for group in groups for dim, size in group.sizes.items()}

    def restored(coords: Mapping[Any, Any], stored: Stored, changed: list[str]) -> list[_Version]:
        if not changed or not (data := model_data.giving(stored, sizes)):
            return []
        return [
            _Version(
                data=data,
                coords=coords,
                changed=changed,
                disputed=_differences(stored, model_data.values(data)),
            )
        ]

    in_model = model_data.values({})
    changed = list[str]()
    for coords in _layouts(loader.model, groups):
        stored = _stored_data(loader, coords) if with_stored_data else {}
        changed = _differences(stored, in_model)
        yield from restored(coords, stored, changed)
        yield _Version(data={}, coords=coords, changed=changed, disputed=changed)
    # After set_data with the same labels in another order, the trace's own order is the old one.
    if changed and _is_reordered(loader.model, labels):
        yield from restored({}, _stored_data(loader, {}), changed)


def _layouts(model: pm.Model, groups: list[xr.Dataset]) -> Iterator[Mapping[Any, Any]]:
    """Yield the model's labels; then with positions for its unlabelled axes that were shuffled."""
    yield model.coords
    shuffled: dict[Any, range] = {}
    for group in groups:
        shuffled |= shuffled_positions(group, model.coords)
    if shuffled:
        yield {**model.coords, **shuffled}


def _is_reordered(model: pm.Model, labels: Labels) -> bool:
    return any(
        not index.equals(pd.Index(model.coords[dim]))
        for dim, index in labels.items()
        if model.coords.get(dim) is not None
    )


def _stored_data(loader: DrawLoader, coords: Mapping[Any, Any]) -> Stored:
    """Return the trace's copies of the data that the density reads, laid out by `coords`."""
    stored = {}
    for name, group in loader.compiled.data.groups.items():
        if (dataset := loader.trace.groups.get(group)) is not None and name in dataset:
            variable = dataset.variables[name]
            dims = loader.model.named_vars_to_dims.get(name, ())
            stored[name] = in_model_order(variable.values, variable.dims, dataset, dims, coords)
    return stored


def _differences(stored: Stored, values: Stored | None) -> list[str]:
    differing = (
        name for name in stored if values is None or not are_same(stored[name], values[name])
    )
    return [f"the data {name!r}" for name in differing]


def _other_labels(loader: DrawLoader, labels: Labels) -> list[str]:
    """Name the dimensions of the density that both sides label, and not alike in any order."""
    model = loader.model
    names = [*(rv.name for rv in loader.free), *loader.compiled.data.groups]
    dims = dict.fromkeys(dim for name in names for dim in model.named_vars_to_dims.get(name, ()))
    return [
        f"the labels of {dim!r}"
        for dim in dims
        if dim in labels and model.coords.get(dim) is not None
        if not labels[dim].equals(pd.RangeIndex(len(model.coords[dim])))
        if set(labels[dim]) != set(pd.Index(model.coords[dim]))
    ]


def _other_observed(loader: DrawLoader) -> list[str]:
    """Name the observed variables that only one side has."""
    stored = set(map(str, loader.trace.groups.get("observed_data", ())))
    in_model = {
        name for name, group in loader.compiled.data.groups.items() if group == "observed_data"
    }
    # Some samplers also list the pm.Data that is observed.
    others = (
        (in_model - stored) | (stored - in_model - set(loader.model.named_vars))
        if stored
        else set()
    )
    return [f"the observed variable {name!r}" for name in sorted(others)]
