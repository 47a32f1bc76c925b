"""The draws and what is known at them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.runtime import jit, jit_sums
from pymc_stein.core.types import Array

_ROW_FIELDS = ("points", "chain", "scores", "logp", "hessian_diag")


@dataclass(frozen=True)
class Sample:
    """Draws in unconstrained space, chain after chain and in time order within a chain."""

    points: Array
    """Shape (n, d + p): the continuous coordinates, then `len(unordered)` discrete ones."""
    chain: Array
    """Shape (n,): the position of each draw's chain."""
    scores: Array | None = None
    """Shape (n, d); None if the density has no gradient."""
    logp: Array | None = None
    hessian_diag: Array | Callable[[Array], Array] | None = None
    """Shape (n, d), or a function of one point if it is costly."""
    unordered: Array = field(default_factory=lambda: np.zeros(0, bool))
    """Whether each discrete coordinate is a category rather than a count."""
    find_wall: Callable[["Sample"], str | None] | None = None
    """Says why Stein's identities fail, if they do; by default this is judged from the draws."""
    name_coordinate: Callable[[int], str] = "column {}".format
    name_chain: Callable[[int], object] = str

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        """The number of continuous coordinates."""
        return self.points.shape[1] - len(self.unordered)

    @property
    def continuous(self) -> Array:
        return self.points[:, : self.dimension]

    @cached_property
    def first(self) -> Array:
        """For each row, the first row that holds the same point."""
        # Without a continuous coordinate, equal draws are not a sampler's failure to move.
        return first_occurrences(self.points) if self.dimension else np.arange(len(self))

    @cached_property
    def distinct(self) -> Array:
        """The rows at which a point appears for the first time."""
        return np.flatnonzero(self.first == np.arange(len(self)))

    @cached_property
    def stuck_chains(self) -> list[slice]:
        """The rows of each chain that holds one point many times over."""
        return [
            rows
            for rows in chain_slices(self.chain)
            if self.dimension
            and rows.stop - rows.start > 1
            and not _varying(self.points[rows]).any()
        ]

    def constant_coordinates(self) -> Array:
        """Return the continuous coordinates that never move."""
        return np.flatnonzero(~_varying(self.points)[: self.dimension])

    def take(self, rows: Array) -> "Sample":
        """Keep the given rows, which are in time order."""
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self
        arrays = {name: getattr(self, name) for name in _ROW_FIELDS}
        taken: dict[str, Any] = {
            name: value[rows] for name, value in arrays.items() if isinstance(value, np.ndarray)
        }
        return replace(self, **taken)

    def laplacians(self, rows: Array | slice, scale: Array) -> Array:
        """Return the truncated Laplacian of log p, in coordinates divided by `scale`."""
        if self.hessian_diag is None:
            return np.zeros(len(self.chain[rows]))
        if isinstance(self.hessian_diag, np.ndarray):
            return _positive_sums(self.hessian_diag[rows], scale**2)
        diagonals = (self.hessian_diag(point)[None] for point in self.points[rows])
        return np.concatenate([_positive_sums(diagonal, scale**2) for diagonal in diagonals])


def finite_rows(arrays: dict[str, Array | None], remedy: str) -> Array:
    """Return the rows that are finite throughout; warn of the others, or refuse if most are."""
    tables = {name: x.reshape(len(x), -1) for name, x in arrays.items() if x is not None}
    # A sum is finite only if every term is, and costs far less than a mask.
    if all(np.isfinite(_total(table.ravel())) for table in tables.values()):
        return np.arange(len(next(iter(tables.values()))))
    faults = {name: ~np.isfinite(table).all(axis=1) for name, table in tables.items()}
    faulty = np.any(list(faults.values()), axis=0)
    if faulty.any():
        kinds = " or ".join(name for name, rows in faults.items() if rows.any())
        found = f"{faulty.sum()} of {len(faulty)} draws have a NaN or infinite {kinds}"
        if faulty.mean() > 0.5:
            raise ValueError(f"{found}. {remedy}")
        warn(f"{found} and are left out. {remedy}")
    return np.flatnonzero(~faulty)


def evenly_spaced(count: int, size: int, offset: float = 0.0) -> Array:
    """Return `size` of `count` rows, equally far apart, or all if there are no more."""
    size = min(size, count)
    return ((np.arange(size) + offset) * count // size).astype(np.intp)


def chain_slices(chain: Array) -> list[slice]:
    """Split the rows by chain."""
    edges = [0, *(np.flatnonzero(chain[1:] != chain[:-1]) + 1), len(chain)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]


@jit_sums
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@jit
def _varying(points: Array) -> Array:
    varying = np.zeros(points.shape[1], np.bool_)
    for i in range(1, len(points)):
        varying |= points[i] != points[0]
        if varying.all():
            break
    return varying


@jit_sums
def _positive_sums(values: Array, factors: Array) -> Array:
    sums = np.empty(len(values))
    for i in range(len(values)):
        total = 0.0
        for j in range(len(factors)):
            total += factors[j] * values[i, j] if 0 < values[i, j] < np.inf else 0.0
        sums[i] = total
    return sums


@jit
def first_occurrences(points: Array) -> Array:
    """Find repeated rows with an open-addressing hash table; np.unique would copy and sort."""
    count, width = points.shape
    bits = int(np.log2(count)) + 2
    slots = np.empty(count, np.intp)
    for i in range(count):
        digest = np.uint64(0)
        for j in range(width):
            word = np.float64(points[i, j] + 0.0).view(np.uint64)  # + 0.0 turns -0.0 into 0.0
            digest = (digest ^ word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        slots[i] = digest >> np.uint64(64 - bits)
    table = np.full(1 << bits, -1, np.int32)
    for i in range(count):
        slot = slots[i]
        while table[slot] >= 0 and not _same_row(points, table[slot], i):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot] = i
        slots[i] = table[slot]
    return slots


@jit
def _same_row(points: Array, a: int, b: int) -> bool:
    for j in range(points.shape[1]):
        left, right = points[a, j], points[b, j]
        if left != right and not (np.isnan(left) and np.isnan(right)):
            return False
    return True
