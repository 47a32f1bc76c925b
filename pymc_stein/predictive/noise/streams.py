"""Give each random variable its own random numbers, which depend on the seed and its name alone.

So a variable's noise stays the same when others are added or removed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache, partial
from hashlib import sha256
from math import prod
from typing import Any

import numpy as np

from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.levels import Candidates, Levels
from pymc_stein.predictive.noise.scalars import Scalars, Shape, places_of
from pymc_stein.predictive.noise.shared import SharedNoise

Seed = tuple[int, ...]
"""Four 32-bit words."""


def read_seed(random_seed: Any) -> Seed:
    """Take any seed that PyMC does. A generator is advanced, so that the next call differs."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    elif np.ndim(random_seed) == 0:
        with suppress(TypeError):
            random_seed = int(random_seed)
    return tuple(np.random.default_rng(random_seed).integers(2**32, size=4).tolist())


class Purpose(IntEnum):
    """What random numbers are drawn for. Each purpose has independent ones."""

    CANDIDATES = 0
    POOL = 1
    CANDIDATES_FOR_MEANS = 2
    POOL_FOR_MEANS = 3
    NEW_COORDINATE = 4
    PYTENSOR = 5


@dataclass(frozen=True, kw_only=True)
class Stream:
    """The random numbers of one node, for some rows."""

    seed: Seed
    rows: Array
    shared: SharedNoise | None = None
    """What earlier calls in the block drew with this seed."""
    name: str = ""
    part: tuple[int, ...] = ()
    """Tells a variable's nodes apart, and the steps of a scan."""

    def within(self, *part: int) -> "Stream":
        """Return the stream of a part of this node."""
        return replace(self, part=(*self.part, *part))

    def generator(self, purpose: Purpose, *place: int) -> np.random.Generator:
        """Return the same generator whenever it is asked for in the same way."""
        words = [*_words_of(self.seed, self.name), purpose, len(self.part), *self.part]
        return np.random.default_rng(np.array([*words, self.rows[0], *place], np.uint32))

    def first_value(self, key: Any, value: Array) -> Array:
        """Return what the seed's first scenario had in place of this value."""
        if self.shared is None:
            return value
        return self.shared.first_value(self.name, (self.part, key), value)


@lru_cache(maxsize=64)
def _words_of(seed: Seed, name: str) -> tuple[int, ...]:
    digest = sha256(repr((seed, name)).encode()).digest()
    return tuple(np.frombuffer(digest, "<u4", count=4).tolist())


class LevelSource:
    """Gives the levels of a node's scalars: an earlier scenario's, or else newly chosen ones."""

    def __init__(self, stream: Stream, shape: Shape) -> None:
        self._stream = stream
        self._shape = shape

    def has_levels(self, scalars: Scalars) -> bool:
        """Whether an earlier scenario drew these scalars, in all rows."""
        memory = self._memory(coordinate=0)
        return memory is not None and not np.isnan(memory[self._cells(scalars)]).any()

    def starts_scenarios(self, scalars: Scalars) -> bool:
        """Whether these scalars' levels will be new in all rows, and kept for later scenarios."""
        memory = self._memory(coordinate=0)
        return memory is not None and bool(np.isnan(memory[self._cells(scalars)]).all())

    def revise(self, scalars: Scalars, first: Array) -> None:
        """Leave other first coordinates to later scenarios. They must give the same outcomes."""
        if (memory := self._memory(coordinate=0)) is not None:
            memory[self._cells(scalars)] = first[0]

    def levels(
        self, scalars: Scalars, choose: Callable[[Levels], Array], rng: np.random.Generator
    ) -> Levels:
        """Return one level for each (scalar, row). `choose` picks among the candidates."""
        places = places_of(scalars)
        size = len(places), len(self._stream.rows)
        fresh: Callable[[int], Array]
        if self.has_levels(scalars):
            fresh = partial(self._new_coordinate, size, places[0])
        else:
            candidates = Candidates(size, rng)
            fresh = partial(candidates.kept, choose(candidates.levels))
        coordinates: dict[int, Array] = {}

        def coordinate(number: int) -> Array:
            if number not in coordinates:
                coordinates[number] = self._remembered(scalars, number, fresh)[None]
            return coordinates[number]

        return Levels(coordinate)

    def _remembered(
        self, scalars: Scalars, coordinate: int, fresh: Callable[[int], Array]
    ) -> Array:
        if (memory := self._memory(coordinate)) is None:
            return fresh(coordinate)
        cells = self._cells(scalars)
        levels = memory[cells]
        if (is_new := np.isnan(levels)).any():
            levels = np.where(is_new, fresh(coordinate), levels)
            memory[cells] = levels
        return levels

    def _new_coordinate(self, size: tuple[int, int], place: int, coordinate: int) -> Array:
        """A later scenario's family may need more numbers than the first one's did."""
        return self._stream.generator(Purpose.NEW_COORDINATE, place, coordinate).random(size)

    def _memory(self, coordinate: int) -> Array | None:
        stream = self._stream
        if stream.shared is None:
            return None
        key = stream.part, self._shape, coordinate
        return stream.shared.levels(stream.name, key, prod(self._shape))

    def _cells(self, scalars: Scalars) -> tuple[Any, ...]:
        rows = self._stream.rows
        if rows[-1] - rows[0] < len(rows):  # they follow each other, which is read much faster
            return scalars, slice(rows[0], rows[-1] + 1)
        return np.ix_(places_of(scalars), rows)
