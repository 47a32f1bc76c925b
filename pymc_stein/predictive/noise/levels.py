"""Levels: the uniform numbers that a family's quantile function turns into outcomes.

A row's k-th candidate level lies in the k-th of `STRATA` equal ranges. Each range is cut again into
as many cells as there are rows, and every row gets another cell, at random.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.bits import fraction, next_bits, seeds, shuffle
from pymc_stein.predictive.noise.halving import DEPTH, chosen

STRATA = 2**DEPTH
_LEAST_LEVEL = np.finfo(float).tiny
_GREATEST_LEVEL = np.nextafter(1, 0)
GOLDEN_STEP = (5**0.5 - 1) / 2
"""Any run of its multiples is evenly spread between whole numbers."""
# A lattice's step along each further coordinate, far from any simple fraction.
_LATTICE_STEPS = np.array([GOLDEN_STEP, *np.sqrt([2, 3, 7, 13])])
_TIE_BREAK = 1 / 8  # of the gap between two counts; more would blur the sums of counts


@dataclass(frozen=True)
class Levels:
    """Uniform numbers for each (candidate, scalar, row).

    Most families need one number an outcome. The others ask for further *coordinates*.
    """

    coordinate: Callable[[int], Array]
    is_rough: bool = False
    """Whether the outcomes will only be sorted by, and so need not be exact."""
    first_as_normal: Callable[[], Array] | None = None
    """A quicker way to `normal` of the first coordinate, if there is one."""

    def uniform(self, coordinate: int = 0) -> Array:
        """Return a coordinate, strictly between 0 and 1."""
        return np.clip(self.coordinate(coordinate), _LEAST_LEVEL, _GREATEST_LEVEL)

    def normal(self, coordinate: int = 0) -> Array:
        """Return a coordinate's standard normal quantiles."""
        if coordinate == 0 and self.first_as_normal is not None:
            return self.first_as_normal()
        return ndtri(self.uniform(coordinate))

    def untied(self, counts: Array, fractions: Array) -> Array:
        """Tell equal rough counts apart by the fraction of their probability below the level.

        The rows that a small change would move to the next count are then balanced too.
        """
        return counts + _TIE_BREAK * fractions if self.is_rough else counts

    def with_first(self, first: Array) -> "Levels":
        """Return these levels with another first coordinate."""
        return Levels(
            coordinate=lambda i: self.coordinate(i) if i else first, is_rough=self.is_rough
        )

    def after_first(self) -> "Levels":
        """Return the further coordinates alone."""
        return Levels(coordinate=lambda i: self.coordinate(i + 1), is_rough=self.is_rough)


class Candidates:
    """`STRATA` equally likely levels for each (scalar, row).

    Further coordinates complete the first to a lattice. Each has a random shift for each scalar,
    so that the coordinates of one candidate are independent.
    """

    def __init__(self, size: tuple[int, int], rng: np.random.Generator) -> None:
        scalars, rows = size
        self._rng = rng
        self._cell_count = STRATA * rows
        self._cells = np.empty((STRATA, scalars, rows), np.intp)
        self._lattices: dict[int, Array] = {}
        _fill_cells(seeds(rng, scalars), np.empty(2 * rows, np.uint32), self._cells)

    @property
    def levels(self) -> Levels:
        """All of them, at the middles of their cells."""
        return Levels(coordinate=self._middles, is_rough=True, first_as_normal=self._normal_middles)

    def kept(self, choices: Array, coordinate: int) -> Array:
        """Return a coordinate of the candidate that each (scalar, row) chose. It is uniform."""
        if coordinate:
            return chosen(self._lattice(coordinate), choices)
        within_cells = self._rng.random(choices.shape)
        return (chosen(self._cells, choices) + within_cells) / self._cell_count

    def _middles(self, coordinate: int) -> Array:
        if coordinate:
            return self._lattice(coordinate)
        return (self._cells + 0.5) / self._cell_count

    def _normal_middles(self) -> Array:
        quantiles = _normal_quantiles(self._cell_count)
        return quantiles.take(self._cells, mode="wrap")  # which checks no bounds

    def _lattice(self, coordinate: int) -> Array:
        if coordinate not in self._lattices:
            step = _LATTICE_STEPS[(coordinate - 1) % len(_LATTICE_STEPS)]
            shifts = self._rng.random((self._cells.shape[1], 1))
            turns = np.arange(STRATA)[:, None, None] * ((2 * coordinate + 1) / STRATA)
            points = self._cells[0] * step + shifts + turns
            self._lattices[coordinate] = points - np.floor(points)
        return self._lattices[coordinate]


@lru_cache(maxsize=4)
def _normal_quantiles(count: int) -> Array:
    return ndtri((np.arange(count) + 0.5) / count)


@jit
def _fill_cells(states: Array, order: Array, cells: Array) -> None:
    """Give each scalar one shuffle of the rows, and each stratum a rotation of that."""
    strata, scalars, rows = cells.shape
    for scalar in range(scalars):
        state = shuffle(order, rows, states[scalar])
        for row in range(rows):
            order[rows + row] = order[row]
        for stratum in range(strata):
            state, bits = next_bits(state)
            turn = np.uint32(fraction(bits) * rows)
            for row in range(rows):
                cells[stratum, scalar, row] = stratum * rows + order[np.uint64(turn + row)]
