"""The float64 argmin of the published objectives, found from 16-bit running sums.

The sums put each draw's objective in a narrow interval. Only when the least intervals overlap
are their draws evaluated in float64. Each resumes where it last stopped, so the worst case is
the cost of a search in float64.

Write k(x, y) = <f(x), f(y)>, r(x) = |f(x)| and F for the sum of f over the chosen draws.
A sum 2 <F, f(x)> is off for two reasons:

* Packing moves f(x) by at most blur(x), and so the sum by 2 |F| blur(x).
* float32 arithmetic adds a few ulps of r(x) r(y) for each chosen y. Rounding errors do not
  line up, so over coordinates and rows they add in quadrature; the result is then tripled.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial

import numpy as np

from pymc_stein.core.geometry.kernel import SteinKernel, stein_value
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.runtime import (
    BYTES_A_THREAD,
    MOST_THREADS,
    jit,
    jit_inline,
    jit_sums,
    share_out,
)
from pymc_stein.core.numerics.simd import WIDTH, load, lowest, padded_size, store
from pymc_stein.core.search.packing import STEP, Packed, block_sums, rescaled
from pymc_stein.core.types import Array

_ULP = 2.0**-24
_OVERFLOW = 1e15  # beyond this a square may leave float32's range, and no bound holds


class SteinObjective:
    """base + t * drift + 2 * sum_chosen k at step t, in units of the kernel's length scale.

    Set `drift` before the first step. After it, `base` may only be raised. The compiled functions
    take its arrays one by one, as numba is slow to read the types in a record at every call.
    """

    def __init__(
        self,
        kernel: SteinKernel,
        points: Array,
        scores: Array,
        size: int,
        threads: ThreadPoolExecutor,
    ) -> None:
        count, width = points.shape
        self._kernel = kernel
        self._dimension = kernel.dimension
        self._points = points
        self._scores = scores
        self._threads = threads
        self._frame = np.array([kernel.center, divided(1, kernel.unit), kernel.unit])
        self._packed = Packed(count, width)
        self._packed.fill(points, scores, self._frame)
        diagonal = self._packed.score_norms
        diagonal += 2 * kernel.beta * kernel.dimension
        self.base = np.full(padded_size(count), np.inf)
        """k(x, x) and whatever is added to it; infinite where x may not be chosen."""
        np.minimum(diagonal, 1e300, out=self.base[:count])
        self.drift = np.zeros(len(self.base))
        self.sums = np.zeros(len(self.base), np.float32)
        self.size = 0

        self._margins = _margins(self._packed.scales, diagonal, width, kernel.beta)
        self._floors = np.full(len(self._margins), -np.inf)
        """For each block, a lower bound on the objective."""
        self._slack = np.zeros(3)
        """The factors of blur(x) and r(x), and an upper bound on |F|^2."""
        self._chosen = np.empty((size, 2, width))
        """The rescaled point and score of each chosen draw."""
        self._exact = np.zeros((count, 2))
        """For each draw, a float64 sum and how many chosen draws it covers."""

    @cached_property
    def _updates(self) -> list[Callable[[int], None]]:
        """Split the pass between threads, once the regularisers are in place."""
        packed = self._packed
        # `base` only ever rises, so this smaller copy stays a lower bound.
        with np.errstate(over="ignore"):
            base = self.base.astype(np.float32)
            drift = self.drift.astype(np.float32)
        by_block: list[Array] = [
            packed.words,
            packed.scales,
            base.reshape(-1, WIDTH),
            drift.reshape(-1, WIDTH),
            self.sums.reshape(-1, WIDTH),
            self._margins[..., WIDTH:].copy(),
            self._floors,
        ]
        pieces = np.clip(packed.words.nbytes // BYTES_A_THREAD, 1, MOST_THREADS)
        splits = [np.array_split(array, pieces) for array in by_block]
        update = partial(_update, self._chosen, self._slack, self._dimension, self._kernel.beta)
        return [partial(update, *piece) for piece in zip(*splits, strict=True)]

    def winner(self) -> int:
        """Return the first draw of least objective."""
        return _winner(
            self._chosen,
            self._slack,
            self._dimension,
            self._kernel.beta,
            self._points,
            self._scores,
            self._frame,
            self.base,
            self.drift,
            self.sums,
            self._margins,
            self._floors,
            self._exact,
            self.size,
        )

    def rough_values(self, rows: Array) -> Array:
        """Return the objective at some draws, from the 16-bit sums."""
        return self.base[rows] + (self.size + 1) * self.drift[rows] + self.sums[rows]

    def add(self, index: int) -> None:
        """Choose a draw."""
        _choose(
            self._chosen,
            self._slack,
            self._dimension,
            self._kernel.beta,
            self._points,
            self._scores,
            self._frame,
            self.sums,
            self._margins,
            self.size,
            index,
        )
        share_out(self._threads, self._updates, self.size)
        self.size += 1


@jit
def _margins(scales: Array, diagonal: Array, width: int, beta: float) -> Array:
    """Return blur and r for each draw, in blocks, with each block's largest in a last lane."""
    margins = np.zeros((len(scales), 2, WIDTH + 1), np.float32)
    half_step = 0.52 * STEP * np.sqrt(width)
    slope = np.sqrt(2 * beta)
    bend = np.sqrt(4 * beta * (beta + 1) * (width + 2))
    for i in range(len(diagonal)):
        block = i // WIDTH
        lane = i % WIDTH
        radius = np.sqrt(diagonal[i])
        point_error = half_step * scales[block, 0, lane]
        blur = half_step * scales[block, 1, lane] + point_error * (slope * radius + bend)
        if not max(radius, point_error * STEP) < _OVERFLOW:
            blur = np.inf
        for kind, margin in enumerate((blur, radius)):
            margins[block, kind, lane] = margin
            margins[block, kind, WIDTH] = max(margins[block, kind, WIDTH], margin)
    return margins


