"""A 16-bit copy of points and scores, and the sums over it that kernels are made of.

The search reads every draw at every step, so its time is set by the bytes it moves. One int32
word holds a coordinate of a point (high half) and of its score (low half), each with a scale
of the draw's own. Blocks put one coordinate of `WIDTH` draws side by side.
"""

from typing import Any

import numpy as np

from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import jit_inline, jit_sums
from pymc_stein.numerics.simd import WIDTH, load, load_pairs, pad_to_blocks, splat

STEP = 65_536
"""The gap between neighbouring packed values, as `load_pairs` reads them."""
_LEVELS = 32_766  # on either side of 0; one short of int16's range, for the rounding
_LEAST_SCALE = 1e-20  # stands in for 0, which cannot be divided by


class Packed:
    """Room for `count` draws, which `fill` writes."""

    def __init__(self, count: int, width: int) -> None:
        blocks = pad_to_blocks(count) // WIDTH
        self.words = np.empty((blocks, width, WIDTH), np.int32)
        self.scales = np.full((blocks, 2, WIDTH), _LEAST_SCALE, np.float32)
        self.score_norms = np.empty(count)
        """Each rescaled score's squared length."""

    def fill(self, points: Array, scores: Array, frame: Array, start: int = 0) -> None:
        """Pack float64 draws from row `start`, which begins a block; see `rescale`."""
        words = self.words[start // WIDTH :]
        scales = self.scales[start // WIDTH :]
        scratch = np.zeros((points.shape[1], 2, WIDTH), np.float32)
        _pack(points, scores, frame, scratch, words, scales, self.score_norms[start:])


@jit_inline
def rescale(points: Array, scores: Array, frame: Array, i: int, j: int) -> tuple[float, float]:
    """Return one coordinate of a point and its score; `frame` is (center, 1 / unit, unit)."""
    return (points[i, j] - frame[0, j]) * frame[1, j], scores[i, j] * frame[2, j]


@jit_inline
def sum_block(words: Array, scales: Array, block: int, draw: Array) -> tuple[Any, Any, Any]:
    """Return |x - y|^2, (s - t).(x - y) and s.t between a block and a float32 (point, score)."""
    point_scale = load(scales, 2 * block)
    score_scale = load(scales, 2 * block + 1)
    squared = cross = inner = splat(0)
    width = draw.shape[1]
    for j in range(width):
        point, score = load_pairs(words, block * width + j)
        gap = point * point_scale - draw[0, j]
        squared += gap * gap
        cross += gap * (score * score_scale - draw[1, j])
        inner += score * draw[1, j]
    return squared, cross, inner * score_scale


@jit_sums
def _pack(
    points: Array,
    scores: Array,
    frame: Array,
    values: Array,
    words: Array,
    scales: Array,
    norms: Array,
) -> None:
    """Round draws to 16 bits, into the arrays of `Packed`. `values` is room for one block."""
    count, width = points.shape
    levels = np.float32(_LEVELS)
    step = np.float32(STEP)
    for block in range((count + WIDTH - 1) // WIDTH):
        for i in range(block * WIDTH, min((block + 1) * WIDTH, count)):
            norm = 0.0
            for j in range(width):
                point, score = rescale(points, scores, frame, i, j)
                values[j, 0, i % WIDTH] = point
                values[j, 1, i % WIDTH] = score
                norm += score * score
            norms[i] = norm
        for j in range(width):
            for lane in range(words.shape[2]):
                scales[block, 0, lane] = max(scales[block, 0, lane], abs(values[j, 0, lane]))
                scales[block, 1, lane] = max(scales[block, 1, lane], abs(values[j, 1, lane]))
        for j in range(width):
            for lane in range(words.shape[2]):
                low = np.int32(np.rint(values[j, 1, lane] / scales[block, 1, lane] * levels))
                low &= 0xFFFF
                # The low half is read as part of the high one, so round with it in place.
                high = values[j, 0, lane] / scales[block, 0, lane] * levels - np.float32(low) / step
                words[block, j, lane] = np.int32(np.rint(high)) << 16 | low
        for lane in range(words.shape[2]):
            scales[block, 0, lane] /= levels * step
            scales[block, 1, lane] /= levels * step
