"""Find what a variable's candidates should be sorted by: the outcome that each one completes.

A new group's z matters through ``mu + tau * z``, and mu and tau differ between rows. A day's count
may matter only through the week's total. Both are linear in the variable, so their gradients say
which scalar feeds which outcome, and with what weight.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scalar.basic import Add, Sub

from pymc_stein.graphs.rewriting import rebuilt, rewritten
from pymc_stein.predictive.failures import log_less_balance
from pymc_stein.predictive.nodes import operands_of
from pymc_stein.predictive.plan.linear import (
    ForwardGraph,
    LinearPart,
    adds_up,
    is_running_sum,
    scalar_op,
    zeros_like,
)
from pymc_stein.predictive.plan.programs import Pace, Paces, read_from
from pymc_stein.predictive.plan.transitions import Transition, obstacle, transition_of

_MOST_TOTALS = 8  # each costs three gradients, and a scalar is balanced for two at most
_ROUNDING = 1e-6  # relative; a scalar that feeds several totals is off by far more


class TotalKey(NamedTuple):
    """A scalar completes ``offsets[place] + scales[place] * (its lane's weighted sum so far)``."""

    weights: Variable
    places: Variable
    lanes: Variable
    """Which of the sums each scalar is in, or -1 for none."""
    offsets: Variable
    scales: Variable
    is_running: bool

    @property
    def variables(self) -> list[Variable]:
        return [self.weights, self.places, self.lanes, self.offsets, self.scales]

    def replacing(self, new: Mapping[Variable, Variable]) -> "TotalKey":
        """Return the same key on other variables."""
        return self._replace(
            weights=new[self.weights],
            places=new[self.places],
            lanes=new[self.lanes],
            offsets=new[self.offsets],
            scales=new[self.scales],
        )


class Lookahead(NamedTuple):
    """The graphs of one variable's sort keys."""

    outcome: Variable
    """What the variable is sorted by, scalar for scalar."""
    link: Sequence[Variable] = ()
    """The offset and slope that lead there, unless that is the variable itself."""
    is_elementwise: bool = True
    """Whether `outcome` has the variable's own shape."""
    totals: Sequence[TotalKey] = ()
    totals_alone: bool = False
    transition: Transition | None = None
    """In a scan's step: a state that is sorted by first, so that `outcome` only breaks ties."""
    reads: Sequence[Variable] = ()
    """The variables of the model's graph that these are computed from."""

    @property
    def variables(self) -> list[Variable]:
        return [*self.link, *(variable for total in self.totals for variable in total.variables)]


def look_ahead(
    variable: Variable,
    graph: ForwardGraph,
    pending: Sequence[Apply],
    paces: Paces,
    is_step: bool,
) -> Lookahead:
    """Return the keys of a balanced outcome, from what is known before the `pending` are drawn."""
    if not graph.readers[variable]:
        return Lookahead(variable)
    part = LinearPart(graph, pending, variable)
    is_noise = all(isinstance(operand, Constant) for operand in operands_of(variable.owner))
    path = _path(variable, graph, part, passes_first=is_noise)
    targets = _totals(path, graph, part)
    alone = bool(targets) and not _is_needed(variable, graph, but_for=targets)
    is_shock = is_step and variable.owner.op.sampler.is_scalar and not targets
    transition = transition_of(path, part, paces) if is_shock else None
    if is_step and (node := obstacle(transition.state if transition else path[-1], part, paces)):
        why = f"a shock in its step cannot be sorted by what {node.op} makes of it"
        log_less_balance(variable.owner.op.name, why)
    path = _trimmed(path, paces, is_step)
    link = _link(path, zeros_like(variable, "float64"), part)
    totals = [_total_key(variable, target, graph, part, paces) for target in targets]
    lookahead = Lookahead(
        outcome=path[-1],
        link=link,
        is_elementwise=_is_elementwise(path),
        totals=totals,
        totals_alone=alone,
        transition=transition,
    )
    if lookahead.variables:
        lookahead = _rewritten(lookahead, graph)
    return lookahead._replace(reads=[*lookahead.reads, *(transition.reads if transition else ())])


def _path(
    start: Variable, graph: ForwardGraph, part: LinearPart, passes_first: bool = False
) -> list[Variable]:
    """Follow a variable while no step mixes its scalars, up to one that is asked for."""

    def keeps_scalars_apart(node: Apply) -> bool:
        if node.outputs[0] not in part.fed or adds_up(node) or is_running_sum(node):
            return False
        return sum(variable is start or variable in part.fed for variable in node.inputs) == 1

    path = [start]
    while path[-1] not in graph.outputs or (passes_first and len(path) == 1):
        onward = next(filter(keeps_scalars_apart, graph.readers[path[-1]]), None)
        if onward is None:
            break
        path.append(onward.outputs[0])
    return path


def _trimmed(path: list[Variable], paces: Paces, is_step: bool) -> list[Variable]:
    """Drop the last steps if they change no order: they only move scalars, or treat rows alike."""

    def matters(variable: Variable) -> bool:
        others = [other for other in variable.owner.inputs if other not in path]
        varies = is_step or any(paces[other] > Pace.NEVER for other in others)
        return scalar_op(variable.owner) is not None and varies

    last = max((i for i, variable in enumerate(path) if i and matters(variable)), default=0)
    return path[: last + 1]


def _is_elementwise(path: list[Variable]) -> bool:
    same_axes = path[0].type.broadcastable == path[-1].type.broadcastable
    return same_axes and all(scalar_op(variable.owner) for variable in path[1:])


def _link(path: list[Variable], zeros: Variable, part: LinearPart) -> list[Variable]:
    """Return the offset and slope of the sum of the outcomes that each scalar feeds."""
    start = path[0]
    end = path[-1]
    if start is end:
        return []
    if _is_elementwise(path):
        zeros = pt.zeros((1,) * start.ndim, "float64")  # so a slope that all share stays small
    at_0 = part.at(end, {start: zeros})
    slopes = part.at(end, {start: zeros + 1}) - at_0
    if _is_elementwise(path):
        return [at_0, slopes]
    # Outcomes that fall as the scalar rises are turned around, or they would cancel the others.
    turn = pt.switch(_pulled_back(pt.ones_like(at_0), at_0, zeros) < 0, -1, 1)
    offsets = pt.switch(pt.eq(slopes, 0), 0, at_0 / abs(slopes))
    return [turn * _pulled_back(weights, at_0, zeros) for weights in (offsets, pt.sign(slopes))]


def _pulled_back(weights: Variable, target: Variable, source: Variable) -> Variable:
    """Return the gradient in `source` of the weighted sum of `target`."""
    weights = pt.specify_shape(weights.astype("float64"), target.type.shape)
    return pytensor.grad(None, source, known_grads={target: weights})


def _totals(path: list[Variable], graph: ForwardGraph, part: LinearPart) -> list[Variable]:
    """Return the sums of a variable that are asked for, and the running sums that anything reads.

    A running sum goes first. One that is asked for through other linear steps stands for those.
    """
    summed: set[Variable] = set()
    for fed in part.fed:
        node = fed.owner
        joins = isinstance(scalar_op(node), Add | Sub) and len(graph.noisy & {*node.inputs}) > 1
        if is_running_sum(node):
            continue
        if adds_up(node) or (joins and fed not in path) or not summed.isdisjoint(node.inputs):
            summed.add(fed)
    sums = [variable for variable in part.fed if variable in summed and variable in graph.outputs]
    running = [
        variable
        for variable in part.fed
        if is_running_sum(variable.owner) and _is_needed(variable, graph, sums)
    ]
    return [*running[:1], *sums][:_MOST_TOTALS]


def _is_needed(variable: Variable, graph: ForwardGraph, but_for: list[Variable]) -> bool:
    """Whether the outputs depend on a variable other than through some others."""
    return variable in read_from({variable, *but_for}, graph.outputs)


def _total_key(
    variable: Variable, target: Variable, graph: ForwardGraph, part: LinearPart, paces: Paces
) -> TotalKey:
    is_running = is_running_sum(target.owner)
    zeros = zeros_like(variable, "float64")
    terms = part.at(target.owner.inputs[0] if is_running else target, {variable: zeros})
    numbers = pt.arange(terms.size).reshape(terms.shape, ndim=terms.ndim)
    weights = _pulled_back(pt.ones_like(terms), terms, zeros)
    places = pt.round(_pulled_back(numbers, terms, zeros) / weights)
    # A scalar that feeds several places has none. Any other function of the place shows that.
    misfit = _pulled_back(pt.cos(numbers), terms, zeros) - weights * pt.cos(places)
    has_place = (abs(misfit) < _ROUNDING * abs(weights)) & (places >= 0) & (places < terms.size)
    places = pt.switch(has_place, places, 0).astype("int64")
    offsets = terms
    scales = pt.ones((), "float64")
    lanes = places
    if is_running:
        axis = target.owner.op.axis
        offsets = target.owner.op(terms)
        stride = 1 if axis is None else pt.prod(terms.shape[axis + 1 :])
        span = terms.size if axis is None else stride * terms.shape[axis]
        lanes = places // span * stride + places % stride
        onward = _trimmed(_path(target, graph, part), paces, is_step=False)
        if link := _link(onward, pt.zeros_like(offsets), part):
            onward_offsets, scales = link
            offsets = onward_offsets + scales * offsets
    return TotalKey(
        weights=weights,
        places=places,
        lanes=pt.switch(has_place, lanes, -1),
        offsets=offsets,
        scales=scales,
        is_running=is_running,
    )


def _rewritten(lookahead: Lookahead, graph: ForwardGraph) -> Lookahead:
    """Simplify the keys' own nodes, and note which of the model's variables they read."""
    leaves = {
        variable: variable.type() for variable in read_from(graph.arrays, lookahead.variables)
    }
    simpler = rewritten(rebuilt(lookahead.variables, given=leaves))
    variables = rebuilt(simpler, given={leaf: variable for variable, leaf in leaves.items()})
    new = dict(zip(lookahead.variables, variables, strict=True))
    return lookahead._replace(
        link=[new[variable] for variable in lookahead.link],
        totals=[total.replacing(new) for total in lookahead.totals],
        reads=read_from(leaves, variables),
    )
