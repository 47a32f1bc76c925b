"""What the model predicts at some of its observations, so that the subset can match that too.

These are the parameters of the observed distributions: a regression's means, say. They are
evaluated with NumPy, for many draws at once, so nothing is compiled. A model that this would be
slow for, such as one with a scan, goes without them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.type import RandomType

from pymc_stein.graphs.compiling import Data, NumpyFunction, guard, is_random
from pymc_stein.graphs.rewriting import stabilize, suits_numpy
from pymc_stein.model.data import get_observations
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import space_evenly

_MOST_PREDICTIONS = 128  # those at other observations are mostly combinations of these
_BATCH = 32  # draws; what is computed on the way may be as large as the data, for each
_MOST_PARAMETERS = 8  # of observed distributions; a model built in a loop can have hundreds


def find_observed_parameters(
    model: pm.Model, free: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Return the observed distributions' parameters that are computed from free variables."""
    sampled = set(free)

    def parameters(rv: TensorVariable) -> Iterator[TensorVariable]:
        # Categories have an axis of probabilities. A covariance is too large, and predicts nothing.
        op = getattr(rv.owner.op, "core_op", rv.owner.op)
        most_axes = rv.ndim + isinstance(op, CategoricalRV)
        for given in rv.owner.inputs:
            if given in sampled or given.owner is None or isinstance(given.type, RandomType):
                continue
            if any(isinstance(variable.type, RandomType) for variable in given.owner.inputs):
                yield from parameters(given)  # the distribution inside a mixture or a censoring
            elif getattr(given, "dtype", "").startswith("float") and given.ndim <= most_axes:
                yield given

    found = dict.fromkeys(
        parameter for rv in get_observations(model) for parameter in parameters(rv)
    )
    derived = [
        variable
        for variable in found
        if not sampled.isdisjoint(ancestors([variable])) and not _only_reshapes(variable, sampled)
    ]
    return [derived[i] for i in space_evenly(len(derived), _MOST_PARAMETERS)] if derived else []


def _only_reshapes(variable: TensorVariable, free: set[TensorVariable]) -> bool:
    while variable not in free and variable.owner and hasattr(variable.owner.op, "new_order"):
        variable = variable.owner.inputs[0]
    return variable in free


class PredictionFunction:
    """Some of the observed parameters, as a function of the density's inputs."""

    def __init__(self, inputs: list[TensorVariable], parameters: list[TensorVariable]) -> None:
        outputs = [
            _take_some_rows(parameter, _MOST_PREDICTIONS // len(parameters))
            for parameter in parameters
        ]
        # This also moves the slices inward, so that the other rows are not computed.
        outputs = stabilize(outputs)
        slow = [output for output in outputs if not suits_numpy([output]) or is_random([output])]
        outputs = [output for output in outputs if output not in slow]
        self.left_out = bool(slow)
        batches = [
            pt.matrix(dtype=variable.dtype, shape=(None, *variable.type.shape))
            for variable in inputs
        ]
        replacements = dict(zip(inputs, batches, strict=True))
        pairs = zip(outputs, vectorize_graph(outputs, replacements) if outputs else [], strict=True)
        # A constant that was only broadcast against a free variable gains no batch axis.
        batched = [many for one, many in pairs if many.ndim > one.ndim]
        self._dtypes = [variable.dtype for variable in inputs]
        self._function = NumpyFunction(batches, batched) if batched else None

    def __call__(self, arguments: list[Array], data: Data) -> Array | None:
        """Return a row of predictions for each row of the arguments."""
        if self._function is None:
            return None
        count = len(arguments[0])
        tables = []
        with guard.lock:
            for rows in (slice(start, start + _BATCH) for start in range(0, count, _BATCH)):
                typed = (
                    argument[rows].astype(dtype)
                    for argument, dtype in zip(arguments, self._dtypes, strict=True)
                )
                results = self._function(*typed, data=data)
                values = [result.reshape(len(result), -1) for result in results]
                most = _MOST_PREDICTIONS // len(values)
                spaced = [value[:, space_evenly(value.shape[1], most)] for value in values]
                tables.append(np.hstack(spaced))
        return np.vstack(tables)


def _take_some_rows(variable: TensorVariable, most: int) -> TensorVariable:
    if not variable.ndim:
        return variable
    length = variable.type.shape[0]
    stride = pt.maximum(variable.shape[0] // most, 1) if length is None else max(length // most, 1)
    return variable[::stride]
