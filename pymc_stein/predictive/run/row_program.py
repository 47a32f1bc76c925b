"""Compute a stage's targets row by row, here or on an executor's workers, to the same values."""

import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from uuid import uuid4

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import generators_of
from pymc_stein.graphs.functions import Function, Options
from pymc_stein.graphs.rewriting import rebuilt
from pymc_stein.graphs.workers import Executor, Portable, on_workers
from pymc_stein.predictive.plan.programs import Pace, Paces, Program, Values

_LEAST_TASKS = 64  # enough to balance the workers' loads
_MOST_DRAWS_A_TASK = 8  # their results are held at once


@dataclass(frozen=True, kw_only=True)
class RowSettings:
    """What all stages of a call are run with."""

    replicates: int
    paces: Paces
    options: Options
    seeds: Mapping[Variable, int]
    """For each generator that PyTensor draws from."""


class RowProgram:
    """Has a copy of the graph from `reads` to `targets`, so that it can be sent to a worker.

    What PyTensor draws has a seed for each row, and so does not depend on where a row is run.
    """

    def __init__(
        self, reads: Sequence[Variable], targets: Sequence[Variable], settings: RowSettings
    ) -> None:
        leaves = {variable: variable.type() for variable in reads}
        self._paces = {leaf: settings.paces[variable] for variable, leaf in leaves.items()}
        self._outputs = rebuilt(targets, given=leaves)
        self._seeds = {
            generator: settings.seeds[generator] for generator in generators_of(self._outputs)
        }
        self.replicates = settings.replicates
        self._options = settings.options
        self._check_bounds = pm.modelcontext(None).check_bounds
        self._home = os.getpid()
        self._values: Values = {}

    @cached_property
    def compiled(self) -> Program:
        """Ask for it first, so that an error in compiling is not taken for one in the values."""
        compile_ = partial(Function, options=self._options)
        program = Program(self._outputs, self._paces, Paces(self._paces), compile_)
        with pm.Model(model=None, check_bounds=self._check_bounds):
            program.compile()
        return program

    def at(self, row: int, arguments: Sequence[Array]) -> list[Array]:
        """Return the targets at a row. A draw's replicates must follow each other."""
        values = dict(self._values)
        since = changed_at(row, self.replicates) if values else Pace.NEVER
        values.update(zip(self._paces, arguments, strict=True))
        for generator, seed in self._seeds.items():
            generator.set_value(np.random.default_rng([seed, row]), borrow=True)
        self.compiled.run(values, since)
        self._values = values
        return [values[output] for output in self._outputs]

    def __call__(self, rows: range, arguments: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """Return the targets at each of some draws' rows."""
        with _fresh_global_seed(is_needed=os.getpid() != self._home):
            return list(map(self.at, rows, arguments))


@contextmanager
def _fresh_global_seed(is_needed: bool) -> Iterator[None]:
    """Forked workers share the state of ``np.random``, which a user's simulator may draw from."""
    if not is_needed:
        yield
        return
    state = np.random.get_state(legacy=False)  # noqa: NPY002
    np.random.seed()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def changed_at(row: int, replicates: int) -> Pace:
    """Return the slowest pace at which values change on coming to a row."""
    if row == 0:
        return Pace.NEVER
    return Pace.EACH_TIME if row % replicates else Pace.EACH_DRAW


def spread_over(
    executor: Executor, program: RowProgram, arguments: Callable[[int], list[Array]], rows: int
) -> Generator[list[Array], None, None]:
    """Yield the targets at each row, in order, from the workers."""
    draws_a_task = np.clip(rows // program.replicates // _LEAST_TASKS, 1, _MOST_DRAWS_A_TASK)
    length = program.replicates * int(draws_a_task)
    tasks = [range(rows)[start : start + length] for start in range(0, rows, length)]
    portable = Portable(
        here=program, fingerprint=uuid4().bytes, pickled=partial(cloudpickle.dumps, program)
    )

    def of_task(task: int) -> tuple[range, list[list[Array]]]:
        return tasks[task], list(map(arguments, tasks[task]))

    with closing(on_workers(executor, portable, of_task, len(tasks))) as results:
        for result in results:
            yield from result
