"""Choose one of each row's candidates, so that the chosen are evenly spread over all of them.

Sort a scalar's candidates, and pair each with its neighbour. Pair each also with its neighbour
within its own row. The two pairings form cycles of even length. Along each, keep every other
candidate, starting by a fair coin: one of every pair remains. Repeat until each row has one.

Every candidate survives with the same probability whatever the values are, and scalars have coins
of their own. So each row is still an exact draw, jointly over its scalars.

A candidate's *word* is an integer that holds the leading bits of its key, then its number in its
row, then the row's *seat*. Seats are a shuffle of the rows, and so decide between equal keys. A
fixed order would oppose the same rows in every scalar.
"""

import numpy as np

from pymc_stein.core.numerics.runtime import jit, jit_inline
from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.bits import next_bits, seeds, shuffle

DEPTH = 3
"""Halvings. Each row has ``2 ** DEPTH`` candidates; half as many leave twice the error."""
SCRATCH_ARRAYS = 5
"""Of one number a candidate, which `keep_one_a_row` works in."""
_SHORT_KEY_BITS = 22  # at least 11 bits of a mantissa; words of 32 bits sort twice as fast
_LONG_KEY_BITS = 32
# Unsigned indices need no check for a sign.
_ONE = np.uint32(1)
_UNDECIDED = np.uint32(2**32 - 1)


def choose(keys: Array, rng: np.random.Generator) -> Array:
    """Return the candidate that each (scalar, row) keeps, given every candidate's key."""
    count, scalars, rows = keys.shape
    seat_bits = (rows - 1).bit_length()
    is_short = _SHORT_KEY_BITS + DEPTH + seat_bits <= 32
    key_bits = _SHORT_KEY_BITS if is_short else _LONG_KEY_BITS
    states = seeds(rng, scalars)
    seats = np.empty((scalars, rows), np.uint32)
    words = np.empty((scalars, count * rows), np.uint32 if is_short else np.int64)
    bits = np.ascontiguousarray(keys, float).view(np.int64)
    _pack_all(bits, key_bits, seat_bits, states, seats, words)
    words.sort()
    origins = words.astype(np.uint32, copy=False)  # their last bits say which candidate each is
    choices = np.empty((scalars, rows), np.int64)
    scratch = np.empty((SCRATCH_ARRAYS, count * rows), np.uint32)
    _halve_all(origins, seat_bits, states, seats, scratch, choices)
    return choices


def chosen(candidates: Array, choices: Array) -> Array:
    """Return the values that `choose` picked."""
    return candidates.take(choices * choices.size + np.arange(choices.size).reshape(choices.shape))


@jit
def _pack_all(
    keys: Array, key_bits: int, seat_bits: int, states: Array, seats: Array, words: Array
) -> None:
    """Shuffle each scalar's seats, and write its words.

    Parameters
    ----------
    keys
        The bits of the floats, shaped (candidate, scalar, row).
    key_bits, seat_bits
        How many bits of a word hold the key, and the seat.
    states
        Each scalar's random state, which is advanced.
    seats, words
        Written, with a row for each scalar.
    """
    for scalar in range(len(words)):
        states[scalar] = shuffle(seats[scalar], seats.shape[1], states[scalar])
        pack(keys, scalar, key_bits, seat_bits, seats[scalar], words[scalar])


@jit
def _halve_all(
    origins: Array, seat_bits: int, states: Array, seats: Array, scratch: Array, choices: Array
) -> None:
    """Keep one candidate a row, for each scalar.

    Parameters
    ----------
    origins, seat_bits
        The ends of each scalar's sorted words, and how many of their bits hold the seat.
    states, seats
        As `_pack_all` left them.
    scratch, choices
        Room to work in, and the (scalar, row) array to write.
    """
    for scalar in range(len(origins)):
        kept = keep_one_a_row(origins[scalar], seat_bits, states[scalar], scratch)
        for row in range(seats.shape[1]):
            choices[scalar, row] = kept[seats[scalar, row]]


