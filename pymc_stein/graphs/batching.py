"""Run a part of a graph for many rows at once, wherever that is known to be exact."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt
from pymc_stein.graphs.compiling import guard
from pymc_stein.graphs.functions import Function, Options
from pymc_stein.graphs.rewriting import is_tensor, nodes_of, rebuilt, rewritten
from pymc_stein.internals.of_pytensor import infer_shape


class BatchedFunction:
    """Like `Function`, but an argument or result with extra first axes has a value a row."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Options
    ) -> None:
        self._inputs = [variable.type() for variable in inputs]
        self._outputs = rebuilt(outputs, given=dict(zip(inputs, self._inputs, strict=True)))
        self._options = options
        self._functions: dict[tuple[int, ...], Callable[..., list[Array]]] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        ndims = tuple(argument.ndim for argument in arguments)
        if ndims not in self._functions:
            with guard.lock:
                self._functions[ndims] = self._for_arguments(ndims)
        return self._functions[ndims](*arguments)

    def _for_arguments(self, ndims: tuple[int, ...]) -> Callable[..., list[Array]]:
        stacks = {
            variable: pt.tensor(
                dtype=variable.dtype, shape=(*[None] * (ndim - variable.ndim), *variable.type.shape)
            )
            for variable, ndim in zip(self._inputs, ndims, strict=True)
            if ndim > variable.ndim
        }
        if not has_fixed_shapes(self._outputs, stacks):
            function = Function(self._inputs, self._outputs, self._options)
            return partial(_row_by_row, function, [variable.ndim for variable in self._inputs])
        outputs = vectorize_graph(self._outputs, stacks) if stacks else self._outputs
        outputs = rewritten(outputs, self._options.get("mode"))
        return Function(
            [stacks.get(variable, variable) for variable in self._inputs], outputs, self._options
        )


def has_fixed_shapes(outputs: Sequence[Variable], varying: Collection[Variable]) -> bool:
    """Whether all shapes in a graph are known to be the same, whatever values `varying` have.

    Otherwise PyTensor's batched form sizes a result by the first row, and stretches others to fit.
    """
    by_value = set(varying)
    for node in nodes_of(outputs):
        if by_value.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        by_value.update(node.outputs)
        if any(is_tensor(output) and None in output.type.shape for output in node.outputs):
            lengths = _inferred_lengths(node)
            if lengths is None or _reads_values_of(by_value, lengths):
                return False
    return True


def _inferred_lengths(node: Apply) -> list[Variable] | None:
    shapes = [tuple(variable.shape) if is_tensor(variable) else None for variable in node.inputs]
    with Attempt(f"Inferring the shapes of {node.op}", expected=Exception):  # many Ops cannot
        inferred = infer_shape(node, shapes)
        return [pt.as_tensor(length) for shape in inferred for length in shape or ()]
    return None


def _reads_values_of(variables: Collection[Variable], lengths: list[Variable]) -> bool:
    read = set(lengths)
    for node in nodes_of(lengths, variables):
        if not isinstance(node.op, Shape | Shape_i):
            read.update(node.inputs)
    return not read.isdisjoint(variables)


def _row_by_row(function: Function, ndims: list[int], *arguments: Array) -> list[Array]:
    pairs = list(zip(arguments, ndims, strict=True))
    batch = np.broadcast_shapes(*(values.shape[: values.ndim - ndim] for values, ndim in pairs))
    stacks = [
        np.broadcast_to(values, batch + values.shape[values.ndim - ndim :])
        for values, ndim in pairs
    ]
    results = []
    for row in np.ndindex(batch):
        of_row = [stack[*row, ...].copy() for stack in stacks]
        results.append(function(*of_row))
    by_output = zip(*results, strict=True)
    return [np.stack(values).reshape(batch + values[0].shape) for values in by_output]
