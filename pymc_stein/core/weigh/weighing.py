"""Weigh the draws: look for walls, find modes, drop burn-in, and apply Stein's identities."""

from dataclasses import replace

import numpy as np

from pymc_stein.core.inputs.sample import Sample, WeightedSample
from pymc_stein.core.numerics.moments import effective_size, weighted_moments
from pymc_stein.core.numerics.rows import evenly_weighted, stratified, working_size
from pymc_stein.core.types import Array, Track
from pymc_stein.core.weigh import checks, walls
from pymc_stein.core.weigh.burn_in import burn_in
from pymc_stein.core.weigh.findings import Findings
from pymc_stein.core.weigh.modes import Cores, find_cores, mode_weights, split_between_modes
from pymc_stein.core.weigh.narrowness import TOO_NARROW
from pymc_stein.core.weigh.stein_weights import stein_weights

_AMPLE_SUPPORT = 4  # times the size; with a smaller effective size, more of a long trace is used
# A subset gains from following the correction even when it rests on fewer draws than it keeps.
_LEAST_SUPPORT = 1 / 3
_FEWEST_FOR_MODES = 40  # draws; two groups of twenty can still show a valley
_MINOR_MODE = 0.01  # a mode this improbable gets too few draws for its width to matter


def weigh(sample: Sample, size: int, debias: bool, track: Track) -> tuple[WeightedSample, Findings]:
    """Weigh enough of the draws to choose `size` from."""
    skipped: list[str] = []
    fallback = _reason_not_to_debias(sample, skipped) if debias else ""
    debias = debias and not fallback
    limit = working_size(size)
    while True:
        weighted = _working_part(sample, limit)
        if debias:
            weighted, findings = _debiased(weighted, size, track)
        else:
            distinct = effective_size(weighted.weights, weighted.sample.first)
            findings = Findings(effective_size=distinct, supported_size=distinct)
        if findings.supported_size >= _AMPLE_SUPPORT * size or limit >= len(sample):
            break
        limit *= 4
    findings.fallback = fallback
    findings.skipped_checks += skipped
    return _condensed(weighted, size), findings


def _working_part(sample: Sample, limit: int) -> WeightedSample:
    """Return at most `limit` rows that stand for the draws as they were given."""
    if sample.weights is None:
        rows = stratified(len(sample), limit)
        part = sample.take(rows)
        return WeightedSample(part, rows, _base_weights(part))
    weights = sample.weights
    if len(sample) > limit:
        weights = np.bincount(evenly_weighted(weights, limit), minlength=len(sample))
    part, rows = _pooled(sample, np.flatnonzero(weights))
    return WeightedSample(part, rows, weights[rows] / weights.sum())


def _pooled(sample: Sample, rows: Array) -> tuple[Sample, Array]:
    """Shuffle weighted draws into one chain, as a nested sampler's rise is no burn-in."""
    rows = np.random.default_rng(0).permutation(rows)
    return replace(sample.take(rows), chain=np.zeros(len(rows), int), weights=None), rows


def _typical_rows(weights: Array) -> Array:
    """Return distinct rows that are spread about as the weighted ones are."""
    return np.unique(evenly_weighted(weights, round(weights.sum() ** 2 / (weights @ weights))))


def _cores(plain: WeightedSample, height: Array, skipped: list[str]) -> Cores | None:
    sample = plain.sample
    assert sample.scores is not None
    rows = _typical_rows(plain.weights * ~burn_in(height, sample.chain))
    rows = rows[sample.first[rows] == rows]
    if len(rows) < _FEWEST_FOR_MODES:
        skipped.append("separate modes")
        return None
    part = sample.take(rows)
    assert part.scores is not None
    return find_cores(part.continuous, part.scores, part.chain)


def _reason_not_to_debias(sample: Sample, skipped: list[str]) -> str:
    if sample.doubt:
        return sample.doubt
    if sample.scores is None:
        return "the model has no gradient"
    if sample.weights is not None:
        sample, _ = _pooled(sample, _typical_rows(sample.weights))
    if sample.find_wall is None and len(sample.distinct) < walls.FEWEST_DRAWS:
        skipped.append("walls in the density")
        return ""
    wall = (sample.find_wall or walls.judge_from_draws)(sample)
    return f"{wall}, so the gradient cannot be used to correct them" if wall else ""


def _base_weights(sample: Sample) -> Array:
    """Weigh draws alike, but a chain that never moved as a single draw."""
    weights = np.ones(len(sample))
    for rows in sample.stuck_chains:
        weights[rows] = 1 / (rows.stop - rows.start)
    return weights / weights.sum()


def _debiased(plain: WeightedSample, size: int, track: Track) -> tuple[WeightedSample, Findings]:
    sample, base = plain.sample, plain.weights
    assert sample.scores is not None
    points, height = sample.continuous, sample.logp
    if height is None:
        variances = weighted_moments(points, base)[1] ** 2
        height = -np.einsum("ij,ij,j->i", sample.scores, sample.scores, variances)
    skipped: list[str] = []
    modes = split_between_modes(points, sample.scores, _cores(plain, height, skipped))
    shares = np.array([base[mode.rows] @ mode.membership for mode in modes])
    shares /= shares.sum()

    settled, weights = np.zeros(len(sample)), np.zeros((len(modes), len(sample)))
    sizes, widths = np.zeros((2, len(modes)))
    for i in track(range(len(modes)), "Weighing"):
        own = modes[i].rows
        kept = base[own] * modes[i].membership * ~burn_in(height[own], sample.chain[own])
        settled[own] += kept
        weights[i, own], sizes[i], widths[i] = stein_weights(
            points[own], modes[i].scores, kept, sample.first[own], _LEAST_SUPPORT * size * shares[i]
        )

    probabilities, found = shares, None
    if len(modes) > 1:
        probabilities, found = mode_weights(sample, modes, base, shares, weights)
    combined = probabilities @ weights
    findings = Findings(
        effective_size(combined, sample.first),
        supported_size=float(1 / np.sum(probabilities**2 / sizes)),
        modes=found,
        skipped_checks=skipped,
        correction=checks.large_correction(sample, base, settled, shares @ weights),
    )
    if (width := widths[probabilities > _MINOR_MODE].min(initial=1)) < TOO_NARROW:
        findings.too_narrow = float(width)
    if np.isinf(widths).all():
        findings.skipped_checks.append("missing tails")
    tilt = 0.0  # with several modes it stays 0, as the gradient cannot see their weights
    findings.disagreement = checks.disagreement(sample, weights[probabilities.argmax()], skipped)
    if len(modes) == 1:
        tilt = max(effective_size(settled, sample.first) / findings.supported_size - 1, 0)
    return WeightedSample(sample, plain.rows, combined, corrected=True, tilt=tilt), findings


def _condensed(weighted: WeightedSample, size: int) -> WeightedSample:
    """Resample a long trace down to the working size, since what follows is quadratic in it."""
    sample, limit = weighted.sample, working_size(size)
    if len(sample) <= limit:
        return weighted
    drawn = evenly_weighted(weighted.weights, limit)
    heaviest = np.argsort(-np.bincount(sample.first, weighted.weights)[sample.distinct])[:size]
    kept = np.union1d(drawn, sample.distinct[heaviest])
    weights = np.bincount(np.searchsorted(kept, drawn), minlength=len(kept)) / limit
    return WeightedSample(
        sample.take(kept), weighted.rows[kept], weights, weighted.corrected, weighted.tilt
    )
