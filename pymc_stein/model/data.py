"""The data that a model's log density depends on, and how to stand other values in for them."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_stein.graphs.compiling import Data, NumpyFunction, find_shared_data, is_random
from pymc_stein.graphs.rewriting import lower_dims
from pymc_stein.internals.of_pymc import copy_shallowly
from pymc_stein.numerics import Array

# What shapes that do not go together raise
_UNFITTING = (ValueError, TypeError, IndexError, AssertionError)


def get_observations(model: pm.Model) -> dict[TensorVariable, TensorVariable]:
    """Map observed variables to their data.

    In PyMC 5, posterior predictive sampling can append `pm.Data` to `observed_RVs`.
    """
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in model.rvs_to_values}


class ModelData:
    """The arrays that a trace keeps copies of: `pm.Data`, and the values that are observed."""

    def __init__(self, model: pm.Model, free: Iterable[TensorVariable]) -> None:
        observed = get_observations(model)
        used = set(ancestors([*free, *observed, *model.potentials, *observed.values()]))
        inputs = {variable.name: variable for variable in model.data_vars if variable in used}
        # PyMC stores no observations that are random, as minibatches are.
        outcomes = {rv.name: value for rv, value in observed.items() if not is_random([value])}
        self.groups = dict.fromkeys(inputs, "constant_data")
        """For each array's name, the group of a trace that would hold it."""
        self.groups |= dict.fromkeys(outcomes, "observed_data")
        self._variables = inputs | outcomes
        self._stand_ins = {
            name: pytensor.shared(np.zeros((0,) * value.ndim, value.dtype))
            for name, value in outcomes.items()
            if value.owner is not None
        }
        """For observations that are computed from data, which a trace may not hold."""
        self._lengths = {
            dim: length for dim, length in model.dim_lengths.items() if hasattr(length, "get_value")
        }
        self._functions: dict[str, NumpyFunction] = {}

    def evaluate(self, data: Data) -> dict[str, Array] | None:
        """Return each array, with `data` in place; None if their shapes do not go together."""
        try:
            return {name: self._evaluate(name, data) for name in self._variables}
        except _UNFITTING:
            return None

    def solve_for(self, arrays: Mapping[str, Array], sizes: Mapping[Hashable, int]) -> Data:
        """Return the data under which the named arrays have these values, as far as can be told.

        An observed value may be a shifted or scaled `pm.Data` that is not stored itself. If it is
        any other function of such data, the value itself stands in; see `substitute`.
        """
        data: dict[SharedVariable, Array] = {}
        for name, wanted in arrays.items():
            leaves = find_shared_data([self._variables[name]])
            unknown = [leaf for leaf in leaves if leaf not in data]
            sources = unknown if len(unknown) == 1 else [leaf for leaf in unknown if leaf.ndim]
            for source in sources[:1]:
                if (value := self._solve(name, source, wanted, data)) is not None:
                    data[source] = value
            if name in self._stand_ins and unknown and not self._gives(name, wanted, data):
                stand_in = self._stand_ins[name]
                if wanted.ndim >= stand_in.ndim:
                    shape = wanted.shape[wanted.ndim - stand_in.ndim :]
                    data[stand_in] = np.array(wanted, stand_in.dtype, order="C").reshape(shape)
        lengths = {
            length: np.array(sizes[dim], length.dtype)
            for dim, length in self._lengths.items()
            if dim in sizes
        }
        return data and data | lengths

    def name_replaced(self, data: Data) -> tuple[str, ...]:
        """Name the observations for which `data` hold the values themselves."""
        return tuple(name for name, stand_in in self._stand_ins.items() if stand_in in data)

    def substitute(self, model: pm.Model, names: Iterable[str]) -> pm.Model:
        """Return a copy of the model in which those observations are read from their stand-ins."""
        values = dict(model.rvs_to_values)
        for name in names:
            kind = values[model[name]].type
            any_shape = kind.clone(shape=(None,) * kind.ndim)
            values[model[name]] = any_shape.filter_variable(self._stand_ins[name])
        return copy_shallowly(model, rvs_to_values=values)

    def _gives(self, name: str, wanted: Array, data: Data) -> bool:
        try:
            return are_same(wanted, self._evaluate(name, data))
        except _UNFITTING:
            return False

    def _solve(self, name: str, source: SharedVariable, wanted: Array, data: Data) -> Array | None:
        wanted = wanted.squeeze() if wanted.ndim > source.ndim else wanted
        try:
            trials = (np.full(wanted.shape, fill, source.dtype) for fill in (0, 1))
            at_0, at_1 = (
                self._evaluate(name, {**data, source: trial}).astype(float) for trial in trials
            )
            with np.errstate(all="ignore"):
                is_itself = not at_0.any() and (at_1 == 1).all()
                value = wanted if is_itself else (wanted - at_0) / (at_1 - at_0)
                is_whole = np.dtype(source.dtype).kind != "f" and value.dtype.kind == "f"
                return np.array(value.round() if is_whole else value, source.dtype, order="C")
        except _UNFITTING:
            return None

    def _evaluate(self, name: str, data: Data) -> Array:
        variable = self._variables[name]
        if self._stand_ins.get(name) in data:
            return data[self._stand_ins[name]]
        if isinstance(variable, Constant):
            return np.asarray(variable.data)
        if variable.owner is None:
            return data[variable] if variable in data else variable.get_value(borrow=True)
        if name not in self._functions:
            tensor = pt.as_tensor(variable, allow_xtensor_conversion=True)
            self._functions[name] = NumpyFunction([], lower_dims([tensor]))
        return self._functions[name](data=data)[0]


def are_same(then: Array, now: Array) -> bool:
    """Whether stored data equal the model's, but for rounding."""
    then = np.squeeze(then)
    now = np.squeeze(now)
    if then.shape != now.shape or "f" not in (then.dtype.kind, now.dtype.kind):
        return np.array_equal(then, now)
    # The absolute part allows for observations that were scaled back and forth.
    error = 1e-6 if np.float32 in (then.dtype, now.dtype) else 1e-12
    typical = np.median(np.abs(np.nan_to_num(then, posinf=0, neginf=0))) if then.size else 0
    return np.allclose(then, now, rtol=error, atol=error * typical, equal_nan=True)
