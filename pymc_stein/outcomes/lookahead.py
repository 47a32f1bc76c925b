"""Find what a latent variable should be balanced for.

A new group's z matters through ``mu + tau * z``, and mu and tau differ between rows. Candidates
may be sorted by any key without harm to exactness, so they are sorted by that.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Add, Mul, Neg, Sub, TrueDiv
from pytensor.tensor.elemwise import DimShuffle

Reader = Callable[[Any], Any]
"""Reads a variable further down the graph at one place for each of the latent's scalars."""


def key_of(
    latent: Any, clients: Mapping[Any, list], wanted: Collection[Any], pending: set[Any]
) -> tuple[Any, Any]:
    """Return (offset, slope) of the last variable that is linear in `latent` and known with it.

    The search ends at a variable that is `wanted`, unless that is only standard noise. `pending`
    are the random variables that are not drawn yet.
    """
    is_noise = all(isinstance(x, Constant) for x in latent.owner.inputs[1:])
    offset, slope, current = pt.constant(0.0), pt.constant(1.0), latent
    read: Reader = lambda variable: variable  # noqa: E731
    length = latent.owner.inputs[0][0] if latent.type.broadcastable[:1] == (False,) else None
    while current not in wanted or (current is latent and is_noise):
        for node, place in clients[current]:
            others = [x for i, x in enumerate(node.inputs) if i != place]
            if not pending.isdisjoint(ancestors(others)):
                continue
            if _is_linear(node, place):
                known = [read(_averaged_like(x, current)) for x in others]
                at_0, at_1 = (
                    node.op(*known[:place], x, *known[place:]) for x in (offset, offset + slope)
                )
                offset, slope = at_0, at_1 - at_0
            elif place == 0 and (back := _undone(node, length)) is not None:
                read, length = _chained(back, current, read), None
            else:
                continue
            current = node.outputs[0]
            break
        else:
            break
    return offset, slope


def _is_linear(node: Any, place: int) -> bool:
    op = getattr(node.op, "scalar_op", None)
    return isinstance(op, Add | Mul | Neg | Sub) or (isinstance(op, TrueDiv) and place == 0)


def _chained(back: Reader, earlier: Any, read: Reader) -> Reader:
    return lambda variable: read(_averaged_like(back(variable), earlier))


def _averaged_like(variable: Any, other: Any) -> Any:
    """Average over the axes along which `other` is broadcast."""
    pairs = zip(variable.type.broadcastable, other.type.broadcastable, strict=True)
    axes = [axis for axis, (own, theirs) in enumerate(pairs) if theirs and not own]
    return variable.mean(axes, keepdims=True) if axes else variable


def _undone(node: Any, length: Any) -> Reader | None:
    """Return what maps a variable shaped like a node's output back to its input, if it moves.

    `length` is that of the input's first axis, if it is known without the input.
    """
    op, source = node.op, node.inputs[0]
    if isinstance(op, DimShuffle) and list(op.shuffle) == list(range(source.ndim)):
        return lambda variable: variable.mean(op.augment)
    is_lookup = type(op).__name__.startswith("AdvancedSubtensor") and len(node.inputs) == 2
    if length is None or not is_lookup or tuple(getattr(op, "idx_list", [0])) != (0,):
        return None
    index = node.inputs[1]
    if getattr(index, "ndim", 0) != 1 or index.dtype == "bool":
        return None
    # One observation of each group stands for it.
    places = pt.zeros((length,), "int64")[index].set(pt.arange(index.shape[0]))
    return lambda variable: variable if variable.type.broadcastable[0] else variable[places]
