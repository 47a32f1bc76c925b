"""Choose among candidates for scalars that add up to something, and by two keys at once.

The scalars are taken in turn. Each is sorted by the sum that it completes: what has been chosen
so far, plus its candidate. With two keys, the candidates are cut into strips by the first and
sorted by the second, in alternating directions, anew at each halving.
"""

from typing import NamedTuple

import numpy as np

from pymc_stein.core.numerics.runtime import jit, jit_inline
from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.bits import seeds, shuffle
from pymc_stein.predictive.noise.halving import (
    DEPTH,
    SCRATCH_ARRAYS,
    keep_half,
    keep_one_a_row,
    label,
    pack,
)

NO_SUM = -1
NO_KEY = -2

_DIGITS = 3  # bytes of a key that are sorted by: at least 12 bits of its mantissa
_STRIPS = 1.4  # times the root of the number of pairs; 1 would favour neither key
_TAPER = 0.75  # the outer strips hold a quarter as many as if all were alike
_ONE = np.uint32(1)


class SumKeys(NamedTuple):
    """A candidate's key is ``offset + scale * (sums[lane] + term)``. There are two a scalar."""

    terms: Array
    """Shaped (key, candidate, scalar, row)."""
    offsets: Array
    """Shaped (key, scalar, row), as `scales` are."""
    scales: Array
    lanes: Array
    """Shaped (key, scalar): which sum the term adds to, or `NO_SUM`, or `NO_KEY`."""


class _Work(NamedTuple):
    """The arrays that one scalar is chosen in. Compiled code would be slow to make them."""

    keys: Array
    """Shaped (key, candidate, 1, row)."""
    key_bits: Array
    """The same memory, as integers."""
    seats: Array
    words: Array
    """Two sets, between which a radix sort moves them."""
    tallies: Array
    orders: Array
    """For each key, the ends of the sorted words."""
    strips: Array
    """For the end of a word, the strip that it is in."""
    scratch: Array


def choose_in_turn(keys: SumKeys, sums: Array, rng: np.random.Generator) -> Array:
    """Return the candidate that each (scalar, row) keeps, and add its terms to `sums`."""
    _, count, scalars, rows = keys.terms.shape
    seat_bits = (rows - 1).bit_length()
    values = np.empty((2, count, 1, rows))
    work = _Work(
        keys=values,
        key_bits=values.view(np.int64),
        seats=np.empty(rows, np.uint32),
        words=np.empty((2, count * rows), np.int64),
        tallies=np.empty((_DIGITS, 256), np.uint32),
        orders=np.empty((2, count * rows), np.uint32),
        strips=np.empty(count << seat_bits, np.uint32),
        scratch=np.empty((SCRATCH_ARRAYS, count * rows), np.uint32),
    )
    choices = np.empty((scalars, rows), np.int64)
    _choose_in_turn(keys, sums, seat_bits, seeds(rng, scalars), work, choices)
    return choices


def choose_in_strips(first: Array, second: Array, rng: np.random.Generator) -> Array:
    """Return the candidate that each (scalar, row) keeps, by two keys and no sums."""
    _, scalars, rows = first.shape
    keys = SumKeys(
        terms=np.stack([first, second], dtype=float),
        offsets=np.zeros((2, scalars, rows)),
        scales=np.ones((2, scalars, rows)),
        lanes=np.full((2, scalars), NO_SUM),
    )
    return choose_in_turn(keys, np.zeros((0, rows)), rng)


