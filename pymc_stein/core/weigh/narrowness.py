"""Find the direction in which draws are narrowest, compared with their target."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_stein.core.moments import divided, weighted_moments
from pymc_stein.core.sample import evenly_spaced
from pymc_stein.core.types import Array

TOO_NARROW = 0.8


def narrowest(points: Array, scores: Array, weights: Array) -> tuple[float, Array]:
    """Return an upper bound on that relative width, and each draw's s x in that direction.

    Along any direction -E[s x] is 1 under the target, and about the ratio of variances
    otherwise. The direction is found in one half of the draws and measured in the other.
    """
    half, width = len(points) // 2, points.shape[1]
    if min(np.count_nonzero(weights[:half]), np.count_nonzero(weights[half:])) < 50:
        return np.inf, np.zeros(len(points))
    mean, sd = weighted_moments(points, weights)

    def project(rows: slice, direction: Array) -> tuple[Array, Array]:
        covector = divided(direction, sd)
        return points[rows] @ covector - mean @ covector, scores[rows] @ (direction * sd)

    def apply(direction: Array) -> Array:
        x, s = (weights[:half] * part for part in project(slice(half), direction))
        both = (x @ scores[:half]) * sd + divided(s @ points[:half] - s.sum() * mean, sd)
        return (sd == 0) * direction - both / (2 * weights[:half].sum())

    if width <= 20:
        direction = np.linalg.eigh([apply(axis) for axis in np.eye(width)])[1][:, 0]
    else:
        shifted = LinearOperator((width, width), lambda v: apply(v) + 10 * v, dtype=float)
        direction = eigsh(shifted, 1, which="SA", v0=np.ones(width), tol=0.03, ncv=15)[1][:, 0]
    products = np.multiply(*project(slice(None), direction))
    shares = weights[half:] / weights[half:].sum()
    ratio = -shares @ products[half:]
    # Batches of neighbouring draws give a standard error that allows for autocorrelation.
    batches = np.add.reduceat(shares * (products[half:] + ratio), evenly_spaced(len(shares), 20))
    return float(np.sqrt(max(ratio + 4 * np.linalg.norm(batches), 0))), products
