"""The anchor: kernels that tie the subset to the whole weighted sample, without gradients.

* ``-|x - y|``, the energy kernel, matches the joint distribution.
* ``-sum_j |x_j - y_j|`` matches each marginal's distribution function, and so its intervals.
* ``sum_j x_j^2 y_j^2 / var(x_j^2)`` matches variances, which the first two let shrink.

Each is centred on the sample, so that a subset's mean kernel value is its squared maximum mean
discrepancy, and is divided by its mean diagonal, so that the shares below are comparable.
"""

import numpy as np

from pymc_stein.core.measure.energy import mean_distances
from pymc_stein.core.moments import divided, weighted_moments
from pymc_stein.core.runtime import jit
from pymc_stein.core.search.stein_term import padded_size
from pymc_stein.core.simd import WIDTH, load, magnitude, root, splat, store
from pymc_stein.core.types import Array, Track

_JOINT_SHARE, _MARGINAL_SHARE, _VARIANCE_SHARE = 1.0, 0.3, 0.3
_FARTHEST = 1e6  # in sd; keeps the fourth powers of discarded draws within float32


def anchor_coordinates(points: Array, unordered: Array, weights: Array, standardize: bool) -> Array:
    """Centre and scale the draws, spreading each category over indicator columns."""
    is_category = np.pad(unordered, (points.shape[1] - len(unordered), 0))
    numbers = points[:, ~is_category] if unordered.any() else points
    mean, sd = weighted_moments(numbers, weights)
    scale = sd if standardize else np.full_like(sd, np.linalg.norm(sd))
    columns = [_scaled(numbers, mean, divided(np.ones(1), scale))]
    for labels in points.T[is_category]:
        # Levels in order of appearance, so that their numbering cannot matter.
        levels = labels[np.sort(np.unique(labels, return_index=True)[1])]
        indicators = (labels[:, None] == levels).astype(float)
        mean, sd = weighted_moments(indicators, weights)
        scale = np.full_like(sd, np.linalg.norm(sd))
        columns.append(_scaled(indicators, mean, divided(np.ones(1), scale)))
    return np.hstack(columns) if len(columns) > 1 else columns[0]


@jit
def _scaled(points: Array, center: Array, factors: Array) -> Array:
    scaled = np.empty(points.shape, np.float32)
    for i in range(len(points)):
        for j in range(len(center)):
            scaled[i, j] = min(max((points[i, j] - center[j]) * factors[j], -_FARTHEST), _FARTHEST)
    return scaled


class Anchor:
    """The anchor's kernel, centred on a weighted sample, at some of its rows."""

    def __init__(
        self, sample: Array, weights: Array, candidates: Array, continuous: int, track: Track
    ) -> None:
        self.points = sample[candidates] if len(candidates) < len(sample) else sample
        joint = mean_distances(self.points, sample, weights, track)
        marginal = np.zeros(len(sample))
        for column in sample.T:
            marginal += _mean_gaps(column, weights)
        # The candidates are drawn by weight, so they stand in for the sample in the first mean.
        means = np.array([np.average(joint, weights=weights[candidates]), weights @ marginal])
        self.shares = divided(np.array([_JOINT_SHARE, _MARGINAL_SHARE]), means)
        self.centering = self.shares @ ([joint, marginal[candidates]] - means[:, None] / 2)

        self.squares, square_sd = weighted_moments(np.square(sample), weights)
        square_sd[continuous:] = 0
        square_sd[square_sd < 1e-4 * self.squares] = 0  # two opposite values have equal squares
        self.variance_shares = divided(np.array(_VARIANCE_SHARE), square_sd**2 * continuous)


class AnchorTerm:
    """Rows of an anchor's kernel between some of its candidates."""

    def __init__(self, anchor: Anchor, rows: Array) -> None:
        width = anchor.points.shape[1]
        self.anchor = anchor
        self.blocks = np.zeros((padded_size(len(rows)) // WIDTH, width, WIDTH), np.float32)
        self.centering = np.zeros(padded_size(len(rows)), np.float32)
        self.centering[: len(rows)] = anchor.centering[rows]
        spreads = _pack(anchor.points, rows, anchor.squares, anchor.variance_shares, self.blocks)
        self.diagonal = 2 * anchor.centering[rows] + spreads

    def add_row(self, index: int, factor: float, sums: Array) -> None:
        """Add `factor` times the kernel between candidate `index` and every one to `sums`."""
        fitted = self.anchor.shares, self.anchor.squares, self.anchor.variance_shares
        _add_row(self.blocks, self.centering, *fitted, index, factor, sums)


@jit
def _pack(points: Array, rows: Array, squares: Array, shares: Array, blocks: Array) -> Array:
    """Fill `blocks`, and return the variance kernel's diagonal."""
    spreads = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for j, value in enumerate(points[row]):
            blocks[i // WIDTH, j, i % WIDTH] = value
            spreads[i] += shares[j] * (value * value - squares[j]) ** 2
    return spreads


def _mean_gaps(values: Array, weights: Array) -> Array:
    """Return the weighted mean of |value - other| for every value, in n log n time."""
    values = np.ascontiguousarray(values)
    return _sorted_mean_gaps(values, weights, np.argsort(values))


@jit
def _sorted_mean_gaps(values: Array, weights: Array, order: Array) -> Array:
    gaps, mean = np.empty(len(values)), (values * weights).sum()
    mass_below = sum_below = 0.0
    for i in order:
        gaps[i] = values[i] * (2 * mass_below - 1) + mean - 2 * sum_below
        mass_below += weights[i]
        sum_below += weights[i] * values[i]
    return gaps


@jit
def _add_row(
    blocks: Array,
    centering: Array,
    shares: Array,
    squares: Array,
    variance_shares: Array,
    index: int,
    factor: float,
    sums: Array,
) -> None:
    y = blocks[index // WIDTH, :, index % WIDTH].copy()
    width, (joint, marginal) = len(y), shares
    excess, offset = np.empty(width, np.float32), np.float64(centering[index])
    for j in range(width):
        excess[j] = variance_shares[j] * (y[j] * y[j] - squares[j])
        offset -= excess[j] * squares[j]
    for block in range(len(blocks)):
        squared = absolute = spread = splat(0)
        for j in range(width):
            x = load(blocks, block * width + j)
            gap = x - y[j]
            squared += gap * gap
            absolute += magnitude(gap)
            spread += x * x * excess[j]
        row = load(centering, block) + offset + spread - joint * root(squared) - marginal * absolute
        store(sums, block, load(sums, block) + factor * row)
