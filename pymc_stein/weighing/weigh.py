"""Weigh the draws: look for boundaries, find modes, drop burn-in, and apply Stein's identities."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.sample import Sample, WeightedSample
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import limit_rows, resample_evenly, stratify
from pymc_stein.numerics.statistics import effective_size, weighted_moments
from pymc_stein.weighing.checks import (
    are_beyond_chance,
    find_disagreement,
    judge_correction,
    mark_burn_in,
    measure_changes,
)
from pymc_stein.weighing.findings import Findings
from pymc_stein.weighing.mode_weights import weigh_modes
from pymc_stein.weighing.modes import Cores, Mode, find_cores, split_between_modes
from pymc_stein.weighing.obstacles import FEWEST_DRAWS, judge_from_draws
from pymc_stein.weighing.other_target import find_other_target
from pymc_stein.weighing.tilting import TOO_NARROW, fit_weights

_AMPLE_SUPPORT = 4  # times the size; with a smaller effective size, more of a long trace is used
# A subset gains from following the correction even when it rests on fewer draws than it keeps.
_LEAST_SUPPORT = 1 / 3
_FEWEST_FOR_MODES = 40  # draws; two groups of twenty can still show a valley
_MINOR_MODE = 0.01  # a mode this improbable gets too few draws for its width to matter


def weigh(sample: Sample, size: int, debias: bool, track: Track) -> tuple[WeightedSample, Findings]:
    """Weigh enough of the draws to choose `size` from."""
    skipped: list[str] = []
    fallback = _find_obstacle(sample, skipped) if debias else ""
    weighted, findings = _weigh_enough(sample, size, debias and not fallback, track)
    is_doubtful = weighted.corrected and not findings.shows_a_fault and not sample.imposed
    if is_doubtful and sample.weights is None:
        fallback = find_other_target(weighted.sample, weighted.weights)
        if fallback:
            weighted, findings = _weigh_enough(sample, size, False, track)
            findings.has_other_target = True
    findings.fallback = fallback
    findings.has_other_target |= sample.pooled
    findings.changes_the_run |= bool(sample.stuck_chains)
    findings.skipped_checks += skipped
    return _condense(weighted, size), findings


def _weigh_enough(
    sample: Sample, size: int, debias: bool, track: Track
) -> tuple[WeightedSample, Findings]:
    """Weigh ever more of a long trace, until that amply supports `size` draws."""
    limit = limit_rows(size)
    while True:
        weighted = _take_working_part(sample, limit)
        if debias:
            weighted, findings = _debias(weighted, size, track)
        else:
            distinct = effective_size(weighted.weights, weighted.sample.first)
            findings = Findings(effective_size=distinct, supported_size=distinct)
        if findings.supported_size >= _AMPLE_SUPPORT * size or limit >= len(sample):
            return weighted, findings
        limit *= 4


def _take_working_part(sample: Sample, limit: int) -> WeightedSample:
    """Return at most `limit` rows that stand for the draws as they were given."""
    if sample.weights is None:
        rows = stratify(len(sample), limit)
        part = sample.take(rows)
        return WeightedSample(sample=part, rows=rows, weights=_weigh_alike(part))
    weights = sample.weights
    if len(sample) > limit:
        weights = np.bincount(resample_evenly(weights, limit), minlength=len(sample))
    part, rows = _pool_chains(sample, np.flatnonzero(weights))
    return WeightedSample(sample=part, rows=rows, weights=weights[rows] / weights.sum())


def _pool_chains(sample: Sample, rows: Array) -> tuple[Sample, Array]:
    """Shuffle weighted draws into one chain, as a nested sampler's rise is no burn-in."""
    rows = np.random.default_rng(0).permutation(rows)
    return replace(sample.take(rows), chain=np.zeros(len(rows), int), weights=None), rows


def _pick_typical_rows(weights: Array) -> Array:
    """Return distinct rows that are spread about as the weighted ones are."""
    return np.unique(resample_evenly(weights, round(weights.sum() ** 2 / (weights @ weights))))


def _look_for_modes(given: WeightedSample, logp: Array, skipped: list[str]) -> Cores | None:
    sample = given.sample
    assert sample.scores is not None
    rows = _pick_typical_rows(given.weights * ~mark_burn_in(logp, sample.chain))
    rows = rows[sample.first[rows] == rows]
    if len(rows) < _FEWEST_FOR_MODES:
        skipped.append("separate modes")
        return None
    part = sample.take(rows)
    assert part.scores is not None
    return find_cores(part.continuous, part.scores, part.chain)


def _find_obstacle(sample: Sample, skipped: list[str]) -> str:
    if sample.mismatch:
        return sample.mismatch
    if sample.scores is None:
        return "the model has no gradient"
    if sample.weights is not None:
        sample, _ = _pool_chains(sample, _pick_typical_rows(sample.weights))
    if sample.describe_obstacle is None and len(sample.distinct) < FEWEST_DRAWS:
        skipped.append("boundaries in the density")
        return ""
    boundary = (sample.describe_obstacle or judge_from_draws)(sample)
    return f"{boundary}, so the gradient cannot be used to correct them" if boundary else ""


