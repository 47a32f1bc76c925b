"""Run a translated graph a row at a time, here or on an executor's workers, to the same values."""

import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_stein.graphs.compiling import find_generators
from pymc_stein.graphs.functions import Function, Options, compile_slow_parts, find_sources
from pymc_stein.graphs.rewriting import find_always_run, is_tensor, list_nodes
from pymc_stein.graphs.workers import Executor, Portable, run_on_workers
from pymc_stein.internals.of_pytensor import any_object
from pymc_stein.numerics import Array
from pymc_stein.predictive.levels import Noise, Stream
from pymc_stein.predictive.ops import Levels, Row
from pymc_stein.predictive.translate import Translator

_LEAST_TASKS = 64  # enough to balance the workers' loads
# Their results are held at once.
_MOST_DRAWS_A_TASK = 8
_MOST_ROWS_A_TASK = 1024


class Program:
    """A model's graph in two functions: of a draw, and then of each row that is made from that.

    The `inputs` are read from the trace, and `streams` has an entry for each generator.
    `fallbacks` names the variables to draw as PyMC would, and says why.
    """

    def __init__(
        self,
        inputs: list[Variable],
        outputs: list[Variable],
        streams: Mapping[Variable, Stream],
        options: Options,
        check_bounds: bool = True,
        fallbacks: Mapping[str, str] | None = None,
    ) -> None:
        translator = Translator(
            row=any_object(),
            options=options,
            check_bounds=check_bounds,
            fallbacks=dict(fallbacks or {}),
        )
        self._inputs = inputs
        self._row = translator.row
        self._outputs = translator.translate(outputs, streams)
        self._options = options
        self._check_bounds = check_bounds
        left = set(find_generators(self._outputs))
        self._generators = {
            stream: generator
            for stream, generator in translator.generators.items()
            if generator in left
        }
        self.unbalanced = {
            stream.name: translator.fallbacks.get(stream.name, "") for stream in self._generators
        }
        """The variables that PyTensor draws, and why, unless it is for their kind."""
        ops = (node.op for node in list_nodes(self._outputs))
        self.balanced = {op.stream.name for op in ops if isinstance(op, Levels)}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_functions"}

    @cached_property
    def _functions(self) -> tuple[Function, Function]:
        noisy = {self._row, *self._generators.values()}
        for node in list_nodes(self._outputs):
            if not noisy.isdisjoint(node.inputs):
                noisy.update(node.outputs)
        # What only a lazy branch needs stays with the branch.
        computed = (output for node in find_always_run(self._outputs) for output in node.outputs)
        steady = {output for output in computed if output not in noisy and is_tensor(output)}
        passed = find_sources({*self._inputs, *steady}, self._outputs)
        with pm.Model(model=None, check_bounds=self._check_bounds):
            return (
                compile_slow_parts(self._inputs, passed, self._options),
                compile_slow_parts([self._row, *passed], self._outputs, self._options),
            )

    def prepare(self, draw: Sequence[Array]) -> list[Array]:
        """Compute what all rows of a draw share."""
        return self._functions[0](*draw)

    def finish(self, row: Row, prepared: Sequence[Array]) -> list[Array]:
        """Compute the outputs of one row."""
        for stream, generator in self._generators.items():
            generator.set_value(row.make_rng(stream), borrow=True)
        return self._functions[1](row, *prepared)


class _OneRow(NamedTuple):
    noise: Noise
    number: int

    def draw_levels(self, stream: Stream, shape: tuple[int, ...], coordinate: int) -> Array:
        return self.noise.draw_levels(stream, self.number, shape, coordinate)

    def make_rng(self, stream: Stream) -> np.random.Generator:
        return self.noise.make_rng(stream, self.number)


class Simulation:
    """One call's run of a program. Its *turns* go through each draw's replicates, draw by draw."""

    def __init__(self, program: Program, noise: Noise, replicates: int) -> None:
        self._program = program
        self._noise = noise
        self._replicates = replicates
        self._draws = noise.chains * noise.draws // replicates
        self._home = os.getpid()
        self.current_draw = 0
        """The one that was last worked on in this process, and so that of any error."""

    def run_all(
        self, draws: Sequence[Sequence[Array]], executor: Executor | None
    ) -> Generator[list[Array], None, None]:
        """Yield the outputs at each turn."""
        turns = range(self._draws * self._replicates)
        if executor is None:
            yield from self.run(turns, draws)
            return
        length = self._replicates * int(np.clip(self._draws // _LEAST_TASKS, 1, _MOST_DRAWS_A_TASK))
        length = min(length, _MOST_ROWS_A_TASK)
        tasks = [turns[start : start + length] for start in turns[::length]]

        def arguments(task: int) -> tuple[range, Sequence[Sequence[Array]]]:
            some = tasks[task]
            return some, draws[some[0] // self._replicates : some[-1] // self._replicates + 1]

        portable = Portable(
            here=self, fingerprint=uuid4().bytes, serialize=partial(cloudpickle.dumps, self)
        )
        with closing(run_on_workers(executor, portable, arguments, len(tasks))) as results:
            for result in results:
                yield from result

    def run(self, turns: range, draws: Sequence[Sequence[Array]]) -> Iterator[list[Array]]:
        """Yield the outputs at some turns. `draws` starts with that of the first."""
        for turn in turns:
            self.current_draw, replicate = divmod(turn, self._replicates)
            if replicate == 0 or turn == turns[0]:
                first_draw = turns[0] // self._replicates
                prepared = self._program.prepare(draws[self.current_draw - first_draw])
            row = _OneRow(noise=self._noise, number=replicate * self._draws + self.current_draw)
            yield self._program.finish(row, prepared)

    def __call__(self, turns: range, draws: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """Do one task of an executor."""
        with nullcontext() if os.getpid() == self._home else _reseed_globally():
            return list(self.run(turns, draws))


@contextmanager
def _reseed_globally() -> Iterator[None]:
    """Forked workers share the state of ``np.random``, which a user's simulator may draw from."""
    state = np.random.get_state(legacy=False)  # noqa: NPY002
    np.random.seed()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
