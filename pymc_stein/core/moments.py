"""Weighted column statistics that make no copy of the draws."""

import numpy as np

from pymc_stein.core.runtime import jit
from pymc_stein.core.types import Array


@jit
def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's mean and sd; the sd is exactly 0 where the column is constant."""
    origin = points[np.argmax(weights)]
    shift, variance = np.zeros(len(origin)), np.zeros(len(origin))
    for i in range(len(points)):
        for j in range(len(origin)):
            shift[j] += weights[i] * (points[i, j] - origin[j])
    mean = origin + shift
    for i in range(len(points)):
        for j in range(len(origin)):
            variance[j] += weights[i] * (points[i, j] - mean[j]) * (points[i, j] - mean[j])
    return mean, np.sqrt(variance)


@jit
def capped_deviations(points: Array, center: Array, weights: Array, caps: Array) -> Array:
    """Return each column's mean absolute deviation from `center`, counting none above its cap."""
    deviations = np.zeros(len(center))
    for i in range(len(points)):
        for j in range(len(center)):
            deviations[j] += weights[i] * min(abs(points[i, j] - center[j]), caps[j])
    return deviations


def uniform(count: int) -> Array:
    """Return equal weights."""
    return np.full(count, 1 / count)


def divided(values: Array, scale: Array) -> Array:
    """Divide, giving 0 in the coordinates whose scale is 0."""
    return values * np.divide(1, scale, out=np.zeros(np.shape(scale)), where=scale > 0)
