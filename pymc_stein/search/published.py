r"""Stein thinning and its regularized form, as published.

With t - 1 draws chosen, the next is the draw x that minimises

    k(x, x) + 2 * sum_chosen k(y, x) + laplacian(x) - t * lambda * log p(x),

where k is the Stein kernel. Stein thinning (Riabiz et al., 2022) has only the first two terms.
Bénard, Staber and Da Veiga (2023) add the truncated Laplacian of log p and the entropy term.

The sums run over 16-bit draws, which puts each objective in a narrow interval. Only when the least
intervals overlap are their draws evaluated in float64, each from where it last stopped. So the
choice is that of float64, and never costs more.

Write k(x, y) = <f(x), f(y)>, r(x) = |f(x)| and F for the sum of f over the chosen draws.
A sum 2 <F, f(x)> is off for two reasons:

* Packing moves f(x) by at most blur(x), and so the sum by 2 |F| blur(x).
* float32 arithmetic adds a few ulps of r(x) r(y) for each chosen y. Rounding errors do not
  line up, so over coordinates and rows they add in quadrature; the result is then tripled.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.kernel import SteinKernel, stein_value
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import Settings
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.runtime import (
    BYTES_A_THREAD,
    MOST_THREADS,
    jit,
    jit_inline,
    jit_sums,
    share_out,
)
from pymc_stein.numerics.simd import WIDTH, load, lowest, pad_to_blocks, store
from pymc_stein.numerics.statistics import safe_divide
from pymc_stein.search.packing import STEP, Packed, rescale, sum_block

_SINGLE_RETRIES = 16  # after this many lost winners, batches cost less than searching again

_ULP = 2.0**-24
_OVERFLOW = 1e15  # beyond this a square may leave float32's range, and no bound holds


def thin_greedily(
    sample: Sample,
    kernel: SteinKernel,
    settings: Settings,
    size: int,
    threads: ThreadPoolExecutor,
    track: Track,
) -> Array:
    """Choose `size` rows greedily.

    A costly Laplacian is taken as 0 until a draw wins, and only then evaluated. It is never
    negative, so the winners are the same as if it were known everywhere.
    """
    count = len(sample)
    chosen = np.empty(size, np.intp)
    laplacians = partial(sample.compute_laplacians, scale=kernel.unit, planned=size)
    pending = np.zeros(count, bool)
    objective = SteinObjective(kernel, sample, size, threads)
    if settings.method == "regularized":
        if sample.logp is not None:
            weight = kernel.length_scale**2 * settings.resolve_entropy_weight(size)
            objective.drift[:count] = weight * (sample.logp.max() - sample.logp)
        if callable(sample.hessian_diag):
            pending[:] = True
        else:
            objective.base[:count] += laplacians(np.arange(count))
    if settings.unique:
        objective.base[:count][sample.first != np.arange(count)] = np.inf
    for step in track(range(size), "Selecting"):
        if step < len(sample.keep):
            chosen[step] = sample.keep[step]
        else:
            chosen[step] = _settle_winner(objective, pending, laplacians)
        if settings.unique:
            objective.base[sample.first[chosen[step]]] = np.inf
        objective.add(chosen[step])
    return chosen


class _Draws(NamedTuple):
    """All draws in float64, and those that are chosen so far."""

    points: Array
    scores: Array
    frame: Array
    """See `rescale`."""
    dimension: int
    beta: float
    chosen: Array
    """The rescaled point and score of each chosen draw."""
    slack: Array
    """The factors of blur(x) and r(x), and an upper bound on |F|^2."""


class _Summands(NamedTuple):
    """The objective at some draws is base + t * drift + sums, within its margins."""

    base: Array
    drift: Array
    sums: Array
    margins: Array
    floors: Array
    """For each block, a lower bound on the objective."""


class SteinObjective:
    """base + t * drift + 2 * sum_chosen k at step t, in units of the kernel's length scale.

    Set `drift` before the first step. After it, `base` may only be raised.
    """

    def __init__(
        self, kernel: SteinKernel, sample: Sample, size: int, threads: ThreadPoolExecutor
    ) -> None:
        assert sample.scores is not None
        count, width = sample.points.shape
        self._threads = threads
        self._draws = _Draws(
            points=sample.points,
            scores=sample.scores,
            frame=np.array([kernel.center, safe_divide(1, kernel.unit), kernel.unit]),
            dimension=kernel.dimension,
            beta=kernel.beta,
            chosen=np.empty((size, 2, width)),
            slack=np.zeros(3),
        )
        self._packed = Packed(count, width)
        self._packed.fill(sample.points, sample.scores, self._draws.frame)
        diagonal = self._packed.score_norms
        diagonal += 2 * kernel.beta * kernel.dimension
        self.base = np.full(pad_to_blocks(count), np.inf)
        """k(x, x) and whatever is added to it; infinite where x may not be chosen."""
        np.minimum(diagonal, 1e300, out=self.base[:count])
        self.drift = np.zeros(len(self.base))
        self._summands = _Summands(
            base=self.base,
            drift=self.drift,
            sums=np.zeros(len(self.base), np.float32),
            margins=_find_margins(self._packed.scales, diagonal, width, kernel.beta),
            floors=np.full(len(self._packed.scales), -np.inf),
        )
        self._size = 0
        self._exact = np.zeros((count, 2))
        """For each draw, a float64 sum and how many chosen draws it covers."""

    @cached_property
    def _updates(self) -> list[Callable[[int], None]]:
        """Split the pass between threads, once the regularisers are in place."""
        words = self._packed.words
        with np.errstate(over="ignore"):  # `base` only rises, so its copy stays a lower bound
            by_block = _Summands(
                base=self.base.astype(np.float32).reshape(-1, WIDTH),
                drift=self.drift.astype(np.float32).reshape(-1, WIDTH),
                sums=self._summands.sums.reshape(-1, WIDTH),
                margins=self._summands.margins[..., WIDTH:].copy(),
                floors=self._summands.floors,
            )
        count = np.clip(words.nbytes // BYTES_A_THREAD, 1, MOST_THREADS)
        splits = [np.array_split(array, count) for array in (words, self._packed.scales, *by_block)]
        return [
            partial(_update, self._draws, words, scales, _Summands(*summands))
            for words, scales, *summands in zip(*splits, strict=True)
        ]

    def find_winner(self) -> int:
        """Return the first draw of least objective."""
        return _find_winner(self._draws, self._summands, self._exact, self._size)

    def estimate_values(self, rows: Array) -> Array:
        """Return the objective at some draws, from the 16-bit sums."""
        return self.base[rows] + (self._size + 1) * self.drift[rows] + self._summands.sums[rows]

    def add(self, index: int) -> None:
        """Choose a draw."""
        _choose(self._draws, self._summands.sums, self._summands.margins, self._size, index)
        share_out(self._threads, self._updates, self._size)
        self._size += 1


def _settle_winner(
    objective: SteinObjective, pending: Array, laplacians: Callable[[Array], Array]
) -> int:
    retries = 0
    while pending[index := objective.find_winner()]:
        rows = np.array([index])
        retries += 1
        if retries > _SINGLE_RETRIES:
            waiting = np.flatnonzero(pending & (objective.base[: len(pending)] < np.inf))
            batch = min(2 ** (retries - _SINGLE_RETRIES), len(waiting))
            likely = np.argpartition(objective.estimate_values(waiting), batch - 1)[:batch]
            rows = np.union1d(rows, waiting[likely])
        objective.base[rows] += laplacians(rows)
        pending[rows] = False
    return index


@jit
def _find_margins(scales: Array, diagonal: Array, width: int, beta: float) -> Array:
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
def _bound_error(margins: Array, slack: Array, block: int, lane: int) -> float:
    return slack[0] * margins[block, 0, lane] + slack[1] * margins[block, 1, lane]


@jit
def _choose(draws: _Draws, sums: Array, margins: Array, size: int, index: int) -> None:
    """Append a draw to the `size` chosen ones, and widen the error bound."""
    slack = draws.slack
    width = draws.points.shape[1]
    distance = 0.0
    diagonal = 2 * draws.beta * draws.dimension
    for j in range(width):
        point, score = rescale(draws.points, draws.scores, draws.frame, index, j)
        draws.chosen[size, 0, j] = point
        draws.chosen[size, 1, j] = score
        distance += point * point
        diagonal += score * score
    distance = np.sqrt(distance)
    radius = np.sqrt(diagonal)
    slack[2] += sums[index] + _bound_error(margins, slack, index // WIDTH, index % WIDTH) + diagonal
    slack[0] = 2 * np.sqrt(abs(slack[2]))
    ulps = 2 * radius * (8 + np.sqrt(width) + 2 * distance) + slack[0]
    slack[1] = np.hypot(slack[1], 3 * _ULP * ulps)
    if not max(radius, distance) < _OVERFLOW:
        slack[1] = np.inf


@jit
def _update(draws: _Draws, words: Array, scales: Array, summands: _Summands, last: int) -> None:
    """Add the `last` chosen draw's row to some blocks' sums and renew their floors, in one pass."""
    base, drift, sums, margins, floors = summands
    slack = draws.slack
    draw = draws.chosen[last].astype(np.float32)
    for block in range(len(words)):
        squared, cross, inner = sum_block(words, scales, block, draw)
        value = stein_value(squared, cross, inner, draws.dimension, draws.beta)
        total = load(sums, block) + 2 * value
        store(sums, block, total)
        known = (1 - 8 * _ULP) * (load(base, block) + (last + 2) * load(drift, block))
        floors[block] = lowest(known + total) - _bound_error(margins, slack, block, 0)


@jit_sums
def _sum_exactly(draws: _Draws, size: int, i: int, cell: Array) -> float:
    """Bring draw `i`'s `cell` up to date: its float64 sum, and how many chosen draws that has."""
    points, scores, frame, dimension, beta, chosen, _ = draws
    for row in range(int(cell[1]), size):
        squared = cross = inner = 0.0
        for j in range(chosen.shape[2]):
            point, score = rescale(points, scores, frame, i, j)
            gap = point - chosen[row, 0, j]
            squared += gap * gap
            cross += gap * (score - chosen[row, 1, j])
            inner += score * chosen[row, 1, j]
        cell[0] += 2 * stein_value(squared, cross, inner, dimension, beta)
    cell[1] = size
    return cell[0]


