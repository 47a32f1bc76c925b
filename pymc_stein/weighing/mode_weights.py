"""Decide what each of several separate modes should weigh.

Scores cannot see a mode's probability, and neither can its proportion of the draws if chains cross
rarely or never. The log density can.
"""

from itertools import combinations

import numpy as np
from scipy.special import gammaincinv, logsumexp, softmax

from pymc_stein.draws.geometry import Whitening, raise_to_powers
from pymc_stein.draws.sample import Sample
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.numerics.statistics import safe_divide, weighted_moments
from pymc_stein.weighing.findings import ModeFindings, SeparateMode
from pymc_stein.weighing.modes import Mode

_FREE_CROSSING = 0.03  # the standard error of a proportion that chains have fixed for themselves
_CONTRADICTION = 3.5  # standard errors
_SURE_ERROR = 0.025  # of a probability
_USABLE_ERROR = 0.1  # beyond it, the proportions may be as good
_FEWEST_BETWEEN = 5  # draws; with fewer on a mode's border, no chain walked across it
_REGULAR_VISITOR = 1 / 5  # of the most draws that any chain has in a mode
_SAME_LOGP = 0.3  # in sd of the log density

# Estimating a mode's mass
_COVERED = 0.95  # of the fitted normal; its tails could be heavier than the mode's
_LARGEST_ERROR = 0.3  # in log mass; a larger error rests on a few draws, and may be far too low
_NEGLIGIBLE = 20  # in log mass, below the largest mode's
_DRAWS_A_COORDINATE = 1.5  # with fewer, only the variances are fitted
_LEAST_CURVATURE = 1e-9  # keeps the fit proper along a direction in which the density is flat
_FOLDS = 4
_BATCHES = 16  # they outlast autocorrelation


def weigh_modes(
    sample: Sample, modes: list[Mode], base: Array, proportions: Array, weights: Array
) -> tuple[Array, ModeFindings | None]:
    """Return what each mode weighs, and findings unless the proportions stand without doubt.

    `weights` has a row for each mode.
    """
    memberships = np.zeros(weights.shape)
    for membership, mode in zip(memberships, modes, strict=True):
        membership[mode.rows] = mode.membership
    counts = _count_visits(memberships > 0.5, sample.chain, base)
    crosses_freely = (proportions * (1 - proportions) < counts * _FREE_CROSSING**2).all()
    estimates, errors = _estimate_probabilities(sample, modes, weights)
    is_usable = bool(errors.max() <= _USABLE_ERROR)
    is_sure = bool(errors.max() <= _SURE_ERROR)
    chains_agree = False
    if crosses_freely:
        chains_agree = _measure_chain_error(memberships, sample.chain, base) < _FREE_CROSSING
        variances = safe_divide(estimates * (1 - estimates) + 1 / counts, counts) + errors**2
        # A rough estimate's error is itself rough, so it is no evidence against chains that agree.
        is_evidence = is_sure if chains_agree else is_usable
        is_confirmed = is_sure or (chains_agree and sample.converged)
        if is_evidence and np.any((estimates - proportions) ** 2 > _CONTRADICTION**2 * variances):
            chains_agree = False
        elif is_confirmed or _has_real_crossings(sample, memberships):
            return proportions, None
    is_usable &= not chains_agree
    found = []
    for membership, proportion, estimate in zip(memberships, proportions, estimates, strict=True):
        visits = np.bincount(sample.chain, membership)
        chains = np.flatnonzero(visits > _REGULAR_VISITOR * visits.max()).tolist()
        found.append(
            SeparateMode(
                chains=chains,
                proportion=float(proportion),
                probability=float(estimate) if is_usable else None,
            )
        )
    findings = ModeFindings(
        each=found,
        is_sure=is_sure,
        relabelled=_are_relabelled(sample, weights),
        chains_agree=chains_agree,
    )
    return estimates if is_usable else proportions, findings


def _measure_chain_error(memberships: Array, chain: Array, base: Array) -> float:
    """Return the largest standard error of a proportion, by how much it differs between chains."""
    masses = np.bincount(chain, base)
    if (count := np.count_nonzero(masses)) < 2:
        return np.inf
    proportions = np.array(
        [np.bincount(chain, base * membership)[masses > 0] for membership in memberships]
    )
    return float((proportions / masses[masses > 0]).std(axis=1, ddof=1).max() / np.sqrt(count))


def _has_real_crossings(sample: Sample, memberships: Array) -> bool:
    """Pooled or shuffled draws only seem to cross. Discrete steps really do jump valleys."""
    between = (np.abs(memberships - 0.5) < 0.45).sum(axis=1).min()
    return bool(between >= _FEWEST_BETWEEN or len(sample.unordered))


