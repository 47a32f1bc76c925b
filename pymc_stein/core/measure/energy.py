"""Mean Euclidean distances between sets of points, in tiles, and what follows from them."""

import numpy as np

from pymc_stein.core.moments import uniform
from pymc_stein.core.runtime import jit_sums, untracked
from pymc_stein.core.sample import evenly_spaced
from pymc_stein.core.types import Array, Track

_ROWS, _COLUMNS = 256, 512
_NAIVE_SUBSETS = 8


def mean_distances(points: Array, others: Array, weights: Array, track: Track = untracked) -> Array:
    """Return each point's weighted mean distance to `others`. Centre both beforehand."""
    norms, other_norms = (np.einsum("ij,ij->i", part, part) for part in (points, others))
    weights = weights.astype(points.dtype)
    means = np.zeros(len(points))
    products = np.empty(_ROWS * _COLUMNS, points.dtype)
    for row in track(range(0, len(points), _ROWS), "Distances"):
        rows = slice(row, row + _ROWS)
        for column in range(0, len(others), _COLUMNS):
            columns = slice(column, column + _COLUMNS)
            left, right = points[rows], others[columns]
            tile = products[: len(left) * len(right)].reshape(len(left), len(right))
            np.matmul(left, right.T, out=tile)
            _add_tile(tile, norms[rows], other_norms[columns], weights[columns], means[rows])
    return means


@jit_sums
def _add_tile(
    products: Array, norms: Array, other_norms: Array, weights: Array, means: Array
) -> None:
    for i in range(len(norms)):
        total = weights[0] - weights[0]  # zero in the tile's own precision
        for k in range(len(other_norms)):
            squared = norms[i] + other_norms[k] - products[i, k] - products[i, k]
            total += weights[k] * np.sqrt(abs(squared))
        means[i] += total


def mean_distance(points: Array, others: Array) -> float:
    """Return the mean distance over all pairs."""
    return float(mean_distances(points, others, uniform(len(others))).mean())


def equivalent_draws(sample: Array, weights: Array, subset: Array) -> float:
    """Estimate how many evenly spaced rows lie as close to the weighted sample as `subset`.

    Between k evenly spaced rows and all n, the energy distance is proportional to 1/k - 1/n.
    The constant comes from evenly spaced subsets of the size of `subset`.
    """
    count, size = len(sample), len(subset)
    if size >= count:
        return float(count)
    attraction = mean_distances(sample, sample, weights)
    spread = weights @ attraction

    def error(points: Array, to_sample: Array) -> float:
        return max(2 * to_sample.mean() - spread - mean_distance(points, points), 0.0)

    offsets = np.arange(_NAIVE_SUBSETS) / _NAIVE_SUBSETS
    naive_rows = [evenly_spaced(count, size, offset) for offset in offsets]
    naive = np.mean([error(sample[rows], attraction[rows]) for rows in naive_rows])
    ours = error(subset, mean_distances(subset, sample, weights))
    ratio = ours / naive if naive > 0 else 1.0
    return float(1 / (1 / count + ratio * (1 / size - 1 / count)))
