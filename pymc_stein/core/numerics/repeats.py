"""Find repeated rows with an open-addressing hash table; np.unique would copy and sort."""

import numpy as np

from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.types import Array


def first_occurrences(points: Array) -> Array:
    """Return, for each row, the first row with the same values."""
    count, width = points.shape
    bits = count.bit_length() + 1
    factors = np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64) | np.uint64(1)
    slots = np.empty(count, np.int64)
    for rows in chunks(count, width):
        words = np.add(points[rows], 0.0, dtype=float).view(np.uint64)  # turns -0.0 into 0.0
        words ^= words >> np.uint64(32)
        slots[rows] = words @ factors >> np.uint64(64 - bits)
    table = np.full(1 << bits, -1, np.int32)
    _look_up(np.ascontiguousarray(points, float), slots, table)
    return slots


@jit
def _look_up(points: Array, slots: Array, table: Array) -> None:
    """Replace each row's slot by the first equal row, entering the new rows in `table`."""
    for i in range(len(points)):
        slot = slots[i]
        j = 0
        while table[slot] >= 0 and j < points.shape[1]:
            earlier = points[table[slot], j]
            value = points[i, j]
            if earlier == value or (np.isnan(earlier) and np.isnan(value)):
                j += 1
            else:
                slot = (slot + 1) & (len(table) - 1)
                j = 0
        if table[slot] < 0:
            table[slot] = i
        slots[i] = table[slot]
