"""Find indices that are out of range, which kill the process under PyTensor's numba backend.

`add_index_checks` compiles checks into a graph, inside its loops too. A gradient must stay the
sampler's own graph, to be found in the cache. So `build_index_trials` tries its indices once in
NumPy, which serves for those that the data decide.
"""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType
from pytensor.tensor.type_other import NoneTypeT

from pymc_stein.graphs.rewriting import IN_NUMPY, bind_inner_graph, inline, rebuild
from pymc_stein.internals.of_pytensor import BEFORE_ALL_REWRITES

_IN_RANGE = CheckAndRaise(
    IndexError, "An index is out of bounds. Check the data that it comes from."
)
_UNCHECKED = tuple(
    value
    for name, value in vars(subtensor).items()
    if name.startswith("Advanced") and hasattr(value, "perform")
)


def add_index_checks(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a graph that raises IndexError where that of `outputs` would overrun."""
    return rebuild(outputs, _check_node)


def add_checks_to_mode(mode: Mode | str | None) -> Mode:
    """Return a mode that adds the checks to whatever it compiles."""
    return get_mode(mode).register((_AddChecks(), BEFORE_ALL_REWRITES))


class _AddChecks(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.toposort():
            if results := _check_node(node):
                fgraph.replace_all(list(zip(node.outputs, results, strict=True)))


def _check_node(node: Apply) -> list[Variable] | None:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if isinstance(op, Scan | OpFromGraph):
        if (checked := _check_inside(op)) is None:
            return None
        if isinstance(node.op, OpFromGraph):
            return add_index_checks(inline(node) or [])
        if isinstance(node.op, Blockwise):
            checked = Blockwise(checked, signature=node.op.signature)
        return _convert_like(node.outputs, checked.make_node(*node.inputs).outputs)
    inputs = list(node.inputs)
    for place, axis in _find_indices(op, node):
        inputs[place] = _check_index(inputs[place], inputs[0], axis)
    return None if inputs == list(node.inputs) else node.clone_with_new_inputs(inputs).outputs


def _convert_like(old: list[Variable], new: list[Variable]) -> list[Variable]:
    return [variable.type.filter_variable(copy) for variable, copy in zip(old, new, strict=True)]


def _check_inside(op: Scan | OpFromGraph) -> Op | None:
    inputs = [variable.type() for variable in op.inner_inputs]
    outputs = bind_inner_graph(op, inputs)
    if (checked := add_index_checks(outputs)) == outputs:
        return None
    if isinstance(op, OpFromGraph):
        return OpFromGraph(inputs, checked)
    return Scan(inputs, checked, copy(op.info), mode=op.mode, name=op.name)


def _find_indices(op: Op, node: Apply) -> Iterator[tuple[int, int]]:
    """Yield the place among a node's inputs of each unchecked index, and the axis it is for."""
    is_batched = op is not node.op
    # A single integer is checked, until a batch of them is rewritten into an array.
    is_basic = is_batched and isinstance(op, subtensor.Subtensor | subtensor.IncSubtensor)
    name = type(op).__name__
    if not (is_basic or (type(op).__module__ == subtensor.__name__ and "Advanced" in name)):
        return
    first = 2 if "Inc" in name else 1
    axis = batch = node.op.batch_ndim(node) if is_batched else 0
    places = iter(range(first, len(node.inputs)))
    # PyTensor 2 passes an advanced index's slices as inputs.
    for entry in getattr(op, "idx_list", None) or [None] * (len(node.inputs) - first):
        if isinstance(entry, slice):
            for part in (entry.start, entry.stop, entry.step):
                if part is not None:
                    next(places)
            axis += 1
            continue
        index = node.inputs[place := next(places)]
        if not isinstance(index.type, TensorType):
            axis += not isinstance(index.type, NoneTypeT)
            continue
        if index.dtype != "bool" or not is_batched:
            yield place, axis
        axis += index.ndim - batch if index.dtype == "bool" else 1


def _check_index(index: Variable, indexed: Variable, axis: int) -> Variable:
    if index.dtype == "bool":
        return _IN_RANGE(index, pt.eq(index.shape, indexed.shape[axis : axis + index.ndim]).all())
    length = indexed.shape[axis]
    return _IN_RANGE(index, ((index >= -length) & (index < length)).all())


def build_index_trials(outputs: Iterable[Variable]) -> list[Variable]:
    """Return variables that raise IndexError, if evaluated in Python, where `outputs` overrun."""
    trials = []
    for node in _find_indexing(outputs):
        if isinstance(node.op, _UNCHECKED):
            # Only the shape of what is indexed matters, and that is usually known without it.
            count = 2 if "Inc" in type(node.op).__name__ else 1
            blanks = [_make_blank(variable) for variable in node.inputs[:count]]
            node = node.op.make_node(*blanks, *node.inputs[count:])
        trials.append(node.outputs[0])
    if not trials:
        return []
    trials = rewrite_graph(clone_replace(trials), include=("ShapeOpt", "infer_shape"))
    return rebuild(trials, _avoid_compiling)


def _avoid_compiling(node: Apply) -> list[Variable] | None:
    """An inner graph has a mode of its own, and would take seconds of C compiler for one run."""
    if (outputs := inline(node)) is not None:
        return rebuild(outputs, _avoid_compiling)
    if not isinstance(op := node.op, Scan):
        return None
    inputs = [variable.type() for variable in op.inner_inputs]
    outputs = rebuild(bind_inner_graph(op, inputs), _avoid_compiling)
    scan = Scan(inputs, outputs, copy(op.info), mode=IN_NUMPY)
    return _convert_like(node.outputs, scan.make_node(*node.inputs).outputs)


def _make_blank(like: Variable) -> Variable:
    """Return zeros that PyTensor cannot see through, or it would drop the indexing."""
    zeros = FromFunctionOp(
        lambda shape: np.zeros(shape, like.dtype), [pt.lvector], [like.type], infer_shape=None
    )
    return zeros(pt.lvector.filter_variable(like.shape))


def _find_indexing(outputs: Iterable[Variable]) -> Iterator[Apply]:
    owners = (variable.owner for variable in ancestors(list(outputs)) if variable.owner)
    for node in dict.fromkeys(owners):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, _UNCHECKED) or any(_find_indexing(getattr(op, "inner_outputs", ()))):
            yield node
