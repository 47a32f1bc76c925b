"""A model's free variables: map their draws to unconstrained space, and rebuild a dropped one."""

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

from pymc_stein.alerts import ModelMismatchError
from pymc_stein.graphs.compiling import Data, NumpyFunction, guard
from pymc_stein.graphs.rewriting import lower_dims, rebuild
from pymc_stein.internals.of_pymc import CircularTransform, Transform, replace_rvs_by_values
from pymc_stein.model.data import get_observations
from pymc_stein.numerics import Array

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


def find_sampled(model: pm.Model, stored: Container[str]) -> list[TensorVariable]:
    """Return the free variables, less those added since sampling that nothing else depends on."""
    in_trace = [rv for rv in model.free_RVs if rv.name in stored]
    if not in_trace or len(in_trace) == len(model.free_RVs):
        return list(model.free_RVs)
    observed = get_observations(model)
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
        self._observed = get_observations(model)

    def find_shapes(self, data: Data) -> list[tuple[int, ...]]:
        """Return each variable's shape."""
        shapes = [member.rv.type.shape for member in self.members]
        if any(None in shape for shape in shapes):
            with guard.lock:
                shapes = [tuple(shape.tolist()) for shape in self._shape_function(data=data)]
        return shapes

    @cached_property
    def _shape_function(self) -> NumpyFunction:
        shapes = [drop_dims(member.rv).shape for member in self.members]
        return NumpyFunction([], lower_dims(shapes))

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
                outputs.append(drop_dims(output if dims is None else output.transpose(*dims)))
        # A transform's bounds may be other variables.
        outputs = replace_rvs_by_values(outputs, rvs_to_values=stand_ins | self._observed)
        batches = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in singles]
        batch_of = dict(zip(singles, batches, strict=True))
        batched = vectorize_graph(lower_dims(list(outputs)), batch_of)
        return NumpyFunction(batches, batched)


def drop_dims(variable: Variable) -> TensorVariable:
    """Drop the labels of a `pymc.dims` variable."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


class DroppedVariable:
    """A free variable that a trace lacks, and a Deterministic that is linear in it."""

    def __init__(self, model: pm.Model, name: str, deterministic: str) -> None:
        self._name = name
        self._free = model[name]
        self._effect = model[deterministic]
        variables = [*model.free_RVs, *model.deterministics]
        named = [variable for variable in variables if variable is not self._effect]
        read = set(ancestors([self._effect], blockers=named))
        self._others = [
            variable for variable in named if variable in read and variable is not self._free
        ]
        self.sources = [deterministic, *(variable.name for variable in self._others)]
        """The variables that the trace must have."""

    def rebuild(self, sources: list[Array], data: Data) -> Array:
        """Return the draws that give the stored Deterministic, if there are any."""
        stored, *others = sources

        def effect_at(values: Array) -> Array:
            typed = zip([values, *others], [self._free, *self._others], strict=True)
            arguments = [values.astype(variable.dtype) for values, variable in typed]
            (effect,) = self._function(*arguments, data=data)
            return effect

        at_zero = effect_at(np.zeros(stored.shape))
        with np.errstate(all="ignore"):
            slopes = effect_at(np.ones(stored.shape)) - at_zero
            values = (stored - at_zero) / slopes
            tolerance = np.finfo(np.result_type(stored, "float32")).eps ** 0.5
            is_off = abs(effect_at(values) - stored) > tolerance * (abs(stored) + abs(at_zero))
        if values.shape != stored.shape or is_off.any():
            raise ModelMismatchError(
                f"The posterior lacks the model's free variable {self._name!r}, which cannot be "
                f"rebuilt from {self.sources[0]!r}. Keep it: with Bambi, fit with "
                "omit_offsets=False."
            )
        return values

    @cached_property
    def _function(self) -> NumpyFunction:
        singles = {variable: variable.type() for variable in (self._free, *self._others)}
        stacks = {
            variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
            for variable in singles.values()
        }
        with guard.lock:
            (effect,) = rebuild([self._effect], given=singles)
            return NumpyFunction(list(stacks.values()), [vectorize_graph(effect, stacks)])