@jit
def _choose_in_turn(
    keys: SumKeys, sums: Array, seat_bits: int, states: Array, work: _Work, choices: Array
) -> None:
    """Choose for one scalar after another, each given the sums so far.

    Parameters
    ----------
    keys, sums
        As for `choose_in_turn`.
    seat_bits, states
        How many bits hold a seat, and each scalar's random state.
    work, choices
        Room to work in, and the (scalar, row) array to write.
    """
    terms, offsets, scales, lanes = keys
    _, count, scalars, rows = terms.shape
    values = work.keys
    seats = work.seats
    for scalar in range(scalars):
        used = 1 if lanes[1, scalar] == NO_KEY else 2
        state = shuffle(seats, rows, states[scalar])
        for key in range(used):
            lane = lanes[key, scalar]
            for number in range(count):
                for row in range(rows):
                    total = terms[key, number, scalar, row] + (sums[lane, row] if lane >= 0 else 0)
                    scaled = scales[key, scalar, row] * total
                    values[key, number, 0, row] = offsets[key, scalar, row] + scaled
            pack(work.key_bits[key], 0, 8 * _DIGITS, seat_bits, seats, work.words[0])
            _sort(work, DEPTH + seat_bits, work.orders[key])
        if used == 1:
            kept = keep_one_a_row(work.orders[0], seat_bits, state, work.scratch)
        else:
            kept = _keep_one_in_strips(work, seat_bits, state)
        for row in range(rows):
            choices[scalar, row] = kept[seats[row]]
        for key in range(used):
            lane = lanes[key, scalar]
            if lane >= 0:
                for row in range(rows):
                    sums[lane, row] += terms[key, choices[scalar, row], scalar, row]


@jit_inline
def _sort(work: _Work, end_bits: int, ends: Array) -> None:
    """Sort the first set of words by radix, and write their last `end_bits`."""
    tallies = work.tallies
    words = work.words[1]
    spare = work.words[0]
    for digit in range(_DIGITS):
        for value in range(256):
            tallies[digit, value] = 0
    rows = len(work.seats)
    for number in range(1 << DEPTH):
        for row in range(rows):
            word = spare[np.uint32(number * rows + row)]
            words[np.uint32(number * rows + work.seats[row])] = word  # equal keys keep this order
            for digit in range(_DIGITS):
                tallies[digit, np.uint8(word >> (end_bits + 8 * digit))] += _ONE
    for digit in range(_DIGITS):
        shift = end_bits + 8 * digit
        start = 0
        for value in range(256):
            tally = tallies[digit, value]
            tallies[digit, value] = start
            start += tally
        for i in range(len(words)):
            byte = np.uint8(words[i] >> shift)
            spare[tallies[digit, byte]] = words[i]
            tallies[digit, byte] += _ONE
        words, spare = spare, words
    for i in range(len(words)):
        ends[i] = words[i] & ((1 << end_bits) - 1)


@jit_inline
def _pairs_before(strip: int, strips: int, pairs: int) -> int:
    """Strips narrow toward the ends, where candidates lie far apart and decide the spread."""
    even = strip / strips
    return int(pairs * (even + _TAPER * even * (1 - even) * (2 * even - 1)) + 0.5)


@jit
def _keep_one_in_strips(work: _Work, seat_bits: int, state: np.uint64) -> Array:
    """Return the number that each seat keeps, given the order of each of two keys."""
    orders = work.orders
    strip_of = work.strips
    labels = work.scratch[0]
    kept = work.scratch[1]
    snake = work.scratch[4]
    rows = len(work.seats)
    for level in range(DEPTH):
        pairs = rows << (DEPTH - level - 1)
        strips = min(pairs, int(_STRIPS * pairs**0.5 + 0.5))
        next_places = kept
        for strip in range(strips):
            start = 2 * _pairs_before(strip, strips, pairs)
            stop = 2 * _pairs_before(strip + 1, strips, pairs)
            next_places[strip] = stop - 1 if strip % 2 else start
            for position in range(start, stop):
                strip_of[orders[0, position]] = strip
        for position in range(2 * pairs):
            strip = strip_of[orders[1, position]]
            snake[next_places[strip]] = orders[1, position]
            next_places[strip] += -1 if strip % 2 else 1
        label(snake, 2 * pairs, rows, seat_bits, kept, labels)
        state = keep_half(labels, 2 * pairs, work.scratch[2], work.scratch[3], kept, state)
        for pair in range(pairs):
            strip_of[snake[kept[pair] ^ _ONE]] = strips  # in no strip: dropped
        for key in range(2):
            left = 0
            for position in range(2 * pairs):
                if strip_of[orders[key, position]] != strips:
                    orders[key, left] = orders[key, position]
                    left += 1
    for position in range(rows):
        kept[orders[0, position] & ((1 << seat_bits) - 1)] = orders[0, position] >> seat_bits
    return kept
