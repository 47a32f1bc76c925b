"""The node that stands for a variable which is drawn for all rows at once."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_stein.predictive.samplers.base import Sampler


class Balanced(Op):
    """Takes its outcomes' shapes, then its sampler's operands. PyTensor never runs it.

    Parameters
    ----------
    sampler : Sampler
        Draws the outcomes.
    name : str
        That of the model's variable.
    part : tuple of int
        Tells this node from the variable's others, in the same way in every scenario.
    types : list of TensorType
        Those of the outcomes.
    """

    def __init__(
        self, sampler: Sampler, name: str, part: tuple[int, ...], types: Sequence[pt.TensorType]
    ) -> None:
        self.sampler = sampler
        self.name = name
        self.part = part
        self.types = types

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [kind() for kind in self.types])

    def infer_shape(self, *arguments: Any) -> list[list[Variable]]:
        node = arguments[-2]  # PyTensor 2 passes the graph first
        pairs = zip(node.inputs, self.types, strict=False)
        return [[shape[axis] for axis in range(kind.ndim)] for shape, kind in pairs]

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def perform(self, *_: Any) -> None:
        raise NotImplementedError("A balanced variable is drawn for all rows at once.")


def is_balanced(node: Apply | None) -> bool:
    """Whether a sampler draws this node's outputs."""
    return node is not None and isinstance(node.op, Balanced)


def shape_of(outcome: Variable) -> Variable:
    """Return the shape that a balanced outcome will have."""
    return outcome.owner.inputs[outcome.index]


def operands_of(node: Apply) -> list[Variable]:
    """Return what a balanced node's sampler reads."""
    return node.inputs[len(node.outputs) :]
