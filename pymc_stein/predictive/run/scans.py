"""A scan with random steps, run one step at a time for all rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_stein.core.numerics.runtime import untracked
from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import generators_of, is_generator
from pymc_stein.graphs.functions import Options, generator_like
from pymc_stein.graphs.rewriting import inner_graph, is_tensor
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.plan.programs import Pace
from pymc_stein.predictive.run.stepping import Step, StepRun
from pymc_stein.predictive.samplers.base import Group, Resources, Sampler
from pymc_stein.predictive.samplers.budget import Cost
from pymc_stein.predictive.samplers.keys import PathKeys
from pymc_stein.predictive.samplers.tables import Table

_STEP_SECONDS = 65e-6  # for moving a step's values in and out
_PYMC_STEP_SECONDS = 120e-9  # for each row


class _Operands(NamedTuple):
    """What a scan reads after its number of steps, in that order."""

    sequences: list[Array]
    starts: list[Array]
    """The beginning of each path."""
    untraced: list[Array]
    constants: list[Array]


@dataclass(frozen=True, kw_only=True)
class _ScanLayout:
    """How a scan's step reads its operands. It gives the paths, records and untraced states."""

    sequences: int
    taps: Sequence[Sequence[int]]
    """For each state whose path is kept, the past steps that are read."""
    untraced: int
    """States of which only the last value is kept."""
    records: int
    """Outputs that no later step reads."""

    @property
    def lags(self) -> list[int]:
        """For each path and record, how many values come before the first step's."""
        return [-min(taps) for taps in self.taps] + [0] * self.records

    def split(self, values: Sequence[Array]) -> _Operands:
        rest = iter(values)
        return _Operands(
            sequences=list(islice(rest, self.sequences)),
            starts=list(islice(rest, len(self.taps))),
            untraced=list(islice(rest, self.untraced)),
            constants=list(rest),
        )


def scan_sampler(
    node: Apply, name: str, translate: Callable[[list[Variable]], list[Variable]], options: Options
) -> tuple[Sampler, list[Variable]] | None:
    """Return the sampler and operands of a scan whose every draw can be balanced; else None.

    `translate` turns the random variables of a graph into balanced nodes.
    """
    op = node.op
    info = op.info
    leaves = [
        generator_like(variable, name) if is_generator(variable) else variable.type()
        for variable in op.inner_inputs
    ]
    results = inner_graph(op, leaves)
    changes = zip(
        op.inner_untraced_sit_sot(leaves), op.inner_untraced_sit_sot_outs(results), strict=True
    )
    advanced = [old for old, new in changes if is_generator(old) and new is not old]
    inputs = [variable for variable in leaves if variable not in advanced]
    if info.as_while or info.n_mit_mot or not all(map(is_tensor, inputs)):
        return None
    outputs = translate([result for result in results if not is_generator(result)])
    if generators_of(outputs):
        return None

    untraced = [
        variable
        for variable in op.outer_untraced_sit_sot(node.inputs)
        if not is_generator(variable)
    ]
    layout = _ScanLayout(
        sequences=info.n_seqs,
        taps=[*info.mit_sot_in_slices, *info.sit_sot_in_slices],
        untraced=len(untraced),
        records=info.n_nit_sot,
    )
    paths = [*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs)]
    operands = [
        node.inputs[0],
        *op.outer_seqs(node.inputs),
        *(path[:lag] for path, lag in zip(paths, layout.lags, strict=False)),
        *untraced,
        *op.outer_non_seqs(node.inputs),
    ]
    changing = len(inputs) - info.n_non_seqs
    paces = {
        variable: Pace.EACH_TIME if i < changing else Pace.EACH_DRAW
        for i, variable in enumerate(inputs)
    }
    return ScanSampler(layout, Step(paces, outputs, options)), operands


class ScanSampler(Sampler):
    """Its operands are the number of steps, and then as the layout says."""

    may_give_up = True

    def __init__(self, layout: _ScanLayout, step: Step) -> None:
        self._layout = layout
        self.step = step
        self.inner_stages = [compiled.stage for compiled in step.stages]

    def __str__(self) -> str:
        return "a scan's steps in turn"

    def cost(self, operands: Sequence[Array], shapes: Sequence[Shape]) -> Cost:
        steps = int(operands[0])
        given = self._layout.split(operands[1:])
        if not steps:
            return Cost(items=1, item_bytes=0, chunk_seconds=0, row_seconds=0, pymc_row_seconds=0)
        pairs = zip(given.starts, self._layout.taps, strict=True)
        pasts = [start[tap, ...] for start, taps in pairs for tap in taps]
        firsts = [sequence[0, ...] for sequence in given.sequences]
        each = self.step.cost([*firsts, *pasts, *given.untraced, *given.constants])
        return replace(
            each,
            chunk_seconds=steps * (each.chunk_seconds + _STEP_SECONDS),
            row_seconds=steps * each.row_seconds,
            pymc_row_seconds=steps * (each.pymc_row_seconds + _PYMC_STEP_SECONDS),
        )

    def draw(self, group: Group, resources: Resources) -> list[Array]:
        layout = self._layout
        counts, *tables = group.operands
        steps = int(counts.values[0])
        if np.any(counts.values != steps):
            raise ValueError("the number of steps differs between draws")
        pairs = zip(group.keys, self.step.outputs, strict=True)
        results = [np.empty((group.rows, *keys.shape), output.dtype) for keys, output in pairs]
        paths = results[: len(layout.lags)]
        lasts = results[len(layout.lags) :]
        if any(path.shape[1] != lag + steps for path, lag in zip(paths, layout.lags, strict=True)):
            raise ValueError("only a part of a path is kept")

        sequences = tables[: layout.sequences]
        given = layout.split(
            [*(table.values for table in sequences), *map(_stacked, tables[len(sequences) :])]
        )
        for path, start, lag in zip(paths, given.starts, layout.lags, strict=False):
            path[:, :lag] = start
        for last, start in zip(lasts, given.untraced, strict=True):
            last[...] = start

        run = StepRun(self.step, group.stream, replace(resources, track=untracked))
        for step in resources.track(range(steps), "Simulating"):
            places = [step + lag for lag in layout.lags]
            arguments = [
                _stacked(Table(values=table.values[:, step], rows=table.rows))
                for table in sequences
            ]
            for path, place, taps in zip(paths, places, layout.taps, strict=False):
                arguments += [path[:, place + tap].copy() for tap in taps]
            arguments += [*(last.copy() for last in lasts), *given.constants]
            path_keys = [
                PathKeys(keys=keys, start=place * path[0, 0].size)
                for keys, path, place in zip(group.keys, paths, places, strict=False)
            ]
            values = run(step, arguments, path_keys)
            for path, place, value in zip(paths, places, values, strict=False):
                path[:, place] = value
            for last, value in zip(lasts, values[len(paths) :], strict=True):
                last[...] = value
        return results


def _stacked(table: Table) -> Array:
    """Return the one value that all rows share, or else a stack with one for each."""
    return table.values[0, ...] if len(table.values) == 1 else table.by_row()
