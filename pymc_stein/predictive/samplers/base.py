"""What every sampler is given, and what it must say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pymc_stein.core.types import Array, Track
from pymc_stein.graphs.workers import Executor
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.noise.streams import Stream
from pymc_stein.predictive.samplers import budget
from pymc_stein.predictive.samplers.budget import Cost
from pymc_stein.predictive.samplers.keys import Keys
from pymc_stein.predictive.samplers.tables import Table

Prepare = Callable[[list[Array]], list[Array]]


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Where one call's work is done, and shown."""

    threads: ThreadPoolExecutor
    track: Track
    executor: Executor | None = None
    """The user's, for the work that is done for each draw."""


@contextmanager
def open_resources(track: Track, executor: Executor | None = None) -> Iterator[Resources]:
    """Start the samplers' threads, which end with the ``with`` block."""
    threads = ThreadPoolExecutor(budget.THREADS)
    try:
        yield Resources(threads=threads, track=track, executor=executor)
    finally:
        threads.shutdown(cancel_futures=True)


@dataclass(frozen=True, kw_only=True)
class Group:
    """Rows of one node that are balanced together."""

    operands: list[Table]
    keys: list[Keys]
    """For each outcome. They hold its shape."""
    stream: Stream
    cost: Cost

    @property
    def rows(self) -> int:
        return len(self.stream.rows)

    def parts(self) -> Iterator["Group"]:
        """Split the rows until they fit into memory."""
        for part in self.cost.parts(self.rows):
            yield replace(
                self,
                operands=[table.of_rows(part) for table in self.operands],
                keys=[keys.of_rows(part) for keys in self.keys],
                stream=replace(self.stream, rows=self.stream.rows[part]),
            )


class Sampler(ABC):
    """Gives each row an exact draw, and spreads the rows evenly."""

    is_scalar = False
    """Whether its outcomes are independent of each other."""
    is_normal = False
    """Of the nodes that are ready, normal ones are drawn last. Others often set their scale."""
    may_give_up = False
    """Whether the variable is left to PyMC if balancing it would take too long."""
    waiting_bytes = budget.WAITING_BYTES
    support_ndim = 0
    """How many last axes of the outcome belong to one draw of the distribution."""
    core_ndims: Sequence[int] = ()
    """For each operand, how many of its last axes do not broadcast against the outcomes."""
    inner_stages: Sequence[Any] = ()
    """Those of a scan's step."""

    @abstractmethod
    def __str__(self) -> str:
        """Say how it draws, for the log."""

    def preparer(self, stream: Stream) -> Prepare:
        """Return what turns the graph's values into the operands that `draw` reads.

        It is called in the rows' order, with one row's values or with stacks of them. Each
        operand has as many axes as the value in its place.
        """
        return list

    @abstractmethod
    def cost(self, operands: Sequence[Array], shapes: Sequence[Shape]) -> Cost:
        """Return what drawing takes, given one row's operands and the outcomes' shapes."""

    @abstractmethod
    def draw(self, group: Group, resources: Resources) -> list[Array]:
        """Return each outcome, shaped (row, ...)."""
