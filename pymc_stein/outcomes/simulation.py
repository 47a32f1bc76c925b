"""Run the stages over all rows. A row is one replicate of one draw."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_stein.core.numerics.runtime import untracked
from pymc_stein.core.types import Array, Track
from pymc_stein.outcomes.balancing import Table, fill_balanced
from pymc_stein.outcomes.functions import Function
from pymc_stein.outcomes.stages import Pace, Piece, Stage, plan

# Rows are balanced in groups, each of which adds an error of a fraction of one draw.
_MOST_ROWS = 4096  # more would not stay in the processor's cache
_SPARE_BYTES = 2**24  # a group's operands may take this much more than all the outcomes do


class Simulation:
    """Holds each variable's values, by row, for as long as a later stage needs them."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: list[Any],
        draws: Sequence[Sequence[Array]],
        replicates: int,
        rng: np.random.Generator,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._stages, self._paces = plan(inputs, outputs)
        self._outputs, self._rng, self._compile_kwargs = outputs, rng, compile_kwargs
        self._draws, self._replicates = len(draws), replicates
        self._spans = (len(draws) * replicates, replicates, 1)
        """For each pace, how many neighbouring rows share a value."""
        self._values: dict[Any, dict[int, Array]] = defaultdict(dict)
        for i, variable in enumerate(inputs):
            self._values[variable] = {draw: values[i] for draw, values in enumerate(draws)}

    def run(self, pool: Executor, track: Track) -> list[Array]:
        """Return each output, shaped (replicate, draw, ...)."""
        last_use = {
            variable: i
            for i, stage in enumerate(self._stages)
            for variable in (*(x for piece in stage.pieces for x in piece.reads), *stage.targets)
        }
        for i, stage in enumerate(self._stages):
            self._run_stage(stage, {x for x, last in last_use.items() if last == i}, pool, track)
        rows = np.arange(self._spans[Pace.NEVER]).reshape(self._draws, self._replicates).T
        stacks = (
            np.stack([self._at(x, row) for row in rows.ravel().tolist()]) for x in self._outputs
        )
        return [stack.reshape(*rows.shape, *stack.shape[1:]) for stack in stacks]

    def _run_stage(self, stage: Stage, spent: set[Any], pool: Executor, track: Track) -> None:
        """`spent` are the variables that no later stage reads."""
        functions = [(piece, self._function(piece)) for piece in stage.pieces]
        group: list[int] = []
        held, layout = 0, None
        for row in track(range(self._spans[Pace.NEVER]), "Simulating"):
            for piece, function in functions:
                if row % self._spans[piece.pace] == 0:
                    results = function(*(self._at(x, row) for x in piece.reads))
                    for variable, value in zip(piece.writes, results, strict=True):
                        self._values[variable][row // self._spans[piece.pace]] = value
            self._forget(spent.difference(stage.targets), [row])
            if stage.variable is None:
                continue
            shape, *operands = values = [self._at(x, row) for x in stage.targets]
            room = _SPARE_BYTES + 8 * self._spans[Pace.NEVER] * prod(shape.tolist())
            own_layout = shape.tolist(), [x.shape for x in operands]
            if group and (own_layout != layout or held > room or len(group) == _MOST_ROWS):
                self._balance(stage, group, spent, pool, untracked)
                group, held = [], 0
            group.append(row)
            layout = own_layout
            is_new = [row % self._spans[self._paces[x]] == 0 for x in stage.targets]
            held += sum(x.nbytes for x, new in zip(values, is_new, strict=True) if new)
        if group:
            self._balance(stage, group, spent, pool, track)

    def _balance(
        self, stage: Stage, rows: list[int], spent: set[Any], pool: Executor, track: Track
    ) -> None:
        assert stage.variable is not None
        family = stage.variable.owner.op.family
        shape, *operands = stage.targets
        core_ndims = [0, 0, *(operand.core_ndims for operand in family.operands)]
        size = self._at(shape, rows[0]).tolist()
        tables = []
        for variable, core in zip(operands, core_ndims, strict=True):
            span = self._spans[self._paces[variable]]
            distinct, own = np.unique(np.array(rows) // span, return_inverse=True)
            tables.append(Table(np.stack([self._values[variable][i] for i in distinct]), own, core))
        self._forget(spent, rows)
        result = np.empty((len(rows), *size), stage.variable.dtype)
        fill_balanced(result, family, tables, self._rng, pool, track)
        self._values[stage.variable] |= {row: result[i, ...] for i, row in enumerate(rows)}

    def _function(self, piece: Piece) -> Any:
        if all(isinstance(x, Constant) for x in piece.writes):
            return lambda: [np.asarray(x.data) for x in piece.writes]
        options = self._compile_kwargs if piece.pace else {}
        return Function(*piece.graph(), options | {"random_seed": self._rng.integers(2**63)})

    def _at(self, variable: Any, row: int) -> Array:
        return self._values[variable][row // self._spans[self._paces[variable]]]

    def _forget(self, variables: set[Any], rows: list[int]) -> None:
        """Drop the values whose last row is among `rows`."""
        for variable in variables:
            span = self._spans[self._paces[variable]]
            for row in rows:
                if (row + 1) % span == 0:
                    self._values[variable].pop(row // span, None)
