"""Cut the graph into stages, each of which computes what one balanced variable needs.

Every node is in one stage only, so nothing is computed twice, and nothing random is drawn twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.random.type import RandomType

from pymc_stein.outcomes.graph import Balanced
from pymc_stein.outcomes.lookahead import key_of


class Pace(IntEnum):
    """How often a variable changes."""

    NEVER = 0
    EACH_DRAW = 1
    EACH_REPLICATE = 2


@dataclass(frozen=True)
class Piece:
    """The nodes of a stage that change at one pace."""

    pace: Pace
    reads: list[Any]
    writes: list[Any]

    def graph(self) -> tuple[list[Any], list[Any]]:
        """Return inputs and outputs that are cut off from the other pieces."""
        inputs = [x.type() for x in self.reads]
        return inputs, clone_replace(self.writes, dict(zip(self.reads, inputs, strict=True)))


@dataclass(frozen=True)
class Stage:
    """Pieces to run in order; then a variable to balance, unless this is the last stage."""

    pieces: list[Piece]
    targets: list[Any]
    """The variable's shape, its key's offset and slope, and its operands; or else the outputs."""
    variable: Any | None


def plan(inputs: Sequence[Any], outputs: list[Any]) -> tuple[list[Stage], dict[Any, Pace]]:
    """Return the stages, and the pace of every variable that they pass on."""
    graph = FunctionGraph(outputs=outputs, clone=False)
    variables = [node.outputs[0] for node in graph.toposort() if isinstance(node.op, Balanced)]
    goals = []
    for i, variable in enumerate(variables):
        shape, *operands = variable.owner.inputs
        key = key_of(variable, graph.clients, outputs, pending=set(variables[i:]))
        goals.append(([shape, *key, *operands], variable))
    goals.append((outputs, None))
    all_targets = [x for targets, _ in goals for x in targets]
    paces = _paces(inputs, all_targets)

    # Constants are worked out wherever they are needed, and the rest where first needed.
    known, parts = {*inputs, *variables}, []
    for targets, _ in goals:
        nodes = io_toposort(list(known), targets)
        by_pace = {
            pace: [n for n in nodes if paces[n.outputs[0]] == pace] for pace in list(Pace)[1:]
        }
        known.update(x for own in by_pace.values() for node in own for x in node.outputs)
        parts.append(by_pace)
    reads = [{pace: _reads(nodes, known) for pace, nodes in part.items()} for part in parts]
    passed_on = {*all_targets, *(x for part in reads for own in part.values() for x in own)}
    stages = []
    for (targets, variable), part, own_reads in zip(goals, parts, reads, strict=True):
        pieces = [Piece(Pace.NEVER, [], [x for x in dict.fromkeys(targets) if not paces[x]])]
        for pace, nodes in part.items():
            writes = [x for node in nodes for x in node.outputs if x in passed_on]
            pieces.append(Piece(pace, own_reads[pace], writes))
        stages.append(Stage([piece for piece in pieces if piece.writes], targets, variable))
    return stages, paces


def _paces(inputs: Sequence[Any], targets: list[Any]) -> dict[Any, Pace]:
    paces = dict.fromkeys(targets, Pace.NEVER) | dict.fromkeys(inputs, Pace.EACH_DRAW)
    for node in io_toposort([], targets):
        draws = isinstance(node.op, Balanced) or any(
            isinstance(x.type, RandomType) for x in node.inputs
        )
        inherited = max((paces.get(x, Pace.NEVER) for x in node.inputs), default=Pace.NEVER)
        paces |= dict.fromkeys(node.outputs, Pace.EACH_REPLICATE if draws else inherited)
    return paces


def _reads(nodes: list[Any], known: set[Any]) -> list[Any]:
    """Return the variables that some nodes take from other pieces."""
    own = set(nodes)
    return list(
        dict.fromkeys(x for n in nodes for x in n.inputs if x in known and x.owner not in own)
    )
