"""pymc-bart samples its trees by other means, and gives their variable a log density of zero."""

from typing import Any

from pymc.distributions.continuous import FlatRV
from pytensor.graph.traversal import walk
from pytensor.scalar.basic import Second
from pytensor.tensor.shape import Shape, Shape_i


def is_placeholder(rv: Any, value: Any, logp: Any) -> bool:
    """Whether a variable's log density ignores its value, though it is not declared flat."""
    op = rv.owner.op
    if isinstance(getattr(op, "core_op", op), FlatRV):
        return False
    return value not in set(walk([logp], _inputs_whose_values_count))


def _inputs_whose_values_count(variable: Any) -> list[Any]:
    node = variable.owner
    if node is None or isinstance(node.op, Shape | Shape_i):
        return []
    only_fills = isinstance(getattr(node.op, "scalar_op", None), Second)
    return node.inputs[only_fills:]
