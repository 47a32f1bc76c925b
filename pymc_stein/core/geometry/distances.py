"""Mean distances from each draw to a weighted sample, in linear memory."""

import numpy as np

from pymc_stein.core.numerics.runtime import untracked
from pymc_stein.core.types import Array, Track

_TILE = 384  # a square of this side stays in the processor's cache


def mean_distances(points: Array, weights: Array, track: Track = untracked) -> Array:
    """Return each point's weighted mean distance to all of them. Centre them beforehand."""
    weights, means = weights.astype(points.dtype), np.zeros(len(points))
    tiles = _Tiles(points, points)
    for row in track(range(0, len(points), _TILE), "Distances"):
        rows = slice(row, row + _TILE)
        for column in range(0, row + 1, _TILE):
            columns = slice(column, column + _TILE)
            tile = tiles.distances(rows, columns)
            if column == row:
                np.fill_diagonal(tile, 0)
            else:
                means[columns] += weights[rows] @ tile
            means[rows] += tile @ weights[columns]
    return means


def mean_distance(points: Array, others: Array) -> float:
    """Return the mean distance between two sets of points. Centre them beforehand."""
    tiles = _Tiles(points, others)
    total = sum(
        float(tiles.distances(slice(row, row + _TILE), slice(column, column + _TILE)).sum())
        for row in range(0, len(points), _TILE)
        for column in range(0, len(others), _TILE)
    )
    return total / len(points) / len(others)


class _Tiles:
    """Euclidean distances by matrix product, a square at a time, in the points' own precision."""

    def __init__(self, points: Array, others: Array) -> None:
        self.points, self.others = points, others
        self.norms, self.other_norms = (np.einsum("ij,ij->i", x, x) for x in (points, others))
        self._buffer = np.empty(_TILE**2, points.dtype)
        self._rows = slice(0)

    def distances(self, rows: slice, columns: slice) -> Array:
        if rows != self._rows:
            self._rows, self._left = rows, -2 * self.points[rows]
        right = self.others[columns]
        tile = self._buffer[: len(self._left) * len(right)].reshape(len(self._left), len(right))
        np.matmul(self._left, right.T, out=tile)
        tile += self.norms[rows, None]
        tile += self.other_norms[columns]
        return np.sqrt(np.abs(tile, out=tile), out=tile)


def mean_gaps(values: Array, weights: Array, order: Array | None = None) -> Array:
    """Return the weighted mean of |value - other| along each row, which `order` sorts."""
    order = np.argsort(values, axis=1) if order is None else order.copy()
    masses = weights[order]
    order += np.arange(len(values))[:, None] * values.shape[1]
    ordered = values.take(order)
    sums = np.cumsum(masses * ordered, axis=1)
    gaps = np.empty(values.shape)
    gaps.reshape(-1)[order] = (
        ordered * (2 * np.cumsum(masses, axis=1) - 1) + sums[:, -1:] - 2 * sums
    )
    return gaps
