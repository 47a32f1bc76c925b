"""Which graphs run quickly in NumPy, with nothing compiled."""

from collections.abc import Iterable
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Cast, Clip, Identity, Second
from pytensor.scalar.math import Softplus
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

_STANDARD = ("pytensor.tensor", "pytensor.raise_op", "pytensor.xtensor.basic")


def for_numpy(outputs: list[Any]) -> list[Any]:
    """Spell out, in place, common functions that PyTensor would apply in a Python loop."""
    return list(rewrite_graph(outputs, include=(), custom_rewrite=in2out(_spelled_out)))


def suits_numpy(outputs: Iterable[Any]) -> bool:
    """Whether a graph is free of loops, and of code that may be slow unless it is compiled."""
    nodes = {x.owner for x in ancestors(list(outputs)) if x.owner}
    return all(_is_quick(getattr(node.op, "core_op", node.op)) for node in nodes)


@node_rewriter([Elemwise])
def _spelled_out(_: Any, node: Any) -> list[Any] | None:
    x, *bounds = node.inputs
    if isinstance(node.op.scalar_op, Clip):
        value = pt.minimum(pt.maximum(x, bounds[0]), bounds[1])
    elif isinstance(node.op.scalar_op, Softplus):
        value = pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))
    else:
        return None
    return [value.astype(node.outputs[0].dtype)]


def _is_quick(op: Any) -> bool:
    if (scalar := getattr(op, "scalar_op", None)) is not None:
        return hasattr(scalar, "nfunc_spec") or isinstance(scalar, Cast | Identity | Second)
    if isinstance(op, OpFromGraph):
        return suits_numpy(op.inner_outputs)
    return type(op).__module__.startswith(_STANDARD) or isinstance(op, RandomVariable)
