"""Weighted column statistics that make no copy of the draws."""

import numpy as np
from scipy.sparse import csr_array

from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.numerics.sorting import sorting_order
from pymc_stein.core.types import Array

_ROUNDING_ULPS = 64  # what a short computation can add to a value that is constant in theory


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's mean and sd; the sd is exactly 0 where the column is constant."""
    origin = points[np.argmax(weights)].astype(float)
    parts = list(chunks(*points.shape))
    mean = origin + sum(weights[rows] @ (points[rows] - origin) for rows in parts)
    variance = np.zeros(len(mean))
    with np.errstate(over="ignore"):
        for rows in parts:
            gaps = points[rows] - mean
            gaps *= np.sqrt(weights[rows])[:, None]
            variance += np.einsum("ij,ij->j", gaps, gaps)
    return mean, np.sqrt(variance)


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return each row's first value at which its weights, which sum to 1, pass each level."""
    order = sorting_order(values) if values.dtype == np.float32 else np.argsort(values)
    each = np.arange(len(values))
    totals = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, 1), axis=1)
    return np.array(
        [values[each, order[each, (totals > level).argmax(axis=1)]] for level in levels]
    )


def group_means(points: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
    """Return the weighted mean and the weight of each numbered group that has any weight."""
    masses = np.bincount(groups, weights)
    sums = csr_array((weights, (groups, np.arange(len(groups))))) @ points
    return sums[masses > 0] / masses[masses > 0, None], masses[masses > 0]


def between_fraction(points: Array, weights: Array, groups: Array) -> Array:
    """Return the fraction of each column's variance that lies between the groups."""
    weights = weights / weights.sum()
    between = weighted_moments(*group_means(points, weights, groups))[1]
    return divided(between, weighted_moments(points, weights)[1]) ** 2


def effective_size(weights: Array, first: Array) -> float:
    """Return Kish's effective sample size, counting the repeats of a draw as one."""
    merged = np.bincount(first, weights)
    return float(merged.sum() ** 2 / (merged @ merged))


def varies(values: Array) -> Array:
    """Whether each column changes by more than its type's rounding error, ignoring NaN."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if values.dtype.kind != "f":
        return high > low
    rounding = _ROUNDING_ULPS * np.finfo(values.dtype).eps * np.minimum(abs(low), abs(high))
    with np.errstate(invalid="ignore"):
        return high - low > rounding


def uniform(count: int) -> Array:
    """Return equal weights."""
    return np.full(count, 1 / count)


def divided(values: Array | float, scale: Array | float) -> Array:
    """Divide, giving 0 in the coordinates whose scale is 0."""
    return values * np.divide(1, scale, out=np.zeros(np.shape(scale)), where=np.greater(scale, 0))
