"""Run a graph for all rows at once, as a scan's step is run many times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_stein.core.types import Array
from pymc_stein.graphs.batching import BatchedFunction, has_fixed_shapes
from pymc_stein.graphs.branches import is_always_used
from pymc_stein.graphs.compiling import guard
from pymc_stein.graphs.functions import Function, Options
from pymc_stein.graphs.rewriting import is_tensor, nodes_of, rebuilt, rewritten
from pymc_stein.predictive.failures import MissingValueError, ParameterError
from pymc_stein.predictive.nodes import is_balanced, operands_of, shape_of
from pymc_stein.predictive.noise.levels import STRATA
from pymc_stein.predictive.noise.streams import Stream
from pymc_stein.predictive.plan.linear import zeros_like
from pymc_stein.predictive.plan.programs import Pace, Paces, Program, Values
from pymc_stein.predictive.plan.stages import Stage, plan
from pymc_stein.predictive.run.key_program import KeyProgram
from pymc_stein.predictive.samplers.base import Group, Resources
from pymc_stein.predictive.samplers.budget import Cost
from pymc_stein.predictive.samplers.keys import Keys, PathKeys
from pymc_stein.predictive.samplers.tables import Table

_NODE_SECONDS = 9e-6  # for PyTensor to run one node in NumPy
_TRANSITION_SECONDS = 350e-6
_TRANSITION_BYTES = 3 * 8 * STRATA  # for a scalar's candidates: the shocks, a condition, the states
_STAGE_SECONDS = 90e-6  # for calling a stage's functions, and wrapping their values


@dataclass(frozen=True, kw_only=True)
class _CompiledStage:
    stage: Stage
    program: Program
    keys: dict[Variable, KeyProgram]


class Step:
    """A graph with balanced nodes. A value that has an extra first axis has one for each row."""

    def __init__(
        self, paces: Mapping[Variable, Pace], outputs: list[Variable], options: Options
    ) -> None:
        self.inputs = list(paces)
        self.outputs = outputs
        self.stages: list[_CompiledStage] = []
        self.completing: dict[Variable, Variable] = {}
        """For an output, the last shock that it follows from, scalar for scalar."""
        self._paces = Paces(paces)
        known = set(self.inputs)
        for stage in plan(outputs, self._paces, is_step=True):
            targets = [*stage.targets, *stage.shared(known)]
            program = Program(
                targets, known, self._paces, partial(BatchedFunction, options=options)
            )
            keys = {}
            for outcome, lookahead in stage.lookaheads.items():
                compile_ = partial(BatchedFunction, options={})
                keys[outcome] = KeyProgram(outcome, lookahead, self._paces, compile_)
                if lookahead.transition is not None:
                    self.completing[lookahead.transition.state] = outcome
                elif lookahead.is_elementwise and not lookahead.totals:
                    self.completing[lookahead.outcome] = outcome
            self.stages.append(_CompiledStage(stage=stage, program=program, keys=keys))
            known |= {*program.targets, *keys}

    @property
    def nodes(self) -> list[Apply]:
        """The balanced ones."""
        return [node for compiled in self.stages for node in compiled.stage.nodes]

    def cost(self, arguments: Sequence[Array]) -> Cost:
        """Return what one step takes, given one row's arguments."""
        shapes = dict(zip(self._varying, self._shapes(*arguments), strict=True))
        blanks = {
            variable: np.broadcast_to(np.zeros((), variable.dtype), shape)
            for variable, shape in shapes.items()
        }
        costs = []
        for node in self.nodes:
            operands = [blanks[operand] for operand in operands_of(node)]
            outcome_shapes = [blanks[output].shape for output in node.outputs]
            costs.append(node.op.sampler.cost(operands, outcome_shapes))
        held = sum(
            blank.nbytes for variable, blank in blanks.items() if self._paces[variable] > Pace.NEVER
        )
        programs = [pair for compiled in self.stages for pair in compiled.keys.items()]
        tried = [blanks[shock].size for shock, program in programs if program.has_transition]
        held += _TRANSITION_BYTES * max(tried, default=0)
        each_step = [
            variable
            for variable in shapes
            if variable.owner and self._paces[variable] == Pace.EACH_TIME
        ]
        in_graph = _NODE_SECONDS * len(each_step) + _STAGE_SECONDS * len(self.stages)
        in_graph += _TRANSITION_SECONDS * len(tried)
        in_each_row = 0 if has_fixed_shapes(self.outputs, self.inputs) else in_graph / 2
        return Cost(
            items=1,
            item_bytes=held + max((cost.row_bytes + cost.item_bytes for cost in costs), default=0),
            chunk_seconds=in_graph + sum(cost.chunk_seconds for cost in costs),
            row_seconds=sum(cost.row_seconds for cost in costs) + in_each_row,
            pymc_row_seconds=sum(cost.pymc_row_seconds for cost in costs),
        )

    @cached_property
    def _varying(self) -> list[Variable]:
        """The arrays that a step reads or computes."""
        nodes = nodes_of([target for compiled in self.stages for target in compiled.stage.targets])
        variables = dict.fromkeys(
            variable for node in nodes for variable in (*node.inputs, *node.outputs)
        )
        return list(filter(is_tensor, variables))

    @cached_property
    def _shapes(self) -> Function:
        shapes = [
            pt.as_tensor(variable.shape, dtype="int64")
            for variable in rebuilt(self._varying, _blank)
        ]
        with guard.lock:
            return Function(self.inputs, rewritten(shapes), {})


