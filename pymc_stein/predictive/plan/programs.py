"""Compute some of a graph's variables from others, each no more often than it changes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_stein.core.types import Array
from pymc_stein.graphs.branches import always_run
from pymc_stein.graphs.compiling import is_generator
from pymc_stein.graphs.rewriting import is_tensor, nodes_of
from pymc_stein.predictive.nodes import is_balanced

Values = dict[Variable, Array]
Compile = Callable[[Sequence[Variable], Sequence[Variable]], Callable[..., list[Array]]]


class Pace(IntEnum):
    """How often a variable changes."""

    NEVER = 0
    EACH_DRAW = 1
    EACH_TIME = 2
    """At each replicate of a draw, or at each step of a scan."""


def draws_noise(node: Apply) -> bool:
    """Whether PyTensor draws random numbers at a node."""
    return any(map(is_generator, node.inputs))


class Paces:
    """The pace of any variable, given those of a graph's inputs."""

    def __init__(self, inputs: Mapping[Variable, Pace]) -> None:
        self._paces = dict(inputs)

    def __getitem__(self, variable: Variable) -> Pace:
        if variable not in self._paces:
            for node in nodes_of([variable], self._paces):
                paces = [self._paces.get(read, Pace.NEVER) for read in node.inputs]
                if is_balanced(node) or draws_noise(node):
                    paces.append(Pace.EACH_TIME)
                self._paces |= dict.fromkeys(node.outputs, max(paces, default=Pace.NEVER))
        return self._paces.get(variable, Pace.NEVER)


@dataclass
class _Piece:
    """The nodes of a program that change at one pace. It is compiled when first run."""

    pace: Pace
    reads: list[Variable]
    writes: list[Variable]
    compile: Compile

    @cached_property
    def function(self) -> Callable[..., list[Array]]:
        return self.compile(self.reads, self.writes)


class Program:
    """Computes `targets` from the `known` variables. No node is in two of its pieces."""

    def __init__(
        self,
        targets: Iterable[Variable],
        known: Collection[Variable],
        paces: Paces,
        compile_: Compile,
    ) -> None:
        self.targets = list(dict.fromkeys(targets))
        self._constants = {
            target: np.asarray(target.data)
            for target in self.targets
            if isinstance(target, Constant)
        }
        wanted = [target for target in self.targets if target not in self._constants]
        # What only a lazy branch needs stays in the piece that has the branch.
        tensors = [
            output
            for node in always_run(wanted, known)
            for output in node.outputs
            if is_tensor(output)
        ]
        self._pieces: list[_Piece] = []
        for pace in reversed(Pace):
            writes = [target for target in wanted if target not in known and paces[target] == pace]
            if not writes:
                continue
            slower = [variable for variable in tensors if paces[variable] < pace]
            reads = read_from({*known, *slower}, writes)
            self._pieces.insert(0, _Piece(pace=pace, reads=reads, writes=writes, compile=compile_))
            wanted = list(dict.fromkeys([*wanted, *reads]))

    def compile(self) -> None:
        """Compile now, so that an error in that is not taken for one in the values."""
        for piece in self._pieces:
            _ = piece.function

    def run(self, values: Values, since: Pace) -> None:
        """Bring `values` up to date, when what changes at the pace `since`, or faster, has."""
        if since == Pace.NEVER:
            values.update(self._constants)
        for piece in self._pieces:
            if piece.pace >= since:
                results = piece.function(*[values[variable] for variable in piece.reads])
                values.update(zip(piece.writes, results, strict=True))


def read_from(known: Collection[Variable], targets: Sequence[Variable]) -> list[Variable]:
    """Return the `known` variables that `targets` are computed from."""
    inputs = (variable for node in nodes_of(targets, known) for variable in node.inputs)
    return [variable for variable in dict.fromkeys([*targets, *inputs]) if variable in known]
