"""Levels: the uniform numbers that a family's quantile function turns into outcomes.

For each scalar the rows take *seats*, evenly spaced round a circle. The circle is turned by a
uniform angle, and folded onto 0 to 1. That is a Latin hypercube, and the turn alone makes each
row's levels uniform and independent. So the seats may be chosen freely, and are used twice over:

- The chains of one draw sit equally far apart, so that replicates are stratified among themselves.
- Rows swap seats to make a scalar uncorrelated with running sums of the earlier ones, across the
  rows. Paths and totals are then balanced too.
"""

from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from math import gcd, prod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import GOLDEN_STEP
from pymc_stein.numerics.runtime import jit, jit_inline, jit_sums, require_bytes

Seed = tuple[int, ...]

# What the running sums keep of themselves at each step, along a variable's last axis and across it.
_ALONG = (0.0, 0.6, 0.9, 1.0)
_ACROSS = (0.4, 0.85, 1.0)
_KEEPS = np.array([*_ALONG, *_ACROSS, 1.0], np.float32)  # the last sum is the grand total
_ANGLES = 4096  # at which the normal scores for those sums are tabulated
_SCORES = ndtri(abs(2 * (np.arange(_ANGLES) + 0.5) / _ANGLES - 1)).astype(np.float32)
# As fractions of the circle. Multiples of these stay far from any simple fraction.
_LATTICE_STEPS = (GOLDEN_STEP, 2**0.5 - 1, 3**0.5 - 1, 7**0.5 - 2)
_BYTES_A_LEVEL = 12  # its seat, and the outcome that it will become
INNERMOST = 2.0**-52
"""How close a level may come to 0 or 1."""


def read_seed(random_seed: Any) -> Seed:
    """Take any seed that PyMC does. A generator is advanced, so that the next call differs."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    elif np.ndim(random_seed) == 0:
        with suppress(TypeError):
            random_seed = int(random_seed)
    return tuple(np.random.default_rng(random_seed).integers(2**32, size=4).tolist())


class Stream(NamedTuple):
    """Tells one source of noise from all others, in the same way in every scenario."""

    name: str
    """Of the model's variable."""
    part: tuple[int, ...] = ()
    """Which of that variable's random nodes it is."""

    def derive_keys(self, seed: Seed) -> Array:
        """Return two random words, which depend on nothing else."""
        digest = sha256(repr((seed, self.name, self.part)).encode()).digest()
        return np.frombuffer(digest, "<u8", count=2).astype(np.uint64)


@dataclass
class _Seating:
    """The seats of the first scalars of one stream."""

    seats: Array
    """Shaped (row, scalar)."""
    width: int
    """The length of the variable's last axis, or 0 if it has only one."""
    turn_key: np.uint64


class Noise:
    """The levels of one call. Rows are numbered chain after chain, and a replicate is a chain."""

    def __init__(self, seed: Seed, chains: int, draws: int) -> None:
        self.seed = seed
        self.chains = chains
        self.draws = draws
        self._seatings: dict[Stream, _Seating] = {}

    def __reduce__(self) -> tuple:
        return Noise, (self.seed, self.chains, self.draws)  # a worker finds the seats itself

    def draw_levels(
        self, stream: Stream, row: int, shape: tuple[int, ...], coordinate: int
    ) -> Array:
        """Return one row's levels, strictly between 0 and 1.

        A family that needs several numbers for a scalar asks for further *coordinates*. With the
        first they form a lattice, and each has its own turn.
        """
        count = prod(shape)
        seating = self._seat(stream, count, width=_find_last_length(shape))
        rows = self.chains * self.draws
        levels = np.empty(count)
        key = seating.turn_key ^ np.uint64(coordinate << 48)
        _fold(seating.seats[row], rows, _choose_lattice_step(rows, coordinate), key, levels)
        return levels.reshape(shape)

    def make_rng(self, stream: Stream, row: int) -> np.random.Generator:
        """Return a row's random numbers for what cannot be drawn from levels."""
        return np.random.default_rng([*stream.derive_keys(self.seed).tolist(), row])

    def _seat(self, stream: Stream, count: int, width: int) -> _Seating:
        """Later scalars never move earlier ones, so a seating serves for any shorter variable."""
        known = self._seatings.get(stream)
        if known is not None and known.width == width:
            if known.seats.shape[1] >= count:
                return known
            count = max(count, 2 * known.seats.shape[1])
        rows = self.chains * self.draws
        require_bytes(
            _BYTES_A_LEVEL * rows * count,
            f"{rows:,} rows of {stream.name!r}",
            "Predict with fewer replicates, or some of the outcomes at a time.",
        )
        seat_key, turn_key = stream.derive_keys(self.seed)
        seats = np.empty((rows, count), np.uint32)
        sums = np.zeros((len(_KEEPS) + width * len(_ACROSS), rows), np.float32)
        angles = 2 * np.pi * np.arange(rows) / rows
        circle = np.array([np.cos(angles), np.sin(angles)], np.float32)
        _seat_rows(seats, self.draws, width, circle, sums, seat_key, turn_key)
        self._seatings[stream] = _Seating(seats=seats, width=width, turn_key=turn_key)
        return self._seatings[stream]