def _count_visits(inside: Array, chain: Array, base: Array) -> Array:
    """Return how many independent draws each proportion rests on, as for a two-state chain."""
    is_step = chain[1:] == chain[:-1]
    proportion = inside.mean(axis=1)
    crossings = ((inside[:, 1:] != inside[:, :-1]) & is_step).sum(axis=1)
    if_independent = 2 * is_step.sum() * proportion * (1 - proportion)
    forgetting = np.minimum(safe_divide(crossings, if_independent), 1)
    return np.maximum(forgetting / (2 - forgetting) / (base @ base), 1)


def _are_relabelled(sample: Sample, weights: Array) -> bool:
    """Whether some two modes are equally high, and their coordinates have changed places."""
    if sample.logp is None:
        return False
    values = np.column_stack([sample.continuous, sample.logp])
    moments = [weighted_moments(values, in_mode) for in_mode in weights]
    for (means, sds), (other_means, other_sds) in combinations(moments, 2):
        gaps = np.abs(means - other_means)
        moved = np.flatnonzero(gaps[:-1] > (sds + other_sds)[:-1])
        swapped = [j for j in moved if (np.abs(other_means[moved] - means[j]) < sds[j]).any()]
        if gaps[-1] < _SAME_LOGP * sds[-1] and 2 * len(swapped) >= max(len(moved), 3):
            return True
    return False


def _estimate_probabilities(
    sample: Sample, modes: list[Mode], weights: Array
) -> tuple[Array, Array]:
    """Return the probabilities and their standard errors, given each mode's weights on the draws.

    The errors are infinite if the probabilities cannot be known.
    """
    unknown = np.zeros(len(modes)), np.full(len(modes), np.inf)
    if sample.logp is None or len(sample.unordered):
        return unknown
    masses, errors = np.zeros((2, len(modes)))
    for i, mode in enumerate(modes):
        logp = sample.logp[mode.rows] + np.log(mode.membership)
        masses[i], errors[i] = estimate_log_mass(
            sample.points[mode.rows], mode.scores, logp, weights[i, mode.rows]
        )
    # A rough estimate is mostly too high, and so enough to tell that a mode does not matter.
    mean_logps = weights @ sample.logp
    contending = masses > masses.max() - _NEGLIGIBLE
    second = np.sort(mean_logps)[-2]
    is_alone = contending.sum() == 1 and second < mean_logps[contending][0] - _NEGLIGIBLE
    if np.isnan(masses).any() or (errors[contending].max() > _LARGEST_ERROR and not is_alone):
        return unknown
    probabilities = softmax(masses)
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    return probabilities, np.linalg.norm(slopes * errors, axis=1)


def estimate_log_mass(
    points: Array, scores: Array, logp: Array, weights: Array
) -> tuple[float, float]:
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
        rest = ~in_fold
        shares = weights[rest] / weights[rest].sum()
        terms[in_fold] += _evaluate_normal(points[in_fold], points[rest], scores[rest], shares)
    if np.isneginf(terms).all():
        return np.nan, np.inf
    total = logsumexp(terms)
    deviations = np.exp(terms - total) - weights
    batches = np.add.reduceat(deviations, space_evenly(len(deviations), _BATCHES))
    return float(-total), float(max(np.linalg.norm(deviations), np.linalg.norm(batches)))


def _evaluate_normal(others: Array, points: Array, scores: Array, weights: Array) -> Array:
    """Evaluate the normal that is fitted to some weighted points and scores at other points."""
    mean, sd = weighted_moments(points, weights)
    moving = sd > 0
    points = (points - mean)[:, moving] / sd[moving]
    others = (others - mean)[:, moving] / sd[moving]
    scores = scores[:, moving] * sd[moving]
    mean_score = weights @ scores
    root = _fit_precision_root(points, scores - mean_score, weights)
    radii = np.square(others @ root - np.linalg.solve(root, mean_score)).sum(axis=1)
    log_g = np.linalg.slogdet(root)[1] - np.log(sd[moving]).sum() - radii / 2
    return np.where(radii < 2 * gammaincinv(points.shape[1] / 2, _COVERED), log_g, -np.inf)


def _fit_precision_root(points: Array, scores: Array, weights: Array) -> Array:
    """Return W with W W' the geometric mean of the scores' covariance and the points' inverse."""
    if _DRAWS_A_COORDINATE * points.shape[1] * (weights @ weights) < 1:
        whitening = Whitening.fit(points, weights)
        if whitening.dimension == points.shape[1]:
            scores = whitening.apply_to_scores(scores)
            curvature = (scores.T * weights) @ scores + _LEAST_CURVATURE * np.eye(points.shape[1])
            return whitening.inverse_root @ raise_to_powers(curvature, 0.25)[0]
    return np.diag((weights @ scores**2 + _LEAST_CURVATURE) ** 0.25)