@jit_inline
def _error(margins: Array, slack: Array, block: int, lane: int) -> float:
    return slack[0] * margins[block, 0, lane] + slack[1] * margins[block, 1, lane]


@jit
def _choose(
    chosen: Array,
    slack: Array,
    dimension: int,
    beta: float,
    points: Array,
    scores: Array,
    frame: Array,
    sums: Array,
    margins: Array,
    size: int,
    index: int,
) -> None:
    """Append a draw to `chosen` and widen the error bound.

    Parameters
    ----------
    chosen, slack, points, scores, frame, sums, margins
        The arrays of `SteinObjective`.
    dimension, beta
        The kernel's.
    size, index
        How many draws are chosen so far, and the row to append.
    """
    width = points.shape[1]
    distance = 0.0
    diagonal = 2 * beta * dimension
    for j in range(width):
        point, score = rescaled(points, scores, frame, index, j)
        chosen[size, 0, j] = point
        chosen[size, 1, j] = score
        distance = distance + point * point
        diagonal = diagonal + score * score
    distance = np.sqrt(distance)
    radius = np.sqrt(diagonal)
    slack[2] += sums[index] + _error(margins, slack, index // WIDTH, index % WIDTH) + diagonal
    slack[0] = 2 * np.sqrt(abs(slack[2]))
    ulps = 2 * radius * (8 + np.sqrt(width) + 2 * distance) + slack[0]
    slack[1] = np.hypot(slack[1], 3 * _ULP * ulps)
    if not max(radius, distance) < _OVERFLOW:
        slack[1] = np.inf


@jit
def _update(
    chosen: Array,
    slack: Array,
    dimension: int,
    beta: float,
    words: Array,
    scales: Array,
    base: Array,
    drift: Array,
    sums: Array,
    margins: Array,
    floors: Array,
    size: int,
) -> None:
    """Add the last chosen draw's row to the sums and renew the floors, in one pass.

    Parameters
    ----------
    chosen, slack
        The arrays of `SteinObjective`.
    dimension, beta
        The kernel's.
    words, scales, base, drift, sums, margins, floors
        Its other arrays, at this thread's blocks.
    size
        The place of the last chosen draw.
    """
    draw = chosen[size].astype(np.float32)
    for block in range(len(words)):
        squared, cross, inner = block_sums(words, scales, block, draw)
        total = load(sums, block) + 2 * stein_value(squared, cross, inner, dimension, beta)
        store(sums, block, total)
        known = (1 - 8 * _ULP) * (load(base, block) + (size + 2) * load(drift, block))
        floors[block] = lowest(known + total) - _error(margins, slack, block, 0)


@jit_sums
def _exact_sum(
    draws: tuple[Array, Array, Array],
    chosen: Array,
    dimension: int,
    beta: float,
    i: int,
    cell: Array,
) -> float:
    """Bring one draw's float64 sum up to date, and return it.

    Parameters
    ----------
    draws
        The points, the scores and their frame.
    chosen
        The draws that are chosen so far.
    dimension, beta
        The kernel's.
    i, cell
        The draw's row, and its sum with how many chosen draws that covers.
    """
    for row in range(int(cell[1]), len(chosen)):
        squared = cross = inner = 0.0
        for j in range(chosen.shape[2]):
            point, score = rescaled(draws[0], draws[1], draws[2], i, j)
            gap = point - chosen[row, 0, j]
            squared += gap * gap
            cross += gap * (score - chosen[row, 1, j])
            inner += score * chosen[row, 1, j]
        cell[0] += 2 * stein_value(squared, cross, inner, dimension, beta)
    cell[1] = len(chosen)
    return cell[0]


@jit
def _winner(
    chosen: Array,
    slack: Array,
    dimension: int,
    beta: float,
    points: Array,
    scores: Array,
    frame: Array,
    base: Array,
    drift: Array,
    sums: Array,
    margins: Array,
    floors: Array,
    exact: Array,
    size: int,
) -> int:
    """Return the first draw of least objective. NaN bounds fail every test, and so contend.

    Parameters
    ----------
    chosen, slack, points, scores, frame, base, drift, sums, margins, floors, exact
        The arrays of `SteinObjective`.
    dimension, beta
        The kernel's.
    size
        How many draws are chosen so far.
    """
    ceiling = np.inf
    contenders = []
    likeliest = int(np.argmin(floors))
    for turn in range(len(floors)):
        # Start with the likeliest block, whose ceiling rules out most of the others.
        block = likeliest if turn == 0 else 0 if turn == likeliest else turn
        if floors[block] > ceiling:
            continue
        for lane in range(min(WIDTH, len(points) - block * WIDTH)):
            i = block * WIDTH + lane
            value = base[i] + (size + 1) * drift[i] + sums[i]
            error = _error(margins, slack, block, lane)
            if not value - error > ceiling and base[i] < np.inf:
                contenders.append((i, value - error))
                ceiling = value + error if value + error < ceiling else ceiling
    rows = [i for i, floor in contenders if not floor > ceiling]
    if len(rows) == 1:
        return rows[0]

    winner = rows[0]
    best = np.inf
    draws = (points, scores, frame)
    for i in rows:
        total = _exact_sum(draws, chosen[:size], dimension, beta, i, exact[i])
        value = base[i] + (size + 1) * drift[i] + total
        if value < best or (value == best and i < winner):
            winner = i
            best = value
    return winner