def _find_last_length(shape: tuple[int, ...]) -> int:
    """A column is seated as a vector is. The first axis does not count, so that it may grow."""
    return next((length for length in shape[:0:-1] if length > 1), 0)


def _choose_lattice_step(rows: int, coordinate: int) -> int:
    """Return a factor that permutes the seats, and takes neighbours far apart."""
    if coordinate == 0:
        return 1
    step = round(rows * _LATTICE_STEPS[(coordinate - 1) % len(_LATTICE_STEPS)])
    while gcd(step, rows) > 1:
        step += 1
    return step


@jit_inline
def _random_bits(key: np.uint64, counter: int) -> np.uint64:
    """Return the output of SplitMix64 (Steele, Lea and Flood, 2014) at one place in its stream."""
    bits = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit_inline
def _random_below(bound: int, key: np.uint64, counter: int) -> np.uint64:
    return (_random_bits(key, counter) >> np.uint64(32)) * np.uint64(bound) >> np.uint64(32)


@jit_inline
def _turn(key: np.uint64, scalar: int) -> float:
    """Return a scalar's uniform angle, as a fraction of the circle."""
    return np.int64(_random_bits(key, scalar) >> np.uint64(11)) * 2.0**-53


@jit
def _fold(seats: Array, rows: int, step: int, key: np.uint64, levels: Array) -> None:
    spacing = step / rows
    for scalar in range(len(levels)):
        angle = seats[scalar] * spacing + _turn(key, scalar)
        level = abs(2 * (angle - np.floor(angle)) - 1)
        levels[scalar] = min(max(level, INNERMOST), 1 - INNERMOST)


@jit_sums
def _seat_rows(
    seats: Array,
    draws: int,
    width: int,
    circle: Array,
    sums: Array,
    seat_key: np.uint64,
    turn_key: np.uint64,
) -> None:
    """Fill `seats`, which are shaped (row, scalar), one scalar after another.

    `circle` has the cosine and the sine at each seat. `sums` is zeros, shaped (sum, row): the
    current ones, then those across for each of the `width` places along the last axis.
    """
    rows, count = seats.shape
    seat = np.empty(rows, np.uint32)
    scores = np.empty(rows, np.float32)
    weights = np.empty(len(_KEEPS), np.float32)
    work = np.empty((4, max(rows, len(_KEEPS))), np.float32)
    for scalar in range(count):
        line, place = divmod(scalar, width) if width else (0, scalar)
        if width:
            _move_along(sums, place, width)
        for i in range(len(_KEEPS)):
            terms = place if i < len(_ALONG) else line if i < len(_KEEPS) - 1 else scalar
            weights[i] = _precision(_KEEPS[i], terms)
        key = _random_bits(seat_key, scalar)
        _shuffle(seat, draws, key)
        _swap(
            seat, draws, circle, sums, weights[: len(_KEEPS) if line else len(_ALONG)], work, ~key
        )

        turn = _turn(turn_key, scalar) * _ANGLES
        for row in range(rows):
            seats[row, scalar] = seat[row]
            scores[row] = _SCORES[np.int64(seat[row] * (_ANGLES / rows) + turn) & (_ANGLES - 1)]
        for i in range(len(_KEEPS) if width else len(_ALONG)):
            for row in range(rows):
                sums[i, row] = _KEEPS[i] * sums[i, row] + scores[row]


