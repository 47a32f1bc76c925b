"""The memory and the time that a sampler may take. Samplers say what they cost; this decides.

A sampler draws a group of rows in *chunks* of items, which are its scalars or its vectors. All
limits rest on shapes alone, so that a seed gives the same result on any machine.
"""

from dataclasses import dataclass

from pymc_stein.core.numerics.runtime import MOST_THREADS

MOST_ROWS = 4096
"""Balanced at once; more would not stay in the processor's cache."""
WAITING_BYTES = 2**24
"""How much more than their outcomes the operands that wait to be drawn may take."""
FACTOR_BYTES = 192 * 2**20
"""The same for the factors of covariances. It holds them whole for 100 draws of 500 points."""
SHARED_BYTES = 2**24
"""For values that several stages read. Beyond it, they are computed again."""

_WORK_BYTES = 24 * 2**20  # what a sampler works on at once, in all its threads
_CHUNK_BYTES = 6 * 2**20  # with smaller chunks, threads mostly wait for Python
THREADS = min(MOST_THREADS, _WORK_BYTES // _CHUNK_BYTES)

# A vector or a scan may take a second, and ten times PyMC's time on the same rows.
_FREE_SECONDS = 1
_MOST_SLOWDOWN = 10
_PYMC_START_SECONDS = 0.05  # for rewriting a graph, and loading its code from the cache


@dataclass(frozen=True, kw_only=True)
class Times:
    """Processor seconds for a kind of variable, at the slowest on the benchmarks' machine."""

    turn: float
    """For one pass through Python, whatever it draws."""
    scalar: float
    """For one scalar in one row."""
    pymc_scalar: float
    """The same in PyMC's call."""


@dataclass(frozen=True, kw_only=True)
class Cost:
    """What drawing one node takes."""

    items: int
    item_bytes: int
    """For one item in one row."""
    row_bytes: int = 0
    """For what all items of a row share."""
    chunk_seconds: float
    """The time of the turns that are taken in Python, however small a chunk is."""
    row_seconds: float
    pymc_row_seconds: float

    def parts(self, rows: int) -> list[slice]:
        """Split rows into the fewest equal parts in which one item fits into memory."""
        fitting = _WORK_BYTES // max(self.row_bytes + self.item_bytes, 1)
        count = -(-rows // min(max(fitting, 1), MOST_ROWS))
        return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]

    def chunks(self, rows: int) -> list[slice]:
        """Split the items of so many rows into those that are drawn at once."""
        length = max(_CHUNK_BYTES // max(rows * self.item_bytes, 1), 1)
        return [slice(i, min(i + length, self.items)) for i in range(0, self.items, length)]

    def allows_threads(self, rows: int) -> bool:
        """Whether each thread can hold a chunk."""
        return rows * (2 * self.row_bytes + self.item_bytes) <= _CHUNK_BYTES

    def seconds(self, rows: int) -> float:
        """Return about how long so many rows take."""
        parts = self.parts(rows)
        chunks = len(parts) * len(self.chunks(parts[0].stop))
        return chunks * self.chunk_seconds + rows * self.row_seconds

    def is_too_slow(self, rows: int) -> bool:
        """Whether balancing so many rows would take far longer than PyMC's call."""
        pymc_seconds = _PYMC_START_SECONDS + rows * self.pymc_row_seconds
        return self.seconds(rows) > _FREE_SECONDS + _MOST_SLOWDOWN * pymc_seconds
