"""Random bits for numba loops: SplitMix64 (Steele, Lea and Flood, 2014), a stream an outcome."""

import numpy as np

from pymc_stein.core.numerics.runtime import jit_inline
from pymc_stein.core.types import Array


def seeds(rng: np.random.Generator, count: int) -> Array:
    """Return the states of `count` streams."""
    return rng.integers(2**64, size=count, dtype=np.uint64)


@jit_inline
def next_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next state, and 64 random bits."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@jit_inline
def fraction(bits: np.uint64) -> float:
    """Turn bits into a uniform number in [0, 1)."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@jit_inline
def shuffle(order: Array, count: int, state: np.uint64) -> np.uint64:
    """Write a random permutation of range(count) at the start of `order`; return the state."""
    for i in range(count):
        state, bits = next_bits(state)
        other = np.uint32(fraction(bits) * (i + 1))
        order[i] = order[other]
        order[other] = i
    return state
