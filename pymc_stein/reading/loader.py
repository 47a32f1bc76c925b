"""Load a trace's draws into a model's unconstrained space, in each way that they may relate.

The model's data or the trace's copies may be the sampled ones, labelled axes may have been
reordered on either side, and a library may have converted the draws. Nothing is decided here.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_stein.alerts import ModelMismatchError, list_names
from pymc_stein.draws.features import MOST_COLUMNS
from pymc_stein.graphs.compiling import Data, is_generator
from pymc_stein.graphs.workers import Executor
from pymc_stein.model.adapters import find_model, name_editors
from pymc_stein.model.cache import CompiledModel
from pymc_stein.model.data import are_same, get_observations
from pymc_stein.model.density import Density
from pymc_stein.model.variables import DroppedVariable, find_sampled
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.runtime import require_memory, untracked
from pymc_stein.traces.groups import find_shuffled, order_like_model
from pymc_stein.traces.trace import Trace

_COPIES = 6  # stored draws, points, scores, and the search's working set at its largest

WITHOUT_MODEL = "To thin without the model, matching the draws as they are, pass debias=False."

_GROUPS = ("posterior", "constant_data", "observed_data")

Labels = dict[Any, pd.Index]
Stored = dict[str, Array]


@dataclass(frozen=True)
class Interpretation:
    """One way in which the trace may relate to the model."""

    data: Data
    """The trace's copies of the data, where they replace the model's."""
    coords: Mapping[Any, Any]
    """The labels that the model's axes have."""
    is_converted: bool
    """Whether a library converted the draws after sampling."""
    differences: list[str]
    """Between the trace's records and the model as it is."""
    disputed: list[str]
    """Those that are left with `data` in place."""

    def describe_stored_data(self) -> str:
        """Say that `data` are used."""
        return (
            f"The model's data changed after sampling ({list_names(self.differences)}), so the "
            "copies stored in the trace are used. The model itself is left as it is."
        )


class DrawLoader:
    """The variables of a model that a trace was sampled with."""

    def __init__(
        self,
        trace: Trace,
        given_model: Any,
        compile_kwargs: dict | None = None,
        executor: Executor | None = None,
        track: Track = untracked,
    ) -> None:
        self.trace = trace
        self.executor = executor
        self.track = track
        self.model, self.adapter = find_model(given_model)
        if not self.model.free_RVs:
            raise ValueError("The model has no free variables. Pass the one that was sampled.")
        self._compile_kwargs = compile_kwargs or {}
        located = trace.locate_posterior()
        stored = {str(name) for name in located.group.dataset.variables if located.has(name)}
        dropped = {
            name: DroppedVariable(self.model, name, deterministic)
            for name, deterministic in self.adapter.name_dropped().items()
            if name not in stored
        }
        self._dropped = {
            name: variable
            for name, variable in dropped.items()
            if stored.issuperset(variable.sources)
        }
        stored |= set(self._dropped)
        self.free = find_sampled(self.model, stored)
        self._missing = [rv.name for rv in self.free if rv.name not in stored]
        self.compiled = CompiledModel.fetch(self.model, self.free)

    def name_deterministics(self) -> list[str]:
        """Name the Deterministics that draw no noise of their own."""
        given = [*self.free, *get_observations(self.model)]
        return [
            variable.name
            for variable in self.model.deterministics
            if not any(map(is_generator, ancestors([variable], blockers=given)))
        ]

    def load(self, interpretation: Interpretation, rows: Array | None = None) -> dict[str, Array]:
        """Load the free variables at `rows`, or all rows, laid out as in the model."""
        variables = self.compiled.variables
        located = self.trace.locate_posterior(rows)
        if self._missing:
            raise ModelMismatchError(
                f"The posterior lacks the model's free variables {list_names(self._missing)}; it "
                f"has {list_names(list(located.group.dataset.data_vars))}. Pass the model that was "
                f"sampled ({name_editors()}), and keep every free variable: no "
                f"var_names in pm.sample or az.extract. {WITHOUT_MODEL}"
            )
        group = located.group
        shapes = variables.find_shapes(interpretation.data)
        width = sum(int(np.prod(shape)) for shape in shapes)
        if any(member.unordered for member in variables.members):
            width += MOST_COLUMNS  # the indicators of the categories' levels
        require_memory(len(self.trace), width, _COPIES)

        def read(name: str) -> Array:
            if dropped := self._dropped.get(name):
                return dropped.rebuild(list(map(read, dropped.sources)), interpretation.data)
            dims = group.list_other_dims(group.dataset.variables[name])
            wanted = self.model.named_vars_to_dims.get(name, ())
            return order_like_model(
                located.borrow(name), dims, group.dataset, wanted, interpretation.coords
            )

        draws = {}
        for member, shape in zip(variables.members, shapes, strict=True):
            draws[member.name] = values = read(member.name)
            if values.shape[1:] != shape:
                raise ModelMismatchError(
                    f"{member.name!r} has shape {values.shape[1:]} in the posterior but {shape} "
                    "in the model. Pass the model as it was sampled, and do not slice its "
                    f"variables. {WITHOUT_MODEL}"
                )
        return draws

    def unconstrain(
        self, interpretation: Interpretation, draws: dict[str, Array]
    ) -> tuple[Density, Array]:
        """Return the model's density, and the draws as its points. Nothing is evaluated yet."""
        if interpretation.is_converted:
            draws = self.adapter.unconvert(draws)
        compiled = self.compiled
        model = self.model
        if self.adapter.freezes_data and not interpretation.differences:
            compiled, model = compiled.freeze(model)
        in_order = [draws[member.name] for member in compiled.variables.members]
        values = compiled.variables.unconstrain(in_order, interpretation.data)
        shapes = tuple(value.shape[1:] for value in values)
        columns = [value.reshape(len(value), int(np.prod(value.shape[1:]))) for value in values]
        points = np.concatenate(columns, 1, dtype=float) if len(columns) > 1 else columns[0]
        by_nutpie = any(
            group.attrs.get("inference_library") == "nutpie" for group in self.trace.groups.values()
        )
        graphs = compiled.build_graphs(
            model, shapes, interpretation.data, self._compile_kwargs, by_nutpie
        )
        graphs.try_indices(points, interpretation.data)
        return Density(graphs=graphs, data=interpretation.data), np.ascontiguousarray(points, float)


