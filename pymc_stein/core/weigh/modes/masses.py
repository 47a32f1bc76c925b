"""Estimate how much probability each of several separate modes holds.

Scores cannot see that, and neither can the proportion of draws in a mode when chains cross rarely
or never. The log density can.
"""

import numpy as np
from scipy.special import gammaincinv, logsumexp, softmax

from pymc_stein.core.geometry.whitening import Whitening, matrix_powers
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import weighted_moments
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.modes.splitting import Mode

_COVERED = 0.95  # of the fitted normal; its tails could be heavier than the mode's
_LARGEST_ERROR = 0.3  # in log mass; a larger error rests on a few draws, and may be far too low
_NEGLIGIBLE = 20  # in log mass, below the largest mode's
_DRAWS_A_COORDINATE = 1.5  # with fewer, only the variances are fitted
_LEAST_CURVATURE = 1e-9  # keeps the fit proper along a direction in which the density is flat
_FOLDS = 4
_BATCHES = 16  # they outlast autocorrelation


def mode_probabilities(sample: Sample, modes: list[Mode], weights: Array) -> tuple[Array, Array]:
    """Return the probabilities and their standard errors, given each mode's weights on the draws.

    The errors are infinite if the probabilities cannot be known.
    """
    unknown = np.zeros(len(modes)), np.full(len(modes), np.inf)
    if sample.logp is None or len(sample.unordered):
        return unknown
    masses, errors = np.zeros((2, len(modes)))
    for i, mode in enumerate(modes):
        logp = sample.logp[mode.rows] + np.log(mode.membership)
        masses[i], errors[i] = log_mass(
            sample.points[mode.rows], mode.scores, logp, weights[i, mode.rows]
        )
    # A rough estimate is mostly too high, and so enough to tell that a mode does not matter.
    mean_logps = weights @ sample.logp
    contending = masses > masses.max() - _NEGLIGIBLE
    is_alone = (
        contending.sum() == 1 and np.sort(mean_logps)[-2] < mean_logps[contending][0] - _NEGLIGIBLE
    )
    if np.isnan(masses).any() or (errors[contending].max() > _LARGEST_ERROR and not is_alone):
        return unknown
    probabilities = softmax(masses)
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    return probabilities, np.linalg.norm(slopes * errors, axis=1)


def log_mass(points: Array, scores: Array, logp: Array, weights: Array) -> tuple[float, float]:
    """Estimate the log of a mode's unnormalised mass, and its standard error.

    This is reciprocal importance sampling (Gelfand and Dey, 1994).
    For any density g, E[g / p] over the mode is 1 / mass. Here g is a normal fitted to points and
    scores, cut to its central ellipsoid. The fit is exact for a normal mode whatever the draws;
    for other shapes it is made on other draws than it is used on, which would bias it.
    """
    live = np.flatnonzero(weights)
    points = points[live]
    scores = scores[live]
    logp = logp[live]
    weights = weights[live]
    folds = np.minimum(((np.cumsum(weights) - weights / 2) * _FOLDS).astype(int), _FOLDS - 1)
    terms = np.log(weights) - logp
    for fold in np.unique(folds):
        in_fold = folds == fold
        if np.count_nonzero(~in_fold) < 2:
            return np.nan, np.inf
        others = weights[~in_fold] / weights[~in_fold].sum()
        terms[in_fold] += _log_g(points[in_fold], points[~in_fold], scores[~in_fold], others)
    if np.isneginf(terms).all():
        return np.nan, np.inf
    total = logsumexp(terms)
    deviations = np.exp(terms - total) - weights
    batches = np.add.reduceat(deviations, evenly_spaced(len(deviations), _BATCHES))
    return float(-total), float(max(np.linalg.norm(deviations), np.linalg.norm(batches)))


def _log_g(others: Array, points: Array, scores: Array, weights: Array) -> Array:
    """Evaluate the normal that is fitted to some weighted points and scores at other points."""
    mean, sd = weighted_moments(points, weights)
    moving = sd > 0
    points = (points - mean)[:, moving] / sd[moving]
    others = (others - mean)[:, moving] / sd[moving]
    scores = scores[:, moving] * sd[moving]
    mean_score = weights @ scores
    root = _precision_root(points, scores - mean_score, weights)
    radii = np.square(others @ root - np.linalg.solve(root, mean_score)).sum(axis=1)
    log_g = np.linalg.slogdet(root)[1] - np.log(sd[moving]).sum() - radii / 2
    return np.where(radii < 2 * gammaincinv(points.shape[1] / 2, _COVERED), log_g, -np.inf)


def _precision_root(points: Array, scores: Array, weights: Array) -> Array:
    """Return W with W W' the geometric mean of the scores' covariance and the points' inverse."""
    if _DRAWS_A_COORDINATE * points.shape[1] * (weights @ weights) < 1:
        whitening = Whitening.full(points, weights)
        if whitening.dimension == points.shape[1]:
            scores = whitening.scores(scores)
            curvature = (scores.T * weights) @ scores + _LEAST_CURVATURE * np.eye(points.shape[1])
            return whitening.inverse_root @ matrix_powers(curvature, 0.25)[0]
    return np.diag((weights @ scores**2 + _LEAST_CURVATURE) ** 0.25)
