"""The float64 argmin of the published objectives, found from 16-bit running sums.

The sums put each draw's objective in a narrow interval. Only when the least intervals overlap
are their draws evaluated in float64. Each resumes where it last stopped, so the worst case is
the cost of the plain algorithm.

Write k(x, y) = <f(x), f(y)>, r(x) = |f(x)| and F for the sum of f over the chosen draws.
A sum 2 <F, f(x)> is off for two reasons:

* Packing moves f(x) by at most blur(x), and so the sum by 2 |F| blur(x).
* float32 arithmetic adds a few ulps of r(x) r(y) for each chosen y. Rounding errors do not
  line up, so over coordinates and rows they add in quadrature; the result is then tripled.
"""

import numpy as np

from pymc_stein.core.kernel import stein_value
from pymc_stein.core.lanes import WIDTH, load, lowest, store
from pymc_stein.core.runtime import jit, jit_inline, jit_sums
from pymc_stein.core.sample import Array
from pymc_stein.core.search import Objective
from pymc_stein.core.stein_term import STEP, SteinTerm, block_row, rescaled

_ULP = 2.0**-24
_OVERFLOW = 1e15  # beyond this a square may leave float32's range, and no bound holds


class ExactObjective(Objective):
    """An objective of one Stein term, for a greedy search without swaps."""

    def __init__(self, term: SteinTerm, unique: bool, size: int) -> None:
        super().__init__([(1.0, term)], unique)
        count, width = term.draws[0].shape
        self.term = term
        self.margins = _margins(term.scales, term.diagonal, width, term.beta)
        self.floors = np.full(len(self.margins), -np.inf)
        """For each block, a lower bound on the objective."""
        self.slack = np.zeros(3)
        """What multiplies blur(x) and r(x) in the error, and an upper bound on |F|^2."""
        self.chosen = np.empty((size, 2, width))
        self.exact = np.zeros((count, 2))
        """For each draw, a float64 sum and the number of chosen draws that it covers."""
        state = self.chosen, self.own, self.drift, self.sums, self.margins, self.slack, self.floors
        self._shared = (*term.draws, *state, term.dimension, term.beta)

    def _winner(self) -> int:
        return _winner(*self._shared, self.size, self.exact)

    def _add_row(self, index: int, sign: int) -> None:
        _add_row(*self._shared, self.size, self.term.words, self.term.scales, index)


@jit
def _margins(scales: Array, diagonal: Array, width: int, beta: float) -> Array:
    """Return blur and r for each draw, in blocks, with each block's largest in a last lane."""
    margins = np.zeros((len(scales), 2, WIDTH + 1), np.float32)
    half_step = 0.52 * STEP * np.sqrt(width)
    slope, bend = np.sqrt(2 * beta), np.sqrt(4 * beta * (beta + 1) * (width + 2))
    for i in range(len(diagonal)):
        block, lane = i // WIDTH, i % WIDTH
        radius, point_error = np.sqrt(diagonal[i]), half_step * scales[block, 0, lane]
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
def _add_row(
    points: Array,
    scores: Array,
    frame: Array,
    chosen: Array,
    own: Array,
    drift: Array,
    sums: Array,
    margins: Array,
    slack: Array,
    floors: Array,
    dimension: int,
    beta: float,
    size: int,
    words: Array,
    scales: Array,
    index: int,
) -> None:
    """Choose a draw: widen the error bound, then update the sums and floors in one pass."""
    width, distance, diagonal = points.shape[1], 0.0, 2 * beta * dimension
    for j in range(width):
        point, score = rescaled(points, scores, frame, index, j)
        chosen[size, 0, j], chosen[size, 1, j] = point, score
        distance, diagonal = distance + point * point, diagonal + score * score
    distance, radius = np.sqrt(distance), np.sqrt(diagonal)
    slack[2] += sums[index] + _error(margins, slack, index // WIDTH, index % WIDTH) + diagonal
    slack[0] = 2 * np.sqrt(abs(slack[2]))
    ulps = 2 * radius * (8 + np.sqrt(width) + 2 * distance) + slack[0]
    slack[1] = np.hypot(slack[1], 3 * _ULP * ulps)
    if not max(radius, distance) < _OVERFLOW:
        slack[1] = np.inf

    draw = chosen[size].astype(np.float32)
    for block in range(len(words)):
        total = load(sums, block) + 2 * block_row(words, scales, block, draw, dimension, beta)
        store(sums, block, total)
        known = (1 - 8 * _ULP) * (load(own, block) + (size + 2) * load(drift, block))
        floors[block] = lowest(known + total) - _error(margins, slack, block, WIDTH)


@jit_sums
def _exact_sum(
    draws: tuple[Array, Array, Array],
    chosen: Array,
    dimension: int,
    beta: float,
    i: int,
    cell: Array,
) -> float:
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
    points: Array,
    scores: Array,
    frame: Array,
    chosen: Array,
    own: Array,
    drift: Array,
    sums: Array,
    margins: Array,
    slack: Array,
    floors: Array,
    dimension: int,
    beta: float,
    size: int,
    exact: Array,
) -> int:
    """Return the first draw of least objective. NaN bounds fail every test, and so contend."""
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
            value = own[i] + (size + 1) * drift[i] + sums[i]
            error = _error(margins, slack, block, lane)
            if not value - error > ceiling and own[i] < np.inf:
                contenders.append((i, value - error))
                ceiling = value + error if value + error < ceiling else ceiling
    rows = [i for i, floor in contenders if not floor > ceiling]
    if len(rows) == 1:
        return rows[0]

    winner, best, draws = rows[0], np.inf, (points, scores, frame)
    for i in rows:
        total = _exact_sum(draws, chosen[:size], dimension, beta, i, exact[i])
        value = own[i] + (size + 1) * drift[i] + total
        if value < best or (value == best and i < winner):
            winner, best = i, value
    return winner