@jit_inline
def _in_order(bits: np.int64) -> np.int64:
    """Turn a float's bits into a number that is ordered as the floats are, with a bit to spare."""
    return (bits ^ ((bits >> 63) & (2**63 - 1))) >> 1


@jit_inline
def pack(
    keys: Array, scalar: int, key_bits: int, seat_bits: int, seats: Array, words: Array
) -> None:
    """Write a scalar's words, from the leading bits in which its keys differ.

    Parameters
    ----------
    keys, scalar
        The bits of the floats, shaped (candidate, scalar, row), and the scalar to pack.
    key_bits, seat_bits
        How many bits of a word hold the key, and the seat.
    seats, words
        Each row's seat, and the array to write.
    """
    count, _, rows = keys.shape
    low = np.int64(2**62)
    high = np.int64(-(2**62))
    for number in range(count):
        for row in range(rows):
            key = _in_order(keys[number, scalar, row])
            low = min(low, key)
            high = max(high, key)
    shift = 0
    while (high - low) >> shift >> key_bits:
        shift += 1
    for number in range(count):
        of_number = words[number * rows :]
        for row in range(rows):
            key = (_in_order(keys[number, scalar, row]) - low) >> shift
            of_number[row] = (key << DEPTH | number) << seat_bits | np.int64(seats[row])


@jit_inline
def keep_one_a_row(origins: Array, seat_bits: int, state: np.uint64, scratch: Array) -> Array:
    """Halve the ends of sorted words, in place. Return the number that each seat keeps."""
    labels = scratch[0]
    kept = scratch[1]
    rows = len(origins) >> DEPTH
    label(origins, len(origins), rows, seat_bits, kept, labels)
    for level in range(DEPTH):
        count = len(origins) >> level
        state = keep_half(labels, count, scratch[2], scratch[3], kept, state)
        for pair in range(count // 2):
            labels[pair] = labels[kept[pair]] >> _ONE
            origins[pair] = origins[kept[pair]]
    for position in range(rows):
        kept[labels[position]] = (origins[position] >> seat_bits) & ((1 << DEPTH) - 1)
    return kept


@jit_inline
def label(
    origins: Array, count: int, rows: int, seat_bits: int, next_labels: Array, labels: Array
) -> None:
    """Write each word's label: a seat and a rank within it, so that its mate is ``label ^ 1``.

    Parameters
    ----------
    origins, count
        The ends of the sorted words, and how many are left.
    rows, seat_bits
        The number of seats, and how many bits hold one.
    next_labels, labels
        Room for a counter a seat, and the array to write.
    """
    for seat in range(rows):
        next_labels[seat] = seat * (count // rows)
    for position in range(count):
        its_seat = np.uint32(origins[position] & ((1 << seat_bits) - 1))
        labels[position] = next_labels[its_seat]
        next_labels[its_seat] += _ONE


@jit_inline
def keep_half(
    labels: Array, count: int, mates: Array, onward: Array, kept: Array, state: np.uint64
) -> np.uint64:
    """Keep one of each pair of neighbours, and return the next random state.

    Parameters
    ----------
    labels, count
        Those of the sorted words, and how many are left.
    mates, onward
        Room to work in.
    kept
        Written: the position that each pair keeps.
    state
        For the coins.
    """
    for position in range(count):
        mates[labels[position] ^ _ONE] = position
    # Keeping one drops its neighbour, and so keeps that one's mate.
    for position in range(count):
        onward[position] = mates[labels[np.uint32(position) ^ _ONE]]
    for pair in range(count // 2):
        kept[pair] = _UNDECIDED
    for pair in range(count // 2):
        if kept[pair] == _UNDECIDED:
            state, bits = next_bits(state)
            start = np.uint32(2 * pair + np.int64(bits >> np.uint64(63)))
            current = start
            while True:
                kept[current >> _ONE] = current
                current = onward[current]
                if current == start:
                    break
    return state