@jit_inline
def _precision(keep: float, terms: int) -> float:
    """Return about the inverse of a running sum's variance, or 0 if it has no terms yet."""
    return max(1 / terms, 1 - keep * keep) if terms else 0.0


@jit_inline
def _move_along(sums: Array, place: int, width: int) -> None:
    """Put the last place's sums across away, and fetch this one's. A new line starts from zero."""
    for i in range(len(_ACROSS)):
        current = sums[len(_ALONG) + i]
        last = sums[len(_KEEPS) + (place - 1) % width * len(_ACROSS) + i]
        following = sums[len(_KEEPS) + place * len(_ACROSS) + i]
        for row in range(len(current)):
            last[row] = current[row]
        for row in range(len(current)):
            current[row] = following[row]
    if place == 0:
        sums[: len(_ALONG)] = 0


@jit_inline
def _shuffle(seat: Array, draws: int, key: np.uint64) -> None:
    """Give each draw a random offset, and each of its chains another arc of the circle."""
    for draw in range(draws):
        other = _random_below(draw + 1, key, draw)
        seat[draw] = seat[other]
        seat[other] = draw
    chains = len(seat) // draws
    for draw in range(draws if chains > 1 else 0):
        offset = seat[draw]
        for chain in range(1, chains):
            row = chain * draws + draw
            other = _random_below(chain + 1, key, row) * np.uint64(draws) + np.uint64(draw)
            seat[row] = seat[other]
            seat[other] = offset + chain * draws


@jit_inline
def _swap(
    seat: Array, draws: int, circle: Array, sums: Array, weights: Array, work: Array, key: np.uint64
) -> None:
    """Offer each row a swap, and take it if the seats are then less correlated with the sums.

    The turn is not known yet, so both the cosine and the sine must be uncorrelated.
    `weights` says how much each of the first few sums counts, and `work` is room for four rows.
    """
    rows = len(seat)
    cosines, sines, with_cosine, with_sine = work[0], work[1], work[2], work[3]
    for row in range(rows):
        cosines[row] = circle[0, seat[row]]
        sines[row] = circle[1, seat[row]]
    for i in range(len(weights)):
        cosine = sine = np.float32(0)
        for row in range(rows):
            cosine += cosines[row] * sums[i, row]
            sine += sines[row] * sums[i, row]
        with_cosine[i] = cosine
        with_sine[i] = sine

    # Among replicates, swaps stay within a draw, whose chains then stay equally far apart.
    stride = draws if rows > draws else 1
    half = rows // stride // 2
    for turn in range(half):
        partner = half + np.int64(_random_below(rows // stride - half, key, turn))
        for lane in range(stride):
            mover = np.uint64(turn * stride + lane)
            other = np.uint64(partner * stride + lane)
            cosine = circle[0, seat[other]] - circle[0, seat[mover]]
            sine = circle[1, seat[other]] - circle[1, seat[mover]]
            length = np.float32(0.5) * (cosine * cosine + sine * sine)
            change = np.float32(0)
            for i in range(len(weights)):
                gap = sums[i, mover] - sums[i, other]
                slope = cosine * with_cosine[i] + sine * with_sine[i] + length * gap
                change += weights[i] * gap * slope
            if change < 0:
                seat[mover], seat[other] = seat[other], seat[mover]
                for i in range(len(weights)):
                    gap = sums[i, mover] - sums[i, other]
                    with_cosine[i] += cosine * gap
                    with_sine[i] += sine * gap