def _blank(node: Apply) -> list[Variable] | None:
    return list(map(zeros_like, node.outputs)) if is_balanced(node) else None


class StepRun:
    """Runs a step again and again for one group of rows. It computes once what no step changes."""

    def __init__(self, step: Step, stream: Stream, resources: Resources) -> None:
        self._step = step
        self._stream = stream
        self._resources = resources
        self._values: Values = {}
        self._preparers = {
            node: node.op.sampler.preparer(stream.within(*node.op.part)) for node in step.nodes
        }
        self._costs: dict[tuple, Cost] = {}

    def __call__(
        self, number: int, arguments: list[Array], paths: Sequence[PathKeys]
    ) -> list[Array]:
        """Return the outputs of the step with this number. The first ones extend `paths`."""
        step = self._step
        values = self._values
        since = Pace.EACH_TIME if values else Pace.NEVER
        values.update(zip(step.inputs, arguments, strict=True))
        pairs = zip(step.outputs, paths, strict=False)
        path_of = {
            step.completing.get(output): path
            for output, path in pairs
            if not path.keys.are_the_values
        }
        for compiled in step.stages:
            compiled.program.run(values, since)
            for node in compiled.stage.nodes:
                keys = [self._keys(compiled.keys[output], output, since) for output in node.outputs]
                for output, of_output in zip(node.outputs, keys, strict=True):
                    of_output.path = path_of.get(output)
                values.update(zip(node.outputs, self._drawn(node, keys, number), strict=True))
        return [values[output] for output in step.outputs]

    def _keys(self, program: KeyProgram, outcome: Variable, since: Pace) -> Keys:
        rows = len(self._stream.rows)
        shape = self._values[shape_of(outcome)]
        if shape.ndim > 1 and np.any(shape != shape[0]):
            raise ValueError("a shape differs between draws")
        pairs = zip(program.run(self._values, since), program.variables, strict=False)
        tables = [Table.of(value, variable.ndim, rows) for value, variable in pairs]
        of_one_row = shape[0] if shape.ndim > 1 else shape
        keys = program.keys(tuple(of_one_row.tolist()), rows, tables)
        if program.has_transition:
            keys.transition = partial(program.states, self._values, keys.shape)
        return keys

    def _drawn(self, node: Apply, keys: list[Keys], number: int) -> list[Array]:
        sampler = node.op.sampler
        variables = operands_of(node)
        stream = self._stream.within(*node.op.part, number)
        try:
            operands = self._preparers[node]([self._values[variable] for variable in variables])
            pairs = zip(operands, variables, strict=True)
            tables = [Table.of(value, variable.ndim, len(stream.rows)) for value, variable in pairs]
            shapes = tuple(of_outcome.shape for of_outcome in keys)
            if (node, shapes) not in self._costs:
                self._costs[node, shapes] = sampler.cost(
                    [table.values[0, ...] for table in tables], shapes
                )
            cost = self._costs[node, shapes]
            group = Group(operands=tables, keys=keys, stream=stream, cost=cost)
            return sampler.draw(group, self._resources)
        except ParameterError as fault:
            # PyMC's loop may go on where a scale turns negative, so it is left to decide.
            if isinstance(fault, MissingValueError) and is_always_used(node, self._step.outputs):
                raise
            raise fault.error from None