def _weigh_alike(sample: Sample) -> Array:
    """Weigh draws alike, but a chain that never moved as a single draw."""
    weights = np.ones(len(sample))
    for rows in sample.stuck_chains:
        weights[rows] = 1 / (rows.stop - rows.start)
    return weights / weights.sum()


class _WithinModes(NamedTuple):
    """The draws' weights within each mode, before the modes are weighed against each other."""

    weights: Array
    """Shaped (mode, draw). Each row sums to one."""
    past_burn_in: Array
    """The weights that the draws came with, but zero for burn-in."""
    sizes: Array
    """The effective size of each mode's weights."""
    widths: Array
    """Each mode's spread over the posterior's, in the direction where that is least."""


def _debias(given: WeightedSample, size: int, track: Track) -> tuple[WeightedSample, Findings]:
    """Find the modes, weigh the draws within each, and then weigh the modes."""
    sample = given.sample
    base = given.weights
    assert sample.scores is not None
    logp = _read_heights(given)
    skipped = list[str]()
    cores = _look_for_modes(given, logp, skipped)
    modes = split_between_modes(sample.continuous, sample.scores, cores)
    proportions = np.array([base[mode.rows] @ mode.membership for mode in modes])
    proportions /= proportions.sum()
    within = _weigh_within(modes, given, logp, _LEAST_SUPPORT * size * proportions, track)

    probabilities = proportions
    found = None
    if len(modes) > 1:
        probabilities, found = weigh_modes(sample, modes, base, proportions, within.weights)
    findings = _gather_findings(given, within, proportions, probabilities, skipped)
    findings.modes = found
    findings.shows_a_fault |= len(modes) > 1 or bool(sample.stuck_chains)
    findings.changes_the_run |= found is not None and found.each[0].probability is not None
    tilt = 0.0  # with several modes it stays 0, as the gradient cannot see their weights
    if len(modes) == 1:
        before = effective_size(within.past_burn_in, sample.first)
        tilt = max(before / findings.supported_size - 1, 0)
    weighted = replace(given, weights=probabilities @ within.weights, corrected=True, tilt=tilt)
    return weighted, findings


def _read_heights(given: WeightedSample) -> Array:
    """Without a log density, the size of the score shows how far out a draw lies."""
    sample = given.sample
    if sample.logp is not None:
        return sample.logp
    assert sample.scores is not None
    variances = weighted_moments(sample.continuous, given.weights)[1] ** 2
    return -np.einsum("ij,ij,j->i", sample.scores, sample.scores, variances)


def _weigh_within(
    modes: list[Mode], given: WeightedSample, logp: Array, least_sizes: Array, track: Track
) -> _WithinModes:
    sample = given.sample
    points = given.sample.continuous
    past_burn_in = np.zeros(len(sample))
    weights = np.zeros((len(modes), len(sample)))
    sizes, widths = np.zeros((2, len(modes)))
    for i in track(range(len(modes)), "Weighing"):
        rows = modes[i].rows
        is_past = ~mark_burn_in(logp[rows], sample.chain[rows])
        kept = given.weights[rows] * modes[i].membership * is_past
        past_burn_in[rows] += kept
        weights[i, rows], sizes[i], widths[i] = fit_weights(
            points[rows], modes[i].scores, kept, sample.first[rows], least_sizes[i]
        )
    return _WithinModes(weights=weights, past_burn_in=past_burn_in, sizes=sizes, widths=widths)


def _gather_findings(
    given: WeightedSample,
    within: _WithinModes,
    proportions: Array,
    probabilities: Array,
    skipped: list[str],
) -> Findings:
    """Note what the weights support, how far they moved the draws, and what they left wrong."""
    sample = given.sample
    corrected = proportions @ within.weights
    final = probabilities @ within.weights
    changes = measure_changes(sample.points, given.weights, corrected)
    findings = Findings(
        effective_size=effective_size(final, sample.first),
        supported_size=float(1 / np.sum(probabilities**2 / within.sizes)),
        skipped_checks=skipped,
        correction=judge_correction(changes, given, within.past_burn_in, corrected, final),
    )
    findings.shows_a_fault = bool((given.weights[within.past_burn_in == 0] > 0).any())
    findings.changes_the_run = (
        findings.correction is not None
        or findings.shows_a_fault
        or are_beyond_chance(changes, sample, given.weights)
    )
    if (width := within.widths[probabilities > _MINOR_MODE].min(initial=1)) < TOO_NARROW:
        findings.too_narrow = float(width)
    if np.isinf(within.widths).all():
        skipped.append("missing tails")
    heaviest = within.weights[probabilities.argmax()]
    findings.disagreement = find_disagreement(sample, heaviest, skipped)
    return findings


def _condense(weighted: WeightedSample, size: int) -> WeightedSample:
    """Resample a long trace down to the working size, since what follows is quadratic in it."""
    sample = weighted.sample
    limit = limit_rows(size)
    if len(sample) <= limit:
        return weighted
    drawn = resample_evenly(weighted.weights, limit)
    heaviest = np.argsort(-np.bincount(sample.first, weighted.weights)[sample.distinct])[:size]
    kept = np.union1d(drawn, sample.distinct[heaviest])
    weights = np.bincount(np.searchsorted(kept, drawn), minlength=len(kept)) / limit
    return replace(weighted, sample=sample.take(kept), rows=weighted.rows[kept], weights=weights)
