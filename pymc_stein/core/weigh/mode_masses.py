"""Estimate how much probability each of several separate modes holds.

Scores cannot see that, and neither can the share of draws in a mode when chains cross rarely or
never. The log density can.
"""

import numpy as np
from scipy.special import gammaincinv, logsumexp, softmax

from pymc_stein.core.moments import weighted_moments
from pymc_stein.core.sample import Sample
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.modes import Mode
from pymc_stein.core.whitening import Whitening, matrix_powers

_COVERED = 0.95  # of the fitted normal; its tails could be heavier than the mode's
_LARGEST_ERROR = 0.3  # in log mass; with more, the shares of the draws may be as good
_NEGLIGIBLE = 20  # in log mass, below the largest mode's
_DRAWS_A_COORDINATE = 3  # with fewer, only the variances are fitted
_LEAST_CURVATURE = 1e-9  # keeps the fit proper along a direction in which the density is flat


def mode_probabilities(sample: Sample, modes: list[Mode], weights: Array) -> Array | None:
    """Return the probabilities, given each mode's weights on the draws; None if unknowable."""
    if sample.logp is None or len(sample.unordered):
        return None
    masses, errors = np.zeros((2, len(modes)))
    for i, mode in enumerate(modes):
        logp = sample.logp[mode.rows] + np.log(mode.membership)
        masses[i], errors[i] = log_mass(
            sample.points[mode.rows], mode.scores, logp, weights[i, mode.rows]
        )
    # A rough estimate is enough to tell that a mode does not matter.
    contending = errors[masses > masses.max() - _NEGLIGIBLE]
    if np.isnan(masses).any() or (len(contending) > 1 and contending.max() > _LARGEST_ERROR):
        return None
    return softmax(masses)


def log_mass(points: Array, scores: Array, logp: Array, weights: Array) -> tuple[float, float]:
    """Estimate the log of a mode's unnormalised mass, and its standard error.

    This is reciprocal importance sampling (Gelfand and Dey, 1994).
    For any density g, E[g / p] over the mode is 1 / mass. Here g is a normal fitted to points and
    scores, cut to its central ellipsoid. The fit is exact for a normal mode whatever the draws;
    for other shapes the estimate is still consistent.
    """
    mean, sd = weighted_moments(points, weights)
    moving = sd > 0
    x, s = (points - mean)[:, moving] / sd[moving], scores[:, moving] * sd[moving]
    root, mean_score = _precision_root(x, s - weights @ s, weights), weights @ s
    radii = np.square(x @ root - np.linalg.solve(root, mean_score)).sum(axis=1)
    log_g = np.linalg.slogdet(root)[1] - np.log(sd[moving]).sum() - radii / 2
    inside = (radii < 2 * gammaincinv(x.shape[1] / 2, _COVERED)) & (weights > 0)
    if not inside.any():
        return np.nan, np.inf
    terms = np.log(weights[inside]) + (log_g - logp)[inside]
    total = logsumexp(terms)
    deviations = -weights
    deviations[inside] += np.exp(terms - total)
    return float(-total), float(np.linalg.norm(deviations))


def _precision_root(x: Array, s: Array, weights: Array) -> Array:
    """Return W with W W' the geometric mean of the scores' covariance and the points' inverse."""
    if _DRAWS_A_COORDINATE * x.shape[1] * (weights @ weights) < 1:
        whitening = Whitening.full(x, weights)
        if whitening.dimension == x.shape[1]:
            s = whitening.scores(s)
            curvature = (s.T * weights) @ s + _LEAST_CURVATURE * np.eye(x.shape[1])
            return whitening.inverse_root @ matrix_powers(curvature, 0.25)[0]
    return np.diag((weights @ s**2 + _LEAST_CURVATURE) ** 0.25)
