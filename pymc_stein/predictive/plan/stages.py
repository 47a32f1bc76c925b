"""Put the balanced nodes in order, and those that need not wait for each other in one stage."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from pytensor.graph.basic import Apply, Variable

from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.graphs.branches import always_run
from pymc_stein.graphs.rewriting import is_tensor, nodes_of
from pymc_stein.predictive.failures import log_less_balance
from pymc_stein.predictive.nodes import is_balanced
from pymc_stein.predictive.plan.linear import ForwardGraph
from pymc_stein.predictive.plan.lookahead import Lookahead, look_ahead
from pymc_stein.predictive.plan.programs import Paces, draws_noise, read_from


@dataclass
class Stage:
    """Variables to compute, and then nodes to draw. The last stage computes the outputs."""

    nodes: list[Apply]
    lookaheads: dict[Variable, Lookahead]
    """For each outcome of those nodes."""
    targets: list[Variable]
    later: list[Variable] = field(default_factory=list)
    """The targets of the stages after this one."""

    def shared(self, known: Collection[Variable]) -> list[Variable]:
        """Return what this stage computes from `known` that later ones need too."""
        nodes = always_run(self.targets, known)
        computed = {output for node in nodes for output in node.outputs if is_tensor(output)}
        return [
            variable
            for variable in read_from({*known, *computed}, self.later)
            if variable in computed
        ]

    def noise(self, known: Collection[Variable]) -> list[Variable]:
        """Return what PyTensor draws in this stage, which cannot be computed a second time."""
        if not self.later:
            return []
        needed = {
            *self.later,
            *(variable for node in nodes_of(self.later, known) for variable in node.inputs),
        }
        nodes = filter(draws_noise, nodes_of(self.targets, known))
        return [
            output
            for node in nodes
            for output in node.outputs
            if output in needed and is_tensor(output)
        ]


def plan(outputs: list[Variable], paces: Paces, is_step: bool = False) -> list[Stage]:
    """Return the stages. In a scan's step, keys are the outcomes' very values."""
    graph = ForwardGraph(outputs)
    pending = _in_drawing_order(graph.nodes)
    depths: dict[Apply, int] = {}
    stages: dict[int, Stage] = defaultdict(lambda: Stage(nodes=[], lookaheads={}, targets=[]))
    while pending:
        node = pending[0]
        lookaheads = {
            output: _attempted_lookahead(output, graph, pending, paces, is_step)
            for output in node.outputs
        }
        targets = [
            *node.inputs,
            *(variable for ahead in lookaheads.values() for variable in ahead.reads),
        ]
        depths[node] = max((depths[source] + 1 for source in _balanced_sources(targets)), default=0)
        stage = stages[depths[node]]
        stage.nodes.append(node)
        stage.lookaheads |= lookaheads
        stage.targets += targets
        pending.remove(node)
    ordered = [
        *(stages[depth] for depth in sorted(stages)),
        Stage(nodes=[], lookaheads={}, targets=outputs),
    ]
    for i, stage in enumerate(ordered):
        stage.later = [target for later in ordered[i + 1 :] for target in later.targets]
    return ordered


def _in_drawing_order(nodes: Sequence[Apply]) -> list[Apply]:
    """Of the nodes that are ready, take that with the fewest axes, and normal noise last.

    The last one that an outcome depends on completes it, and so should be its finest noise.
    """

    def rank(node: Apply) -> tuple[int, bool]:
        axes = max(output.type.broadcastable.count(False) for output in node.outputs)
        return axes, node.op.sampler.is_normal

    waiting = sorted(filter(is_balanced, nodes), key=rank)
    sources = {node: set(_balanced_sources(node.inputs)) for node in waiting}
    ordered: dict[Apply, None] = {}
    while waiting:
        ready = next(node for node in waiting if sources[node] <= ordered.keys())
        waiting.remove(ready)
        ordered[ready] = None
    return list(ordered)


def _balanced_sources(variables: Sequence[Variable]) -> list[Apply]:
    return list(filter(is_balanced, nodes_of(variables)))


def _attempted_lookahead(
    outcome: Variable,
    graph: ForwardGraph,
    pending: list[Apply],
    paces: Paces,
    is_step: bool,
) -> Lookahead:
    name = outcome.owner.op.name
    # Any Op may lack a gradient, or refuse a float.
    with Attempt(f"Building the sort key of {name!r}") as building:
        return look_ahead(outcome, graph, pending, paces, is_step)
    log_less_balance(name, f"its sort key cannot be built ({reason(building.error)})")
    return Lookahead(outcome)
