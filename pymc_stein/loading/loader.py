"""Load a trace's draws into the unconstrained space of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_stein.alerts import ModelMismatchError, listing
from pymc_stein.core.geometry.features import MOST_COLUMNS
from pymc_stein.core.numerics.memory import require_memory
from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import Data, is_generator
from pymc_stein.model.adapters.lookup import find_model, which_object
from pymc_stein.model.cache import CompiledModel
from pymc_stein.model.data import observations
from pymc_stein.model.density import Density
from pymc_stein.model.dropped import DroppedVariable
from pymc_stein.model.variables import sampled_variables
from pymc_stein.traces.axis_order import in_model_order
from pymc_stein.traces.trace import Trace

_COPIES = 6  # stored draws, points, scores, and the core's working set at its largest

WITHOUT_MODEL = "To thin without the model, matching the draws as they are, pass debias=False."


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

    def about_stored_data(self) -> str:
        """Say that `data` are used."""
        return (
            f"The model's data changed after sampling ({listing(self.differences)}), so the copies "
            "stored in the trace are used. The model itself is left as it is."
        )


class DrawLoader:
    """The variables of a model that a trace was sampled with."""

    def __init__(self, trace: Trace, given_model: Any, compile_kwargs: dict | None) -> None:
        self.trace = trace
        self.model, self.adapter = find_model(given_model)
        if not self.model.free_RVs:
            raise ValueError("The model has no free variables. Pass the one that was sampled.")
        self._compile_kwargs = compile_kwargs or {}
        located = trace.posterior_rows(np.arange(len(trace)))
        stored = {str(name) for name in located.group.dataset.variables if located.has(name)}
        dropped = {
            name: DroppedVariable(self.model, name, deterministic)
            for name, deterministic in self.adapter.dropped().items()
            if name not in stored
        }
        self._dropped = {
            name: variable
            for name, variable in dropped.items()
            if stored.issuperset(variable.sources)
        }
        stored |= set(self._dropped)
        self.free = sampled_variables(self.model, stored)
        self._missing = [rv.name for rv in self.free if rv.name not in stored]
        self.compiled = CompiledModel.of(self.model, self.free)

    def deterministic_names(self) -> list[str]:
        """Name the Deterministics that draw no noise of their own."""
        given = [*self.free, *observations(self.model)]
        return [
            variable.name
            for variable in self.model.deterministics
            if not any(map(is_generator, ancestors([variable], blockers=given)))
        ]

    def draws(self, interpretation: Interpretation, rows: Array | None = None) -> dict[str, Array]:
        """Load the free variables at `rows`, or all rows, laid out as in the model."""
        variables = self.compiled.variables
        located = self.trace.posterior_rows(rows)
        if self._missing:
            raise ModelMismatchError(
                f"The posterior lacks the model's free variables {listing(self._missing)}; it has "
                f"{listing(list(located.group.dataset.data_vars))}. Pass the model that was "
                f"sampled ({which_object()}), and keep every free variable: no "
                f"var_names in pm.sample or az.extract. {WITHOUT_MODEL}"
            )
        group = located.group
        shapes = variables.shapes(interpretation.data)
        width = sum(int(np.prod(shape)) for shape in shapes)
        if any(member.unordered for member in variables.members):
            width += MOST_COLUMNS  # the indicators of the categories' levels
        require_memory(len(self.trace), width, _COPIES)

        def load(name: str) -> Array:
            if dropped := self._dropped.get(name):
                return dropped.rebuild(list(map(load, dropped.sources)), interpretation.data)
            dims = group.other_dims(group.dataset.variables[name])
            wanted = self.model.named_vars_to_dims.get(name, ())
            return in_model_order(
                located.borrow(name), dims, group.dataset, wanted, interpretation.coords
            )

        draws = {}
        for member, shape in zip(variables.members, shapes, strict=True):
            draws[member.name] = values = load(member.name)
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
            draws = self.adapter.to_sampled(draws)
        compiled = self.compiled
        model = self.model
        if self.adapter.freezes_data and not interpretation.differences:
            compiled, model = compiled.frozen(model)
        in_order = [draws[member.name] for member in compiled.variables.members]
        values = compiled.variables.unconstrain(in_order, interpretation.data)
        shapes = tuple(value.shape[1:] for value in values)
        columns = [value.reshape(len(value), int(np.prod(value.shape[1:]))) for value in values]
        points = np.concatenate(columns, 1, dtype=float) if len(columns) > 1 else columns[0]
        by_nutpie = any(
            group.attrs.get("inference_library") == "nutpie" for group in self.trace.groups.values()
        )
        graphs = compiled.graphs(
            model, shapes, interpretation.data, self._compile_kwargs, by_nutpie
        )
        graphs.try_indices(points, interpretation.data)
        return Density(graphs=graphs, data=interpretation.data), np.ascontiguousarray(points, float)
