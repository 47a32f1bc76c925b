"""A radix sort of float32 rows. For a few thousand values it is several times NumPy's speed."""

import numpy as np

from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.types import Array

_BITS = 11  # so that the counts of one pass stay in the first cache
_PASSES = 3  # they cover 32 bits
_DIGITS = 1 << _BITS


def sorting_order(values: Array) -> Array:
    """Return a stable `np.argsort` of each row, as float32."""
    bits = np.ascontiguousarray(values, np.float32).view(np.int32)
    keys = bits >> 31  # flipping a negative number's bits, and a positive one's sign, orders them
    keys |= np.int32(-(2**31))
    keys ^= bits
    order = np.empty(values.shape, np.uint32)
    starts = np.empty((_PASSES, _DIGITS), np.uint32)
    spare = np.empty(values.shape[1], np.uint32)
    _sort(keys.view(np.uint32), starts, spare, order)
    return order


@jit
def _sort(keys: Array, starts: Array, spare: Array, order: Array) -> None:
    for row in range(len(keys)):
        row_keys = keys[row]
        source = spare
        target = order[row]
        for digit in range(_DIGITS):
            starts[0, digit] = starts[1, digit] = starts[2, digit] = 0
        for i in range(len(row_keys)):
            source[i] = i
            for place in range(_PASSES):
                starts[place, row_keys[i] >> _BITS * place & _DIGITS - 1] += 1
        for place in range(_PASSES):
            total = 0
            for digit in range(_DIGITS):
                count = starts[place, digit]
                starts[place, digit] = total
                total += count
            for i in range(len(row_keys)):
                index = source[i]
                digit = row_keys[index] >> _BITS * place & _DIGITS - 1
                target[starts[place, digit]] = index
                starts[place, digit] += 1
            source, target = target, source