@jit
def _find_winner(draws: _Draws, summands: _Summands, exact: Array, size: int) -> int:
    """Return the first draw of least objective. NaN bounds fail every test, and so contend."""
    base, drift, sums, margins, floors = summands
    slack = draws.slack
    ceiling = np.inf
    contenders = []
    likeliest = int(np.argmin(floors))
    for turn in range(len(floors)):
        # Start with the likeliest block, whose ceiling rules out most of the others.
        block = likeliest if turn == 0 else 0 if turn == likeliest else turn
        if floors[block] > ceiling:
            continue
        for lane in range(min(WIDTH, len(exact) - block * WIDTH)):
            i = block * WIDTH + lane
            value = base[i] + (size + 1) * drift[i] + sums[i]
            error = _bound_error(margins, slack, block, lane)
            if not value - error > ceiling and base[i] < np.inf:
                contenders.append((i, value - error))
                ceiling = value + error if value + error < ceiling else ceiling
    rows = [i for i, floor in contenders if not floor > ceiling]
    if len(rows) == 1:
        return rows[0]

    winner = rows[0]
    best = np.inf
    for i in rows:
        value = base[i] + (size + 1) * drift[i] + _sum_exactly(draws, size, i, exact[i])
        if value < best or (value == best and i < winner):
            winner = i
            best = value
    return winner
