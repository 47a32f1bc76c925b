"""Rows of the Stein kernel, from a 16-bit copy of the draws.

The search reads every draw at every step, so its time is set by the bytes it moves. One int32
word holds a coordinate of a point (high half) and of its score (low half), each with a scale
of the draw's own. Blocks put one coordinate of `WIDTH` draws side by side.
"""

from typing import Any

import numpy as np

from pymc_stein.core.kernel import SteinKernel, stein_value
from pymc_stein.core.moments import divided
from pymc_stein.core.runtime import jit, jit_inline, jit_sums
from pymc_stein.core.simd import WIDTH, load, load_pairs, splat, store
from pymc_stein.core.types import Array

STEP = 65_536
"""The gap between neighbouring packed values, as `load_pairs` reads them."""
_LEVELS = 32_766


def padded_size(count: int) -> int:
    """Round up to whole blocks."""
    return -(-count // WIDTH) * WIDTH


class SteinTerm:
    """The Stein kernel between candidates, in units of its length scale."""

    def __init__(self, kernel: SteinKernel, points: Array, scores: Array) -> None:
        frame = np.array([kernel.center, divided(np.ones(1), kernel.unit), kernel.unit])
        self.draws = (points, scores, frame)
        self.dimension, self.beta = kernel.dimension, kernel.beta
        blocks = padded_size(len(points)) // WIDTH
        self.words = np.empty((blocks, points.shape[1], WIDTH), np.int32)
        self.scales = np.empty((blocks, 2, WIDTH), np.float32)
        self.diagonal = _pack(*self.draws, self.words, self.scales)
        self.diagonal += 2 * self.beta * self.dimension

    def add_row(self, index: int, factor: float, sums: Array) -> None:
        """Add `factor` times the kernel between draw `index` and every draw to `sums`."""
        shape = self.dimension, self.beta
        _add_row(*self.draws, self.words, self.scales, *shape, index, factor, sums)


@jit_inline
def rescaled(points: Array, scores: Array, frame: Array, i: int, j: int) -> tuple[float, float]:
    """Return one coordinate of a point and of its score, in units of the length scale."""
    return (points[i, j] - frame[0, j]) * frame[1, j], scores[i, j] * frame[2, j]


@jit_inline
def block_row(words: Array, scales: Array, block: int, draw: Array, d: int, beta: float) -> Any:
    """Return the kernel between one block and a float32 draw, given as (point, score)."""
    point_scale, score_scale = load(scales, 2 * block), load(scales, 2 * block + 1)
    squared = cross = inner = splat(0)
    width = draw.shape[1]
    for j in range(width):
        point, score = load_pairs(words, block * width + j)
        gap = point * point_scale - draw[0, j]
        squared += gap * gap
        cross += gap * (score * score_scale - draw[1, j])
        inner += score * draw[1, j]
    return stein_value(squared, cross, inner * score_scale, d, beta)


@jit
def _add_row(
    points: Array,
    scores: Array,
    frame: Array,
    words: Array,
    scales: Array,
    dimension: int,
    beta: float,
    index: int,
    factor: float,
    sums: Array,
) -> None:
    draw = np.empty((2, points.shape[1]), np.float32)
    for j in range(points.shape[1]):
        draw[0, j], draw[1, j] = rescaled(points, scores, frame, index, j)
    for block in range(len(words)):
        row = block_row(words, scales, block, draw, dimension, beta)
        store(sums, block, load(sums, block) + factor * row)


@jit_sums
def _pack(points: Array, scores: Array, frame: Array, words: Array, scales: Array) -> Array:
    """Fill `words` and `scales`, and return each score's squared norm."""
    count, width = points.shape
    norms = np.empty(count)
    values = np.zeros((width, 2, WIDTH), np.float32)
    for block in range(len(words)):
        for lane in range(min(WIDTH, count - block * WIDTH)):
            i, norm = block * WIDTH + lane, 0.0
            for j in range(width):
                point, score = rescaled(points, scores, frame, i, j)
                values[j, 0, lane], values[j, 1, lane] = point, score
                norm += score * score
            norms[i] = norm
        _quantize(values, words[block], scales[block])
    return norms


@jit_inline
def _quantize(values: Array, words: Array, scales: Array) -> None:
    scales[:] = 1e-20
    for j in range(len(values)):
        for half in range(2):
            for lane in range(words.shape[1]):
                scales[half, lane] = max(scales[half, lane], abs(values[j, half, lane]))
    levels, step = np.float32(_LEVELS), np.float32(STEP)
    for j in range(len(values)):
        for lane in range(words.shape[1]):
            low = np.int32(np.rint(values[j, 1, lane] / scales[1, lane] * levels)) & 0xFFFF
            # The low half is read as part of the high one, so round with it in place.
            high = np.rint(values[j, 0, lane] / scales[0, lane] * levels - np.float32(low) / step)
            words[j, lane] = np.int32(high) << 16 | low
    scales /= levels * step
