"""Find the direction in which draws are narrowest, compared with their target."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array

TOO_NARROW = 0.8  # at this relative width a 90% interval covers only 81%
BEYOND_REPAIR = 0.5  # weights that would widen such draws enough have a very heavy tail
_FEWEST_DRAWS = 50  # in each half; fewer cannot both find a direction and measure it
_DENSE_UP_TO = 20  # coordinates; an iterative solver needs about as many products
_SPECTRAL_SHIFT = 10  # makes the solver's relative tolerance an absolute one
_BATCHES = 20  # long enough to outlast autocorrelation, and enough for a standard error
_STANDARD_ERRORS = 4  # so that good draws are almost never called narrow


def narrowest(points: Array, scores: Array, weights: Array) -> tuple[float, Array]:
    """Return an upper bound on that relative width, and each draw's s x in that direction.

    Along any direction -E[s x] is 1 under the target, and about the ratio of variances
    otherwise. The direction is found in one half of the draws and measured in the other.
    The bound is infinite if there are too few draws to tell.
    """
    half = len(points) // 2
    width = points.shape[1]
    if min(np.count_nonzero(weights[:half]), np.count_nonzero(weights[half:])) < _FEWEST_DRAWS:
        return np.inf, np.zeros(len(points))
    mean, sd = weighted_moments(points, weights)

    def project(rows: slice, direction: Array) -> tuple[Array, Array]:
        covector = divided(direction, sd)
        return points[rows] @ covector - mean @ covector, scores[rows] @ (direction * sd)

    def apply(direction: Array) -> Array:
        positions, slopes = (weights[:half] * part for part in project(slice(half), direction))
        of_scores = (positions @ scores[:half]) * sd
        of_points = divided(slopes @ points[:half] - slopes.sum() * mean, sd)
        return (sd == 0) * direction - (of_scores + of_points) / (2 * weights[:half].sum())

    if width <= _DENSE_UP_TO:
        direction = np.linalg.eigh([apply(axis) for axis in np.eye(width)])[1][:, 0]
    else:
        shifted = LinearOperator(
            (width, width), lambda v: apply(v) + _SPECTRAL_SHIFT * v, dtype=float
        )
        direction = eigsh(shifted, 1, which="SA", v0=np.ones(width), tol=0.03, ncv=15)[1][:, 0]
    products = np.multiply(*project(slice(None), direction))
    masses = weights[half:] / weights[half:].sum()
    ratio = -masses @ products[half:]
    # Batches of neighbouring draws give a standard error that allows for autocorrelation.
    batches = np.add.reduceat(
        masses * (products[half:] + ratio), evenly_spaced(len(masses), _BATCHES)
    )
    return float(np.sqrt(max(ratio + _STANDARD_ERRORS * np.linalg.norm(batches), 0))), products
