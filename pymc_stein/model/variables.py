"""A model's free variables, and the map from draws to unconstrained space."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import Data, NumpyFunction, guard
from pymc_stein.graphs.rewriting import lowered
from pymc_stein.internals.of_pymc import CircularTransform, Transform, replace_rvs_by_values
from pymc_stein.model.data import observations

Shapes = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class FreeVariable:
    """A free variable, its value variable and its transform."""

    rv: TensorVariable
    value: TensorVariable
    transform: Transform | None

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


def sampled_variables(model: pm.Model, stored: Container[str]) -> list[TensorVariable]:
    """Return the free variables, less those added since sampling that nothing else depends on."""
    in_trace = [rv for rv in model.free_RVs if rv.name in stored]
    if not in_trace or len(in_trace) == len(model.free_RVs):
        return list(model.free_RVs)
    observed = observations(model)
    needed = set(ancestors([*in_trace, *observed, *observed.values(), *model.potentials]))
    return [rv for rv in model.free_RVs if rv in needed]


class FreeVariables:
    """Some of a model's free variables, the continuous ones first."""

    def __init__(self, model: pm.Model, free: Sequence[TensorVariable]) -> None:
        members = (
            FreeVariable(
                rv=rv, value=model.rvs_to_values[rv], transform=model.rvs_to_transforms[rv]
            )
            for rv in free
        )
        self.members = sorted(members, key=lambda member: member.discrete)
        self._observed = observations(model)

    def shapes(self, data: Data) -> list[tuple[int, ...]]:
        """Return each variable's shape."""
        shapes = [member.rv.type.shape for member in self.members]
        if any(None in shape for shape in shapes):
            with guard.lock:
                shapes = [tuple(shape.tolist()) for shape in self._shape_function(data=data)]
        return shapes

    @cached_property
    def _shape_function(self) -> NumpyFunction:
        shapes = [without_dims(member.rv).shape for member in self.members]
        return NumpyFunction([], lowered(shapes))

    def unconstrain(self, draws: list[Array], data: Data) -> list[Array]:
        """Transform each variable's draws, stacked along their first axis."""
        if all(member.transform is None for member in self.members):
            return draws
        with guard.lock, np.errstate(invalid="ignore"):
            pairs = zip(draws, self.members, strict=True)
            typed = [values.astype(member.rv.dtype, copy=False) for values, member in pairs]
            transformed = iter(self._forward_function(*typed, data=data))
        return [
            values if member.transform is None else next(transformed)
            for member, values in zip(self.members, draws, strict=True)
        ]

    @cached_property
    def _forward_function(self) -> NumpyFunction:
        singles = [
            pt.tensor(dtype=member.rv.dtype, shape=member.rv.type.shape) for member in self.members
        ]
        stand_ins = {
            member.rv: member.rv.type.filter_variable(single)
            for member, single in zip(self.members, singles, strict=True)
        }
        outputs = []
        for member in self.members:
            if member.transform is not None:
                output = member.transform.forward(stand_ins[member.rv], *member.rv.owner.inputs)
                dims = getattr(member.value.type, "dims", None)
                outputs.append(without_dims(output if dims is None else output.transpose(*dims)))
        # A transform's bounds may be other variables.
        outputs = replace_rvs_by_values(outputs, rvs_to_values=stand_ins | self._observed)
        batches = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in singles]
        batched = vectorize_graph(lowered(list(outputs)), dict(zip(singles, batches, strict=True)))
        return NumpyFunction(batches, batched)


def without_dims(variable: Variable) -> TensorVariable:
    """Drop the labels of a `pymc.dims` variable."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)
