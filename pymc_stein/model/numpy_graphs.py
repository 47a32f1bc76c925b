"""Run graphs in NumPy, with nothing compiled, and tell which of them that is quick for."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Add, Cast, Clip, Identity, Mul, Second
from pytensor.scalar.math import Softplus
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

_STANDARD = ("pytensor.tensor", "pytensor.raise_op", "pytensor.xtensor.basic")
_LAST = 1000  # a position after PyTensor's own rewrites, which merge sums and products again


@node_rewriter([Elemwise])
def _on_whole_arrays(_: Any, node: Any) -> list[Any] | None:
    """Spell out what PyTensor would apply in a Python loop, or refuse for its many operands."""
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    x, *others = node.inputs
    if isinstance(op, Add | Mul) and len(others) > 1:
        # Starting in the result's type keeps small integers from overflowing on the way.
        value = reduce(node.op, others, x.astype(dtype))
    elif isinstance(op, Cast) and x.ndim:
        value = pt.empty_like(x, dtype)[:].set(x)
    elif isinstance(op, Second):
        value = pt.switch(x, others[0], others[0])
    elif isinstance(op, Clip):
        value = pt.minimum(pt.maximum(x, others[0]), others[1])
    elif isinstance(op, Softplus):
        value = pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))
    else:
        return None
    return [value.astype(dtype)]


INTERPRETED = Mode("py", "fast_compile").register(
    (in2out(_on_whole_arrays, name="on_whole_arrays", ignore_newtrees=False), _LAST)
)
"""For graphs that run too few times to repay compiling."""


def suits_numpy(outputs: Iterable[Any]) -> bool:
    """Whether a graph is free of loops, and of code that may be slow unless it is compiled."""
    nodes = {x.owner for x in ancestors(list(outputs)) if x.owner}
    return all(_is_quick(getattr(node.op, "core_op", node.op)) for node in nodes)


def _is_quick(op: Any) -> bool:
    if (scalar := getattr(op, "scalar_op", None)) is not None:
        spelled_out = isinstance(scalar, Cast | Clip | Identity | Second | Softplus)
        return spelled_out or hasattr(scalar, "nfunc_spec")
    if isinstance(op, OpFromGraph):
        return suits_numpy(op.inner_outputs)
    return type(op).__module__.startswith(_STANDARD) or isinstance(op, RandomVariable)
