"""In a scan's step, find the state that a shock leads to when the way there is not linear.

After ``regime = switch(stays, regime, 1 - regime)``, balancing `stays` does little, as it means
another thing in each row. Its candidates are then run through the step, and sorted by `regime`.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import SpecifyShape

from pymc_stein.graphs.in_numpy import is_quick
from pymc_stein.graphs.rewriting import is_tensor
from pymc_stein.predictive.nodes import is_balanced
from pymc_stein.predictive.plan.linear import ForwardGraph, LinearPart, is_product, scalar_op
from pymc_stein.predictive.plan.programs import Pace, Paces, read_from


class Transition(NamedTuple):
    """Each scalar of `state` follows from the shock's scalar in its place, and from `reads`."""

    state: Variable
    reads: list[Variable]


def transition_of(
    linear_path: Sequence[Variable], part: LinearPart, paces: Paces
) -> Transition | None:
    """Return a better key than the end of a shock's linear path, if the step has one."""
    shock = linear_path[0]
    graph = part.graph
    followers = _followers(shock, part)

    def is_better_key(variable: Variable) -> bool:
        if variable in linear_path or not is_tensor(variable):
            return False
        if variable.type.broadcastable != shock.type.broadcastable:
            return False
        # A function that is the same in all rows is balanced as soon as its argument is.
        reads = _reads(variable, linear_path, followers, graph)
        return any(paces[read] > Pace.NEVER for read in reads)

    states = list(filter(is_better_key, followers))
    if linear_path[-1] in graph.outputs:  # which is still sorted by, among equal states
        states = [state for state in states if state in graph.outputs and state not in part.fed]
        states = [state for state in states if not state.dtype.startswith("float")]
    if not states:
        return None
    state = next((state for state in states if state in graph.outputs), states[-1])
    return Transition(state=state, reads=_reads(state, [shock], followers, graph))


def obstacle(key: Variable, part: LinearPart, paces: Paces) -> Apply | None:
    """Return a node that undoes much of the balance of a shock which is sorted by `key`.

    It mixes scalars other than by adding them, or treats them in a way that earlier steps decide.
    """
    outputs = part.graph.outputs
    reached = {key} - set(outputs)
    for node in part.graph.nodes:
        others = [variable for variable in node.inputs if variable not in reached]
        is_left_to_later_noise = is_balanced(node) or not part.unknown.isdisjoint(others)
        if len(others) == len(node.inputs) or is_left_to_later_noise:
            continue
        depends_on_state = any(paces[variable] == Pace.EACH_TIME for variable in others)
        if node.outputs[0] in part.fed:
            if is_product(node) and depends_on_state:
                return node
        elif depends_on_state or (key.ndim and not _is_scalar_for_scalar(node, reached)):
            return node
        reached.update(output for output in node.outputs if output not in outputs)
    return None


def _followers(shock: Variable, part: LinearPart) -> list[Variable]:
    """Return what can be computed from each of the shock's candidates, scalar for scalar."""
    followers = dict.fromkeys([shock])
    for node in part.graph.nodes:
        waits = any(
            variable in part.unknown and variable not in followers for variable in node.inputs
        )
        if waits or followers.keys().isdisjoint(node.inputs) or node not in part.graph.always_run:
            continue
        is_cheap = not is_balanced(node) and is_quick(node)
        if is_cheap and (shock.ndim == 0 or _is_scalar_for_scalar(node, followers)):
            followers |= dict.fromkeys(node.outputs)
    return list(followers)


def _is_scalar_for_scalar(node: Apply, followers: Collection[Variable]) -> bool:
    (output, *_) = node.outputs
    pattern = next(variable for variable in node.inputs if variable in followers).type.broadcastable
    if not is_tensor(output) or output.type.broadcastable != pattern:
        return False
    if "Subtensor" in type(node.op).__name__:  # a lookup, if the shock is only in the indices
        return not hasattr(node.op, "set_instead_of_inc") and node.inputs[0] not in followers
    return scalar_op(node) is not None or isinstance(node.op, SpecifyShape | CheckAndRaise)


def _reads(
    state: Variable, starts: Sequence[Variable], followers: list[Variable], graph: ForwardGraph
) -> list[Variable]:
    """Return the other arrays that a state is computed from, on the way from `starts`."""
    others = graph.arrays - set(followers)
    return [variable for variable in read_from({*others, *starts}, [state]) if variable in others]
