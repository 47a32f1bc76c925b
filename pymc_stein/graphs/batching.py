"""Run a part of a graph for many rows at once, wherever that is known to be exact."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import guard
from pymc_stein.graphs.functions import Function, Options
from pymc_stein.graphs.rewriting import is_tensor, nodes_of, rebuilt, rewritten


class BatchedFunction:
    """Like `Function`, but an argument or result with extra first axes has a value a row."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Options
    ) -> None:
        self._inputs = [x.type() for x in inputs]
        self._outputs = rebuilt(outputs, given=dict(zip(inputs, self._inputs, strict=True)))
        self._options = options
        self._functions: dict[tuple[int, ...], Callable[..., list[Array]]] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        ndims = tuple(x.ndim for x in arguments)
        if ndims not in self._functions:
            with guard.lock:
                self._functions[ndims] = self._for_arguments(ndims)
        return self._functions[ndims](*arguments)

    def _for_arguments(self, ndims: tuple[int, ...]) -> Callable[..., list[Array]]:
        stacks = {
            x: pt.tensor(dtype=x.dtype, shape=(*[None] * (ndim - x.ndim), *x.type.shape))
            for x, ndim in zip(self._inputs, ndims, strict=True)
            if ndim > x.ndim
        }
        if not has_fixed_shapes(self._outputs, stacks):
            function = Function(self._inputs, self._outputs, self._options)
            return partial(_row_by_row, function, [x.ndim for x in self._inputs])
        outputs = vectorize_graph(self._outputs, stacks) if stacks else self._outputs
        outputs = rewritten(outputs, self._options.get("mode"))
        return Function([stacks.get(x, x) for x in self._inputs], outputs, self._options)


def has_fixed_shapes(outputs: Sequence[Variable], varying: Collection[Variable]) -> bool:
    """Whether all shapes in a graph are known to be the same, whatever values `varying` have.

    Otherwise PyTensor's batched form sizes a result by the first row, and stretches others to fit.
    """
    by_value = set(varying)
    for node in nodes_of(outputs):
        if by_value.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        by_value.update(node.outputs)
        if any(is_tensor(x) and None in x.type.shape for x in node.outputs):
            lengths = _inferred_lengths(node)
            if lengths is None or _reads_values_of(by_value, lengths):
                return False
    return True


def _inferred_lengths(node: Apply) -> list[Variable] | None:
    shapes = [tuple(x.shape) if is_tensor(x) else None for x in node.inputs]
    try:
        inferred = infer_shape(node, shapes)
    except Exception:
        return None
    return [pt.as_tensor(length) for shape in inferred for length in shape or ()]


def infer_shape(node: Apply, shapes: list) -> list:
    """Ask a node's Op for the shapes of its outputs. PyTensor 2 wants a graph first."""
    takes_graph = "fgraph" in node.op.infer_shape.__code__.co_varnames[:2]
    graph = [FunctionGraph([], [])] if takes_graph else []
    return node.op.infer_shape(*graph, node, shapes)


def _reads_values_of(variables: Collection[Variable], lengths: list[Variable]) -> bool:
    readers = [x for x in nodes_of(lengths, variables) if not isinstance(x.op, Shape | Shape_i)]
    return any(x in variables for x in [*lengths, *(x for node in readers for x in node.inputs)])


def _row_by_row(function: Function, ndims: list[int], *arguments: Array) -> list[Array]:
    pairs = list(zip(arguments, ndims, strict=True))
    batch = np.broadcast_shapes(*(x.shape[: x.ndim - ndim] for x, ndim in pairs))
    stacks = [np.broadcast_to(x, batch + x.shape[x.ndim - ndim :]) for x, ndim in pairs]
    results = [function(*(x[*row, ...].copy() for x in stacks)) for row in np.ndindex(batch)]
    by_output = zip(*results, strict=True)
    return [np.stack(values).reshape(batch + values[0].shape) for values in by_output]
