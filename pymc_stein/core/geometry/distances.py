"""Mean distances from each draw to a weighted sample, in linear memory."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.core.numerics.runtime import jit, jit_sums, untracked
from pymc_stein.core.numerics.sorting import sorting_order
from pymc_stein.core.types import Array, Track

_TILE = 384  # a square of this side stays in the processor's cache


def mean_distances(points: Array, weights: Array, track: Track = untracked) -> Array:
    """Return each point's weighted mean distance to all of them. Centre them beforehand."""
    weights = weights.astype(points.dtype)
    norms = np.einsum("ij,ij->i", points, points)
    means = np.zeros(len(points))
    for start in track(range(0, len(points), _TILE), "Distances"):
        for columns, products in _products(points[start : start + _TILE], points[: start + _TILE]):
            _add_distances(products, norms, weights, start, columns.start, means)
    return means


def mean_distance(points: Array, others: Array) -> float:
    """Return the mean distance between two sets of points. Centre them beforehand."""
    norms, other_norms = (np.einsum("ij,ij->i", table, table) for table in (points, others))
    total = 0.0
    for start in range(0, len(points), _TILE):
        rows = slice(start, start + _TILE)
        for columns, products in _products(points[rows], others):
            total += np.sqrt(np.abs(norms[rows, None] + other_norms[columns] - 2 * products)).sum()
    return float(total) / len(points) / len(others)


def _products(points: Array, others: Array) -> Iterator[tuple[slice, Array]]:
    """Yield each run of `others`, and its inner products with `points` in a reused buffer."""
    buffer = np.empty(len(points) * _TILE, points.dtype)
    for start in range(0, len(others), _TILE):
        some = others[start : start + _TILE]
        tile = buffer[: len(points) * len(some)].reshape(len(points), len(some))
        yield slice(start, start + _TILE), np.matmul(points, some.T, out=tile)


@jit_sums
def _add_distances(
    products: Array, norms: Array, weights: Array, row: int, column: int, sums: Array
) -> None:
    """Add each of a tile's weighted distances to an earlier point to the sums of both.

    Parameters
    ----------
    products, row, column
        The tile's inner products, and the points at which its rows and columns start.
    norms, weights, sums
        Of all the points: their squared lengths, their weights, and the sums to add to.
    """
    their_norms = norms[column:]
    their_weights = weights[column:]
    their_sums = sums[column:]
    for i in range(len(products)):
        norm = norms[row + i]
        weight = weights[row + i]
        inner = products[i]
        total = np.float32(0)
        for j in range(min(len(inner), row + i - column)):
            distance = np.sqrt(abs(norm + their_norms[j] - inner[j] - inner[j]))
            total += distance * their_weights[j]
            their_sums[j] += distance * weight
        sums[row + i] += total


def mean_gaps(values: Array, weights: Array) -> Array:
    """Return the weighted mean of |value - other| along each float32 row."""
    gaps = np.empty(values.shape)
    _fill_gaps(values, weights, values @ weights, sorting_order(values), gaps)
    return gaps


@jit
def _fill_gaps(values: Array, weights: Array, means: Array, order: Array, gaps: Array) -> None:
    for row in range(len(values)):
        mass_below = sum_below = 0.0
        for rank in range(values.shape[1]):
            i = order[row, rank]
            mass_below += weights[i]
            sum_below += weights[i] * values[row, i]
            gaps[row, i] = values[row, i] * (2 * mass_below - 1) + means[row] - 2 * sum_below
