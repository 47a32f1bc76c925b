"""Weighted moments, quantiles and Monte Carlo errors, which make no copy of the draws."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.sparse import csr_array

from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import chunks
from pymc_stein.numerics.runtime import jit

_ROUNDING_ULPS = 64  # what a short computation can add to a value that is constant in theory

_BITS = 11  # of the radix, so that the counts of one pass stay in the first cache
_PASSES = 3  # they cover 32 bits
_DIGITS = 1 << _BITS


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
    order = radix_argsort(values) if values.dtype == np.float32 else np.argsort(values)
    each = np.arange(len(values))
    totals = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, 1), axis=1)
    ranks = ((totals > level).argmax(axis=1) for level in levels)
    return np.array([values[each, order[each, rank]] for rank in ranks])


def average_by_label(points: Array, weights: Array, labels: Array) -> tuple[Array, Array]:
    """Return the weighted mean and the weight of each numbered group that has any weight."""
    masses = np.bincount(labels, weights)
    sums = csr_array((weights, (labels, np.arange(len(labels))))) @ points
    return sums[masses > 0] / masses[masses > 0, None], masses[masses > 0]


def measure_between(points: Array, weights: Array, labels: Array) -> Array:
    """Return the fraction of each column's variance that lies between the groups."""
    weights = weights / weights.sum()
    between = weighted_moments(*average_by_label(points, weights, labels))[1]
    return safe_divide(between, weighted_moments(points, weights)[1]) ** 2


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


def equal_weights(count: int) -> Array:
    """Return equal weights."""
    return np.full(count, 1 / count)


def safe_divide(values: Array | float, scale: Array | float) -> Array:
    """Divide, giving 0 in the coordinates whose scale is 0."""
    return values * np.divide(1, scale, out=np.zeros(np.shape(scale)), where=np.greater(scale, 0))


def variance_of_sum(series: Array, chains: list[slice]) -> Array:
    """Sum each centred row's autocovariances up to their first negative pair (Geyer, 1992)."""
    longest = max(rows.stop - rows.start for rows in chains)
    length = next_fast_len(2 * longest, real=True)
    power = sum(abs(rfft(series[:, rows], length)) ** 2 for rows in chains)
    covariances = irfft(power, length)[:, : 2 * (longest // 2 + longest % 2)]
    pairs = covariances[:, ::2] + covariances[:, 1::2]
    total = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - covariances[:, 0]
    return np.maximum(total, covariances[:, 0] / np.log10(series.shape[1] + 10))


def radix_argsort(values: Array) -> Array:
    """Return a stable `np.argsort` of each row as float32, in a fraction of NumPy's time."""
    bits = np.ascontiguousarray(values, np.float32).view(np.int32)
    keys = bits >> 31  # flipping a negative number's bits, and a positive one's sign, orders them
    keys |= np.int32(-(2**31))
    keys ^= bits
    order = np.empty(values.shape, np.uint32)
    starts = np.empty((_PASSES, _DIGITS), np.uint32)
    spare = np.empty(values.shape[1], np.uint32)
    _sort(keys.view(np.uint32), starts, spare, order)
    return order


@jit
def _sort(keys: Array, starts: Array, spare: Array, order: Array) -> None:
    for row in range(len(keys)):
        row_keys = keys[row]
        source = spare
        target = order[row]
        for digit in range(_DIGITS):
            starts[0, digit] = starts[1, digit] = starts[2, digit] = 0
        for i in range(len(row_keys)):
            source[i] = i
            for place in range(_PASSES):
                starts[place, row_keys[i] >> _BITS * place & _DIGITS - 1] += 1
        for place in range(_PASSES):
            total = 0
            for digit in range(_DIGITS):
                count = starts[place, digit]
                starts[place, digit] = total
                total += count
            for i in range(len(row_keys)):
                index = source[i]
                digit = row_keys[index] >> _BITS * place & _DIGITS - 1
                target[starts[place, digit]] = index
                starts[place, digit] += 1
            source, target = target, source
