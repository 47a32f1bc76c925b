"""Collect one balanced node's operands row by row, and draw them in groups.

Each group adds an error of a fraction of one draw, so the fewer there are the better.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.graphs.functions import Function
from pymc_stein.predictive.failures import (
    TOO_SLOW,
    EvaluationError,
    ParameterError,
    log_less_balance,
)
from pymc_stein.predictive.nodes import operands_of, shape_of
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.noise.streams import Stream
from pymc_stein.predictive.plan.programs import Pace, Paces, Values
from pymc_stein.predictive.plan.stages import Stage
from pymc_stein.predictive.run.columns import Column
from pymc_stein.predictive.run.key_program import KeyProgram
from pymc_stein.predictive.samplers.base import Group, Resources
from pymc_stein.predictive.samplers.budget import Cost
from pymc_stein.predictive.samplers.tables import TableBuilder

_FEW_ROWS = 25  # in smaller groups, their error is most of what is left


class _RowLayout(NamedTuple):
    """The shapes in which the rows of a group agree."""

    outcomes: tuple[Shape, ...]
    operands: tuple[Shape, ...]
    keys: tuple[tuple[Shape, ...], ...]


@dataclass(kw_only=True)
class _Waiting:
    """Rows that are not drawn yet."""

    operands: list[TableBuilder]
    keys: list[list[TableBuilder]]
    """For each outcome."""
    rows: list[int] = field(default_factory=list)


class Grouping:
    """Draws a node for all rows. If that fails, `failure` says why, and the rest is skipped.

    Parameters
    ----------
    node : Apply
        A balanced one.
    stage : Stage
        The one that it belongs to.
    paces : Paces
        Those of the graph.
    stream : Stream
        The call's, for all its rows.
    is_always_used : bool
        If not, invalid parameters may lie in a branch that is not taken, and so are no fault.
    """

    def __init__(
        self, node: Apply, stage: Stage, paces: Paces, stream: Stream, is_always_used: bool
    ) -> None:
        self.name = node.op.name
        self.sampler = node.op.sampler
        self.failure: str | None = None
        self.held_bytes = 0
        """Of the operands and keys that wait."""
        self.outcome_bytes = 0
        """Of the outcomes of all rows."""
        self.columns = {outcome: Column(len(stream.rows)) for outcome in node.outputs}
        self._node = node
        self._is_always_used = is_always_used
        self._stream = replace(stream, name=self.name, part=node.op.part)
        self._prepare = self.sampler.preparer(self._stream)
        compile_ = partial(Function, options={})
        self._keys = [
            KeyProgram(output, stage.lookaheads[output], paces, compile_) for output in node.outputs
        ]
        self._waiting: dict[_RowLayout, _Waiting] = {}
        self._costs: dict[_RowLayout, Cost] = {}
        self._groups = 0

    def add(self, row: int, values: Values, since: Pace) -> None:
        """Note a row's operands and keys."""
        with self._noting_failure():
            operands = self._prepare([values[operand] for operand in operands_of(self._node)])
            keys = [program.run(values, since) for program in self._keys]
            shapes = [tuple(values[shape_of(output)].tolist()) for output in self._node.outputs]
            layout = _RowLayout(
                outcomes=tuple(shapes), operands=_shapes(operands), keys=tuple(map(_shapes, keys))
            )
            if layout not in self._costs:
                self._note_cost(layout, self.sampler.cost(operands, layout.outcomes))
            if layout not in self._waiting:
                self._waiting[layout] = _Waiting(
                    operands=_builders(operands), keys=list(map(_builders, keys))
                )
            waiting = self._waiting[layout]
            waiting.rows.append(row)
            self.held_bytes += sum(map(TableBuilder.add, waiting.operands, operands))
            for builders, of_outcome in zip(waiting.keys, keys, strict=True):
                self.held_bytes += sum(map(TableBuilder.add, builders, of_outcome))

    def draw(self, resources: Resources) -> None:
        """Draw the rows that wait."""
        with self._noting_failure():
            most_parts = 0
            while self._waiting:
                layout, waiting = self._waiting.popitem()
                parts = list(self._group(layout, waiting).parts())
                most_parts = max(most_parts, len(parts))
                for part in parts:
                    outcomes = self.sampler.draw(part, resources)
                    for column, values in zip(self.columns.values(), outcomes, strict=True):
                        column.put(part.stream.rows, values)
            self._groups += most_parts
            self.held_bytes = 0

    def log_if_groups_were_small(self) -> None:
        """Say so if memory cost much of the gain."""
        size = len(self._stream.rows) // self._groups
        if self._groups > 1 and size < _FEW_ROWS:
            log_less_balance(self.name, f"the memory for it holds about {size} rows at a time")

    def _note_cost(self, layout: _RowLayout, cost: Cost) -> None:
        rows = len(self._stream.rows)
        self._costs[layout] = cost
        self.outcome_bytes = 8 * rows * sum(map(prod, layout.outcomes))
        if self.sampler.may_give_up and cost.is_too_slow(rows):
            self.failure = TOO_SLOW

    def _group(self, layout: _RowLayout, waiting: _Waiting) -> Group:
        keys = []
        for program, shape, builders in zip(self._keys, layout.outcomes, waiting.keys, strict=True):
            tables = [builder.build() for builder in builders]
            keys.append(program.keys(shape, len(waiting.rows), tables))
        return Group(
            operands=[builder.build() for builder in waiting.operands],
            keys=keys,
            stream=replace(self._stream, rows=np.array(waiting.rows)),
            cost=self._costs[layout],
        )

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        with Attempt(f"Balancing {self.name!r}", expected=ParameterError) as balancing:
            yield
        error = balancing.error
        if isinstance(error, ParameterError):
            if self._is_always_used:
                raise EvaluationError(error.error, [self.name], is_fault=True) from error
            self.failure = reason(error.error)
        elif error is not None:
            self.failure = reason(error)


def _shapes(values: list[Array]) -> tuple[Shape, ...]:
    return tuple(value.shape for value in values)


def _builders(values: list[Array]) -> list[TableBuilder]:
    return [TableBuilder() for _ in values]
