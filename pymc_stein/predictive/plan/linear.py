"""Find the part of a graph that is linear in the variables which are not drawn yet."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Add, Cast, Identity, Mul, Neg, Sub, Switch, TrueDiv
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_stein.graphs.branches import always_run
from pymc_stein.graphs.rewriting import is_tensor, nodes_of
from pymc_stein.predictive.nodes import is_balanced, shape_of

_MOVES_ITS_FIRST = Alloc, CheckAndRaise, DimShuffle, Reshape, SpecifyShape


def scalar_op(node: Apply) -> object:
    """Return the scalar operation of an elementwise node; None for any other."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def is_running_sum(node: Apply) -> bool:
    """Whether a node is a cumulative sum."""
    return isinstance(node.op, CumOp) and node.op.mode == "add"


def is_product(node: Apply) -> bool:
    """Whether a node is a matrix product."""
    return isinstance(getattr(node.op, "core_op", node.op), Dot)


def adds_up(node: Apply) -> bool:
    """Whether a node sums over the scalars of an input."""
    is_increment = not getattr(node.op, "set_instead_of_inc", True)
    return is_increment or isinstance(node.op, Sum) or is_product(node)


def _linear_places(node: Apply, places: list[int]) -> Sequence[int]:
    """Return inputs that a node is linear in together. Of factors, it is the first of `places`."""
    op = node.op
    scalar = scalar_op(node)
    every = range(len(node.inputs))
    if isinstance(scalar, Add | Sub | Neg | Identity) or isinstance(op, MakeVector):
        return every
    if isinstance(scalar, Mul) or is_product(node):
        return places[:1]
    if isinstance(scalar, Switch):
        return 1, 2
    if isinstance(scalar, Cast):
        rounds = node.inputs[0].dtype[0] == "f" and node.outputs[0].dtype[0] != "f"
        return () if rounds or node.outputs[0].dtype == "bool" else (0,)
    if isinstance(op, Join):
        return [i for i in every if node.inputs[i].ndim]  # PyTensor 2 passes the axis first
    if "Subtensor" in type(op).__name__:
        return (0, 1) if hasattr(op, "set_instead_of_inc") else (0,)
    is_unary = isinstance(op, (Sum, *_MOVES_ITS_FIRST)) or is_running_sum(node)
    return (0,) if is_unary or isinstance(scalar, TrueDiv) else ()


class ForwardGraph:
    """A graph with balanced nodes, and who reads what in it."""

    def __init__(self, outputs: list[Variable]) -> None:
        self.outputs = outputs
        self.nodes = nodes_of(outputs)
        variables = {variable for node in self.nodes for variable in (*node.inputs, *node.outputs)}
        self.arrays = {
            variable
            for variable in variables
            if is_tensor(variable) and not isinstance(variable, Constant)
        }
        self.always_run = set(always_run(outputs))
        self.readers: dict[Variable, list[Apply]] = defaultdict(list)
        self.noisy: set[Variable] = set()
        """What depends on a balanced node."""
        for node in self.nodes:
            for variable in dict.fromkeys(node.inputs):
                self.readers[variable].append(node)
            if is_balanced(node) or not self.noisy.isdisjoint(node.inputs):
                self.noisy.update(node.outputs)


class LinearPart:
    """The variables that are linear in the outcomes of the `pending` nodes."""

    def __init__(self, graph: ForwardGraph, pending: Sequence[Apply], outcome: Variable) -> None:
        self.graph = graph
        waiting = set(pending)
        self._linear: set[Variable] = set()
        self.fed: list[Variable] = []
        """Those that depend on `outcome`, each after those that it is computed from."""
        self.unknown: set[Variable] = set()
        """All that depends on a pending node."""
        for node in graph.nodes:
            places = [i for i, variable in enumerate(node.inputs) if variable in self.unknown]
            if node in waiting:
                self._linear.update(
                    output for output in node.outputs if shape_of(output) not in self.unknown
                )
            elif not places:
                continue
            elif node in graph.always_run and self._is_linear(node, places):
                self._linear.update(node.outputs)
                if any(variable is outcome or variable in self.fed for variable in node.inputs):
                    self.fed += node.outputs
            self.unknown.update(node.outputs)

    def _is_linear(self, node: Apply, places: list[int]) -> bool:
        allowed = _linear_places(node, places)
        return all(i in allowed and node.inputs[i] in self._linear for i in places)

    def at(self, target: Variable, given: Mapping[Variable, Variable]) -> Variable:
        """Return `target` in floats, from `given` values and zero for any other pending outcome."""
        new = dict(given)
        for node in nodes_of([target], given):
            if is_balanced(node):
                others = (
                    output
                    for output in node.outputs
                    if output in self._linear and output not in given
                )
                new |= {variable: zeros_like(variable, "float64") for variable in others}
            elif node.outputs[0] in self._linear:
                new[node.outputs[0]] = _in_floats(node, new)
        return new[target]


def zeros_like(outcome: Variable, dtype: str | None = None) -> Variable:
    """Return zeros in the shape that a balanced outcome will have."""
    shape = [shape_of(outcome)[axis] for axis in range(outcome.ndim)]
    return pt.specify_shape(pt.zeros(shape, dtype or outcome.dtype), outcome.type.shape)


def _in_floats(node: Apply, new: Mapping[Variable, Variable]) -> Variable:
    """Counts have no gradient, so the node is applied to floats."""
    inputs = [new.get(variable, variable) for variable in node.inputs]
    for i in _linear_places(node, [i for i, variable in enumerate(node.inputs) if variable in new]):
        inputs[i] = inputs[i].astype("float64")
    if isinstance(scalar_op(node), Cast):
        return inputs[0]
    if isinstance(node.op, Sum):
        return inputs[0].sum(node.op.axis)
    if isinstance(node.op, MakeVector):
        return pt.stack(inputs)
    return node.op.make_node(*inputs).outputs[0]
