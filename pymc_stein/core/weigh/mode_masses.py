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

_COVERED = 0.95
_LARGEST_ERROR, _NEGLIGIBLE = 0.3, 20  # in log mass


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

    For any density g, E[g / p] over the mode is 1 / mass. Here g is a normal fitted to points and
    scores, cut to its central ellipsoid. The fit is exact for a normal mode whatever the draws;
    for other shapes the estimate is still consistent.
    """
    mean, sd = weighted_moments(points, weights)
    moving = sd > 0
    x, s = (points - mean)[:, moving] / sd[moving], scores[:, moving] * sd[moving]
    whitening, mean_score = _whitening(x, s - weights @ s, weights), weights @ s
    radii = np.square(x @ whitening - np.linalg.solve(whitening, mean_score)).sum(axis=1)
    log_g = np.linalg.slogdet(whitening)[1] - np.log(sd[moving]).sum() - radii / 2
    inside = (radii < 2 * gammaincinv(x.shape[1] / 2, _COVERED)) & (weights > 0)
    if not inside.any():
        return np.nan, np.inf
    terms = np.log(weights[inside]) + (log_g - logp)[inside]
    total = logsumexp(terms)
    deviations = -weights
    deviations[inside] += np.exp(terms - total)
    return float(-total), float(np.linalg.norm(deviations))


def _whitening(x: Array, s: Array, weights: Array) -> Array:
    """Return W with W W' the geometric mean of the scores' covariance and the points' inverse."""
    if 3 * x.shape[1] * (weights @ weights) > 1:
        return np.diag((weights @ s**2 + 1e-12) ** 0.25)
    variances, axes = np.linalg.eigh((x.T * weights) @ x)
    sds = np.sqrt(np.maximum(variances, 1e-12))
    s = s @ (axes * sds)
    curvatures, rotation = np.linalg.eigh((s.T * weights) @ s)
    return (axes / sds) @ rotation * np.maximum(curvatures, 1e-12) ** 0.25
