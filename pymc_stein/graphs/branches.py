"""Find the parts of a graph that matter only if some branch is taken.

An ``ifelse`` is lazy, and runs only the branch that it takes. A ``switch`` runs both, and uses one.
"""

from collections.abc import Callable, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.scalar.basic import Switch
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graphs.rewriting import nodes_of
from pymc_stein.internals.of_pytensor import is_lazy


def has_lazy_branch(outputs: Sequence[Variable]) -> bool:
    """Whether a graph may skip some of its nodes."""
    return any(map(is_lazy, nodes_of(outputs)))


def always_run(outputs: Sequence[Variable]) -> list[Apply]:
    """Return the nodes that compute `outputs`, whichever branches are taken."""
    return _reached(outputs, lambda node: node.inputs[:1] if is_lazy(node) else node.inputs)


def always_used(outputs: Sequence[Variable]) -> list[Apply]:
    """Return the nodes whose values reach the outputs by some way that leads through no branch."""

    def used_inputs(reader: Apply) -> Sequence[Variable]:
        if is_lazy(reader) or isinstance(getattr(reader.op, "scalar_op", None), Switch):
            return reader.inputs[:1]
        return () if isinstance(reader.op, Shape | Shape_i) else reader.inputs

    return _reached(outputs, used_inputs)


def _reached(
    outputs: Sequence[Variable],
    inputs_of: Callable[[Apply], Sequence[Variable]],
) -> list[Apply]:
    needed = set(outputs)
    reached = []
    for node in reversed(nodes_of(outputs)):
        if not needed.isdisjoint(node.outputs):
            needed.update(inputs_of(node))
            reached.append(node)
    return reached[::-1]
