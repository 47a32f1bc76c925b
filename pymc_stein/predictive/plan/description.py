"""Put a plan into words, for the log at the level DEBUG."""

from collections.abc import Iterator, Mapping, Sequence

from pytensor.graph.basic import Variable

from pymc_stein.predictive.plan.lookahead import Lookahead
from pymc_stein.predictive.plan.stages import Stage


def describe(stages: Sequence[Stage], names: Mapping[Variable, str]) -> Iterator[str]:
    """Yield a line for each balanced node, and indented ones for those in a scan's step."""
    for number, stage in enumerate(stages, start=1):
        for node in stage.nodes:
            sampler = node.op.sampler
            keys = [_key(outcome, stage.lookaheads[outcome], names) for outcome in node.outputs]
            sorted_by = "; ".join(dict.fromkeys(keys))
            yield f"stage {number}: {node.op.name!r}, by {sampler}, sorted by {sorted_by}"
            for line in describe(sampler.inner_stages, names={}):
                yield f"  in each step, {line}"


def _key(outcome: Variable, lookahead: Lookahead, names: Mapping[Variable, str]) -> str:
    def named(variable: Variable) -> str:
        name = names.get(variable, variable.name)
        return repr(name) if name else f"the result of {variable.owner.op}"

    keys = []
    if lookahead.transition is not None:
        keys.append(f"the state that it leads to, {named(lookahead.transition.state)}")
    if not lookahead.totals_alone:
        is_itself = lookahead.outcome is outcome
        keys.append("its own value" if is_itself else f"what it feeds, {named(lookahead.outcome)}")
    keys += ["a running total" if total.is_running else "a total" for total in lookahead.totals]
    return " and ".join(keys)