def list_interpretations(loader: DrawLoader, with_stored_data: bool) -> Iterator[Interpretation]:
    """For each layout, yield the trace's data if they differ, and then the model's own."""
    groups = [loader.trace.groups[name] for name in _GROUPS if name in loader.trace.groups]
    labels = {dim: index for group in groups[::-1] for dim, index in group.indexes.items()}
    sizes = {dim: size for group in groups for dim, size in group.sizes.items()}
    whatever_the_data = _compare_labels(loader, labels) + _compare_observed(loader)
    model_data = loader.compiled.data

    def expand(data: Data, coords: Mapping, stored: Stored) -> Iterator[Interpretation]:
        disputed = _compare_data(stored, model_data.evaluate(data))
        for is_converted in loader.adapter.list_conversions(groups[0].attrs):
            yield Interpretation(
                data=data,
                coords=coords,
                is_converted=is_converted,
                differences=changed + whatever_the_data,
                disputed=disputed + whatever_the_data,
            )

    for coords in _list_layouts(loader.model, groups):
        stored = _read_stored_data(loader, coords) if with_stored_data else {}
        changed = _compare_data(stored, model_data.evaluate({}))
        if changed and (data := model_data.solve_for(stored, sizes)):
            yield from expand(data, coords, stored)
        yield from expand({}, coords, stored)
    # After set_data with the same labels in another order, the trace's own order is the old one.
    if changed and _is_reordered(loader.model, labels):
        stored = _read_stored_data(loader, {})
        if data := model_data.solve_for(stored, sizes):
            yield from expand(data, {}, stored)


def _list_layouts(model: pm.Model, groups: list[xr.Dataset]) -> Iterator[Mapping[Any, Any]]:
    """Yield the model's labels; then with positions for its unlabelled axes that were shuffled."""
    yield model.coords
    shuffled: dict[Any, range] = {}
    for group in groups:
        shuffled |= find_shuffled(group, model.coords)
    if shuffled:
        yield {**model.coords, **shuffled}


def _is_reordered(model: pm.Model, labels: Labels) -> bool:
    return any(
        not index.equals(pd.Index(model.coords[dim]))
        for dim, index in labels.items()
        if model.coords.get(dim) is not None
    )


def _read_stored_data(loader: DrawLoader, coords: Mapping[Any, Any]) -> Stored:
    """Return the trace's copies of the data that the density reads, laid out by `coords`."""
    stored = {}
    for name, group in loader.compiled.data.groups.items():
        if (dataset := loader.trace.groups.get(group)) is not None and name in dataset:
            variable = dataset.variables[name]
            dims = loader.model.named_vars_to_dims.get(name, ())
            stored[name] = order_like_model(variable.values, variable.dims, dataset, dims, coords)
    return stored


def _compare_data(stored: Stored, values: Stored | None) -> list[str]:
    return [
        f"the data {name!r}"
        for name in stored
        if values is None or not are_same(stored[name], values[name])
    ]


def _compare_labels(loader: DrawLoader, labels: Labels) -> list[str]:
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


def _compare_observed(loader: DrawLoader) -> list[str]:
    """Name the observed variables that only one side has."""
    stored = set(map(str, loader.trace.groups.get("observed_data", ())))
    in_model = {
        name for name, group in loader.compiled.data.groups.items() if group == "observed_data"
    }
    if not stored:
        return []
    # Some samplers also list the pm.Data that is observed.
    others = (in_model - stored) | (stored - in_model - set(loader.model.named_vars))
    return [f"the observed variable {name!r}" for name in sorted(others)]
