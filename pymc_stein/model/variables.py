"""A model's free variables and data, and the map from draws to unconstrained space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import extract_obs_data
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV

from pymc_stein.core.types import Array
from pymc_stein.model.compiling import guard, interpret, lowered


@dataclass(frozen=True)
class FreeVariable:
    """A free variable, its value variable and its transform."""

    rv: Any
    value: Any
    transform: Any

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def discrete(self) -> bool:
        return not self.value.dtype.startswith("float")

    @property
    def unordered(self) -> bool:
        op = self.rv.owner.op
        return isinstance(getattr(op, "core_op", op), CategoricalRV)

    @property
    def circular(self) -> bool:
        steps = getattr(self.transform, "transform_list", [self.transform])
        return any(isinstance(step, CircularTransform) for step in steps)


class FreeVariables:
    """All of a model's free variables, the continuous ones first."""

    def __init__(self, model: pm.Model) -> None:
        members = (
            FreeVariable(rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv])
            for rv in model.free_RVs
        )
        self.members = sorted(members, key=lambda member: member.discrete)
        self._observed = observations(model)

    def shapes(self) -> list[tuple[int, ...]]:
        """Return each variable's shape under the model's present data."""
        shapes = [member.rv.type.shape for member in self.members]
        if any(None in shape for shape in shapes):
            with guard.lock:
                shapes = [tuple(shape.tolist()) for shape in self._shape_function()]
        return shapes

    @cached_property
    def _shape_function(self) -> Any:
        shapes = [_plain(member.rv).shape for member in self.members]
        return interpret([], lowered(shapes))

    def unconstrain(self, draws: list[Array]) -> list[Array]:
        """Transform each variable's draws, stacked along their first axis."""
        if all(member.transform is None for member in self.members):
            return draws
        with guard.lock, np.errstate(all="ignore"):
            typed = (d.astype(m.rv.dtype) for d, m in zip(draws, self.members, strict=True))
            transformed = iter(self._forward_function(*typed))
        return [
            values if member.transform is None else next(transformed)
            for member, values in zip(self.members, draws, strict=True)
        ]

    @cached_property
    def _forward_function(self) -> Any:
        singles = [pt.tensor(dtype=m.rv.dtype, shape=m.rv.type.shape) for m in self.members]
        stand_ins = {
            member.rv: member.rv.type.filter_variable(single)
            for member, single in zip(self.members, singles, strict=True)
        }
        outputs = []
        for member in self.members:
            if member.transform is not None:
                output = member.transform.forward(stand_ins[member.rv], *member.rv.owner.inputs)
                dims = getattr(member.value.type, "dims", None)
                outputs.append(_plain(output if dims is None else output.transpose(*dims)))
        # A transform's bounds may be other variables.
        outputs = replace_rvs_by_values(outputs, rvs_to_values=stand_ins | self._observed)
        batches = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in singles]
        batched = vectorize_graph(lowered(list(outputs)), dict(zip(singles, batches, strict=True)))
        return interpret(batches, batched)


def _plain(variable: Any) -> Any:
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def observations(model: pm.Model) -> dict[Any, Any]:
    """Map observed variables to their data.

    In PyMC 5, posterior predictive sampling can append `pm.Data` to `observed_RVs`.
    """
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in model.rvs_to_values}


def current_data(model: pm.Model) -> dict[str, dict[str, Array]]:
    """Return the data that the log density depends on, under the names a trace gives them."""
    observed = {}
    for rv, value in observations(model).items():
        try:
            with guard.lock:
                observed[rv.name] = np.asarray(extract_obs_data(value))
        except TypeError:  # a symbolic observation, which PyMC does not store either
            continue
    used = set(ancestors([*model.basic_RVs, *model.potentials, *observations(model).values()]))
    constant = {
        data.name: np.asarray(data.get_value() if hasattr(data, "get_value") else data.data)
        for data in model.data_vars
        if data in used
    }
    return {"observed_data": observed, "constant_data": constant}
