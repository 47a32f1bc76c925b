"""Run the stages row by row, as PyMC runs a model, and draw their nodes for all rows at once."""

import logging
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_stein.alerts import log
from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.graphs.branches import has_lazy_branch, is_always_used
from pymc_stein.graphs.compiling import generators_of, guard, is_generator
from pymc_stein.graphs.functions import Function, Options
from pymc_stein.graphs.rewriting import nodes_of
from pymc_stein.predictive.failures import BalanceError, EvaluationError
from pymc_stein.predictive.noise.streams import Purpose, Stream
from pymc_stein.predictive.plan.description import describe
from pymc_stein.predictive.plan.programs import Pace, Paces, Program, Values, read_from
from pymc_stein.predictive.plan.stages import Stage, plan
from pymc_stein.predictive.run.columns import Column
from pymc_stein.predictive.run.grouping import Grouping
from pymc_stein.predictive.run.row_program import RowProgram, RowSettings, changed_at, spread_over
from pymc_stein.predictive.samplers import budget
from pymc_stein.predictive.samplers.base import Resources


class _Part(NamedTuple):
    """What a stage computes for one of the model's variables."""

    name: str
    targets: list[Variable]


class Simulation:
    """Holds each variable's values, by row, for as long as a later stage needs them.

    Parameters
    ----------
    inputs : dict
        For each input of the graph, its value at each draw.
    outputs : dict
        The variables to return, by name.
    stream : Stream
        The call's, for all its rows.
    replicates : int
        The rows of each draw.
    options : dict
        The user's ``compile_kwargs``.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, Sequence[Array]],
        outputs: Mapping[str, Variable],
        stream: Stream,
        replicates: int,
        options: Options,
    ) -> None:
        self._outputs = outputs
        self._stream = stream
        self._rows = len(stream.rows)
        self._stored = {
            variable: Column.borrowing(values, replicates) for variable, values in inputs.items()
        }
        # With one replicate, what a draw computes is left in one piece.
        pace = Pace.EACH_DRAW if replicates > 1 else Pace.EACH_TIME
        self._settings = RowSettings(
            replicates=replicates,
            paces=Paces(dict.fromkeys(inputs, pace)),
            options=options,
            seeds=_seeds_of_generators(list(outputs.values()), stream),
        )

    def run(self, resources: Resources) -> dict[str, Array]:
        """Return each output, shaped (replicate, draw, ...)."""
        with guard.lock:
            *stages, last = plan(list(self._outputs.values()), self._settings.paces)
        if log.isEnabledFor(logging.DEBUG):
            self._log_plan(stages)
        for stage in stages:
            self._draw(stage, resources)
            self._stored = {
                variable: self._stored[variable]
                for variable in read_from(self._stored, stage.later)
            }
        return self._collect(last, resources)

    def _log_plan(self, stages: list[Stage]) -> None:
        names = {variable: name for name, variable in self._outputs.items()}
        unbalanced = dict.fromkeys(generator.name for generator in self._settings.seeds)
        lines = [*describe(stages, names)]
        lines += [f"not balanced: {name!r}, by PyTensor" for name in unbalanced]
        log.debug("The plan for %d rows:\n%s", self._rows, "\n".join(lines) or "nothing is random")

    def _draw(self, stage: Stage, resources: Resources) -> None:
        """Draw a stage's nodes, and store them with what else the later stages read."""
        noise = stage.noise(self._stored)
        columns = self._new_columns([*noise, *stage.shared(self._stored)])
        kept = _Kept(columns, exempt={*noise, *self._outputs.values()})
        outputs = list(self._outputs.values())
        groupings = [
            Grouping(node, stage, self._settings.paces, self._stream, is_always_used(node, outputs))
            for node in stage.nodes
        ]
        waiting_bytes = max(grouping.sampler.waiting_bytes for grouping in groupings)
        for row, values, since in self._evaluated(stage, list(columns), resources):
            kept.add(row, values)
            for grouping in groupings:
                grouping.add(row, values, since)
            _raise_failures(groupings)
            excess = sum(grouping.held_bytes - grouping.outcome_bytes for grouping in groupings)
            ends_group = (row + 1) % budget.MOST_ROWS == 0 or row + 1 == self._rows
            if ends_group or excess > waiting_bytes:
                for grouping in groupings:
                    grouping.draw(resources)
                _raise_failures(groupings)
        self._stored |= kept.columns
        for grouping in groupings:
            grouping.log_if_groups_were_small()
            self._stored |= grouping.columns

    def _collect(self, stage: Stage, resources: Resources) -> dict[str, Array]:
        columns = self._new_columns(
            [target for target in stage.targets if target not in self._stored]
        )
        if columns:
            kept = _Kept(columns, exempt=columns)
            for row, values, _ in self._evaluated(stage, [], resources):
                kept.add(row, values)
        columns |= self._stored
        self._stored = {}

        results: dict[str, Array] = {}
        first_names: dict[Variable, str] = {}
        for name, variable in self._outputs.items():
            if first_names.setdefault(variable, name) != name:
                results[name] = results[first_names[variable]].copy()
                continue
            try:
                results[name] = columns.pop(variable).by_replicate(self._settings.replicates)
            except ValueError as error:
                raise EvaluationError(error, [name], is_fault=False) from None
        return results

    def _new_columns(self, variables: Sequence[Variable]) -> dict[Variable, Column]:
        settings = self._settings
        repeats = {Pace.NEVER: self._rows, Pace.EACH_DRAW: settings.replicates, Pace.EACH_TIME: 1}
        return {
            variable: Column(self._rows, repeats[settings.paces[variable]])
            for variable in variables
        }

    def _evaluated(
        self, stage: Stage, extras: list[Variable], resources: Resources
    ) -> Iterator[tuple[int, Values, Pace]]:
        """Yield each row, its values, and the slowest pace at which they have just changed."""
        wanted = list(dict.fromkeys([*stage.targets, *extras]))
        targets = [target for target in wanted if target not in self._stored]
        paces = [self._settings.paces[target] for target in targets]
        reads = read_from(self._stored, wanted)
        values: Values = {}
        with closing(self._computed(targets, resources)) as computed:
            for row in resources.track(range(self._rows), "Simulating"):
                since = changed_at(row, self._settings.replicates)
                values.update((variable, self._stored[variable][row]) for variable in reads)
                with Attempt("Evaluating the model", expected=Exception) as evaluating:
                    results = zip(targets, next(computed), paces, strict=True)
                if evaluating.error is not None:
                    raise self._explained(evaluating.error, stage, values) from evaluating.error
                values.update((target, value) for target, value, pace in results if pace >= since)
                yield row, values, since

    def _computed(
        self, targets: list[Variable], resources: Resources
    ) -> Generator[list[Array], None, None]:
        """Return the targets at each row in turn."""
        reads = read_from(self._stored, targets)
        program = RowProgram(reads, targets, self._settings)
        columns = [self._stored[variable] for variable in reads]

        def arguments(row: int) -> list[Array]:
            return [column[row] for column in columns]

        varies = any(self._settings.paces[target] > Pace.NEVER for target in targets)
        if resources.executor is not None and varies:
            return spread_over(resources.executor, program, arguments, self._rows)
        _ = program.compiled
        return (program.at(row, arguments(row)) for row in range(self._rows))

    def _explained(self, error: Exception, stage: Stage, values: Values) -> Exception:
        """Find the variables whose part of a stage raises, and whether PyMC's call would too."""
        outputs = list(self._outputs.values())
        if optional := [node for node in stage.nodes if not is_always_used(node, outputs)]:
            return BalanceError({node.op.name: reason(error) for node in optional})
        parts = [_Part(name=node.op.name, targets=node.inputs) for node in stage.nodes]
        if not parts:
            parts = [_Part(name=name, targets=[output]) for name, output in self._outputs.items()]
        if len(parts) > 1:
            failing = (part for part in parts if self._raises(part.targets, values))
            parts = list(islice(failing, 1)) or parts
        nodes = nodes_of([target for part in parts for target in part.targets], self._stored)
        noise = [
            variable.name
            for node in nodes
            for variable in node.inputs
            if is_generator(variable) and variable.name
        ]
        # What PyTensor draws is run as PyMC runs it. Other errors may be NumPy's alone.
        faults = (IndexError, ValueError) if noise else IndexError
        is_fault = isinstance(error, faults) and not has_lazy_branch(outputs)
        names = list(dict.fromkeys([*noise, *(part.name for part in parts)]))
        return EvaluationError(error, names, is_fault)

    def _raises(self, targets: list[Variable], values: Values) -> bool:
        compile_ = partial(Function, options=self._settings.options)
        with Attempt("Evaluating one variable's part", expected=Exception) as evaluating:
            program = Program(targets, self._stored, self._settings.paces, compile_)
            program.run(dict(values), Pace.NEVER)
        return evaluating.error is not None


