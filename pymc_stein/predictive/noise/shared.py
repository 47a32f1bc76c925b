"""What a `balanced_noise` block remembers, so that its calls with one seed share their noise.

A row's levels are independent and uniform, whatever they were sorted by. So a later scenario may
turn the same levels into its own outcomes, and each of its rows is still an exact draw.
"""

import threading
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np

from pymc_stein.core.types import Array

MOST_BYTES = 2**29
"""For one block. It holds 100 rows of 670,000 outcomes."""
_ENTRY_BYTES = 512  # an array's header and its key; a scan has an entry for each step


@dataclass(eq=False)
class SharedNoise:
    """The noise of one seed, for one number of rows."""

    memory: "NoiseMemory"
    rows: int
    entries: dict[Hashable, Array] = field(default_factory=dict)
    bytes: int = 0
    balanced: set[str] = field(default_factory=set)
    """The variables that earlier calls balanced."""
    forgotten: set[str] = field(default_factory=set)
    """Those of them whose levels did not fit, or made way for another seed's."""
    fallbacks: dict[str, str] = field(default_factory=dict)
    """The variables that earlier calls failed to balance, and why. They stay unbalanced."""

    def levels(self, name: str, key: Hashable, scalars: int) -> Array | None:
        """Return a variable's (scalar, row) levels, NaN until drawn; None if there is no room."""
        with self.memory.lock:
            if (name, key) not in self.entries:
                size = 8 * scalars * self.rows + _ENTRY_BYTES
                if not self.memory.reserve(size, self):
                    self.forgotten.add(name)
                    return None
                self.entries[name, key] = np.full((scalars, self.rows), np.nan)
            return self.entries[name, key]

    def first_value(self, name: str, key: Hashable, value: Array) -> Array:
        """Return the small value that was first given for a variable and key."""
        return self.entries.setdefault((name, key), value)

    def forget(self) -> None:
        """Free the levels."""
        self.entries = {}
        self.bytes = 0
        self.forgotten |= self.balanced


class NoiseMemory:
    """Holds the noise of each seed. When it is full, the seed that was used longest ago goes."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._seeds: dict[Hashable, SharedNoise] = {}
        self._holding: dict[SharedNoise, None] = {}  # the least recently used first
        self._bytes = 0

    def of_seed(self, seed: Iterable[int], draws: int, replicates: int) -> SharedNoise:
        """Return the noise that calls with this seed and these rows share."""
        key = (*seed, draws, replicates)
        if key not in self._seeds:
            self._seeds[key] = SharedNoise(memory=self, rows=draws * replicates)
        noise = self._seeds[key]
        self._holding.pop(noise, None)
        self._holding[noise] = None
        return noise

    def reserve(self, size: int, noise: SharedNoise) -> bool:
        """Make room for more of the latest seed's noise. Return whether there is any."""
        if noise.bytes + size > MOST_BYTES:
            return False
        while self._bytes + size > MOST_BYTES:
            oldest = next(held for held in self._holding if held is not noise)
            del self._holding[oldest]
            self._bytes -= oldest.bytes
            oldest.forget()
        noise.bytes += size
        self._bytes += size
        return True