def _seeds_of_generators(outputs: list[Variable], stream: Stream) -> dict[Variable, int]:
    """A generator is known by its variable's name, and its place among that variable's."""
    seeds = {}
    counts: Counter[str] = Counter()
    for generator in generators_of(outputs):
        name = generator.name
        rng = replace(stream, name=name).generator(Purpose.PYTENSOR, counts[name])
        seeds[generator] = int(rng.integers(2**63))
        counts[name] += 1
    return seeds


def _raise_failures(groupings: list[Grouping]) -> None:
    if reasons := {grouping.name: grouping.failure for grouping in groupings if grouping.failure}:
        raise BalanceError(reasons)


class _Kept:
    """Values for later stages. The largest are given up when they take too much memory."""

    def __init__(self, columns: dict[Variable, Column], exempt: Collection[Variable]) -> None:
        self.columns = dict(columns)
        self._bytes = {column: 0 for column in columns if column not in exempt}

    def add(self, row: int, values: Values) -> None:
        for variable in self._bytes:
            column = self.columns[variable]
            like_this_row = values[variable].nbytes * (column.rows // column.repeats)
            self._bytes[variable] = max(column.nbytes, like_this_row)
        while sum(self._bytes.values()) > budget.SHARED_BYTES:
            largest = max(self._bytes, key=self._bytes.__getitem__)
            del self._bytes[largest], self.columns[largest]
        for variable, column in self.columns.items():
            if row % column.repeats == 0:
                column.put([row // column.repeats], values[variable][None])
