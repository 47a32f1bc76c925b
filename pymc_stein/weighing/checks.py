"""Look at draws and their weights for signs that they are not what they should be."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_stein.draws.sample import Sample, WeightedSample
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import ROUGH_DRAWS, chunks, space_evenly, split_chains
from pymc_stein.numerics.statistics import (
    effective_size,
    measure_between,
    safe_divide,
    weighted_moments,
)
from pymc_stein.weighing.findings import LargeCorrection

_SHORTEST_BURN_IN = 3  # one or two low draws open a chain by chance

_LARGE_SHIFT = 0.2  # in sd; it moves an interval visibly
_LARGE_STRETCH = 0.12  # relative; so does this
_ENOUGH_DRAWS = 900  # with this many independent draws those are six standard errors
_CLEARLY = 4  # standard errors, and times less than a mere change of sign would give
_BEYOND_CHANCE = 5  # standard errors by batch means; one coordinate in 50,000 gets that far
_LARGE_LOSS = 2  # the factor by which the effective size may fall unremarked
_SLOW_MIXING = 4  # draws for each independent one; batch means are not this far off by chance
_BATCHES = 32  # whose means show autocorrelation, to within a quarter
_LARGE_DISAGREEMENT = 0.5  # of the variance lies between chains: an R-hat of 1.4
_LEAST_DEGREES_OF_FREEDOM = 30  # within chains; with fewer, chance reaches that fraction

# Whether earlier draws stand for a run
_FALSE_ALARMS = 1e-4  # for independent draws of it; an alarm refuses the call
_MOST_COLUMNS = 256  # each costs a search for every draw
_FAR_OUT = 6  # in the kept draws' sd
_FEWEST_DRAWS = 10  # fewer have no sd to speak of


def mark_burn_in(logp: Array, chain: Array) -> Array:
    """Mark each chain's opening run of draws that lie lower than all of its second half."""
    marked = np.zeros(len(logp), bool)
    for rows in split_chains(chain):
        values = logp[rows]
        length = np.argmax(values >= values[len(values) // 2 :].min())
        marked[rows][:length] = length >= _SHORTEST_BURN_IN
    return marked


def has_negated_scores(sample: Sample) -> bool:
    """Whether s . (x - mean) is clearly positive on average; under the density it is -d."""
    if sample.scores is None:
        return False
    rows = space_evenly(len(sample), ROUGH_DRAWS)
    points = sample.continuous[rows]
    products = np.einsum("ij,ij->i", points - points.mean(axis=0), sample.scores[rows])
    with np.errstate(all="ignore"):
        least = products.mean() - _CLEARLY * products.std() / np.sqrt(len(rows))
    return bool(least > sample.dimension / _CLEARLY)


class Changes(NamedTuple):
    """What new weights do to each coordinate."""

    shift: Array
    """Of the mean, in sd."""
    stretch: Array
    """Of the distances from the old median, relative."""


def are_beyond_chance(changes: Changes, sample: Sample, base: Array) -> bool:
    """Whether some change is larger than the run's Monte Carlo error can be."""
    largest = np.maximum(abs(changes.shift), abs(changes.stretch))
    size = effective_size(base, sample.first)
    if largest.max() * np.sqrt(size) < _BEYOND_CHANCE:
        return False
    independent = _count_independent(sample, base, size)
    shifts = abs(changes.shift) * np.sqrt(independent)
    stretches = abs(changes.stretch) * np.sqrt(independent.min())
    return bool(max(shifts.max(), stretches.max()) > _BEYOND_CHANCE)


def _count_independent(sample: Sample, weights: Array, size: float) -> Array:
    """Return about how many each coordinate holds, by batch means."""
    batches = np.arange(len(sample)) * _BATCHES // len(sample)
    between = measure_between(sample.points, weights, batches)
    return (_BATCHES - 1) / np.maximum(between, (_BATCHES - 1) / size)


def judge_correction(
    changes: Changes, given: WeightedSample, past_burn_in: Array, corrected: Array, final: Array
) -> LargeCorrection | None:
    """Judge the `changes` from the given weights to those that Stein's identities `corrected`.

    The `final` ones also reweigh any modes. That is no bias, but it shows in the user's figures.
    """
    sample = given.sample
    base = given.weights
    size_before = effective_size(base, sample.first)
    size_after = effective_size(corrected, sample.first)
    shift, stretch = changes

    def measure_excess(for_means: Array | float, for_spreads: float) -> Array:
        """Return each change over what chance explains, given so many independent draws."""
        return np.maximum(
            np.abs(shift) / _LARGE_SHIFT * np.sqrt(np.minimum(for_means / _ENOUGH_DRAWS, 1)),
            np.abs(stretch) / _LARGE_STRETCH * np.sqrt(min(for_spreads / _ENOUGH_DRAWS, 1)),
        )

    if_independent = measure_excess(size_before, size_before)
    if if_independent.max() < 1 and size_before < _LARGE_LOSS * size_after:
        return None
    independent = _count_independent(sample, past_burn_in, size_before)
    # A spread mixes as slowly as whatever sets it, which may be any other coordinate.
    slowest = float(independent.min())
    unexplained = measure_excess(independent, slowest)
    mixes_slowly = slowest < min(size_before / _SLOW_MIXING, _ENOUGH_DRAWS)
    is_explained = mixes_slowly and unexplained.max() < 1
    worst = int((if_independent if is_explained else unexplained).argmax())

    (old_mean,), (old_sd,) = weighted_moments(sample.points[:, [worst]], base)
    (new_mean,), (new_sd,) = weighted_moments(sample.points[:, [worst]], final)
    return LargeCorrection(
        coordinate=worst,
        shift=float(safe_divide(new_mean - old_mean, old_sd)),
        stretch=float(safe_divide(new_sd - old_sd, old_sd)),
        size_before=size_before,
        size_after=effective_size(final, sample.first),
        independent_draws=slowest,
        explained_by_mixing=is_explained,
    )


def find_median_and_cap(points: Array) -> tuple[Array, Array]:
    """Return each column's rough median, and a cap on distances from it.

    A spread is the mean capped distance, as a few draws from a heavy tail would swing an sd.
    """
    some = np.sort(points[space_evenly(len(points), ROUGH_DRAWS)].T).T
    lower, median, upper = some[(np.array([0.1, 0.5, 0.9]) * len(some)).astype(int)]
    return median, upper - lower


def measure_changes(points: Array, base: Array, weights: Array) -> Changes:
    """Compare the points under `weights` with the same under `base`."""
    old_mean, old_sd = weighted_moments(points, base)
    new_mean, new_sd = weighted_moments(points, weights)
    median, cap = find_median_and_cap(points)
    both = np.array([base, weights])
    old_spread, new_spread = np.sum(
        [
            both[:, rows] @ np.minimum(np.abs(points[rows] - median), cap)
            for rows in chunks(len(points), points.shape[1], multiple=64)
        ],
        axis=0,
    )
    shift = safe_divide(new_mean - old_mean, np.where(new_sd > 0, new_sd, old_sd))
    return Changes(shift=shift, stretch=safe_divide(new_spread - old_spread, old_spread))


def find_disagreement(sample: Sample, weights: Array, skipped: list[str]) -> int | None:
    """Return a coordinate in which the weighted chains differ by far more than chance."""
    masses = np.bincount(sample.chain, weights)
    if np.count_nonzero(masses) < 2:
        return None
    count = 1 / (weights @ weights)
    # The fraction of the variance that would lie between chains of independent draws.
    chance = safe_divide(np.bincount(sample.chain, weights**2), masses).sum() - 1 / count
    if count * (1 - chance) < _LEAST_DEGREES_OF_FREEDOM:
        skipped.append("chains that disagree")
        return None
    fractions = (measure_between(sample.points, weights, sample.chain) - chance) / (1 - chance)
    return int(fractions.argmax()) if fractions.max() >= _LARGE_DISAGREEMENT else None


def require_standing_for(
    points: Array, chain: Array, weights: Array, kept: Array, name: str
) -> None:
    """Refuse `kept` rows that were chosen under other weights than these."""
    points = points[:, space_evenly(points.shape[1], _MOST_COLUMNS)]
    if len(kept) < _FEWEST_DRAWS:
        return
    if _ranks_differ(points, weights, kept) or _lacks_burn_in(points, chain, weights, kept):
        raise ValueError(
            f"The draws of {name} do not stand for idata as it is, and nothing records why. Pass "
            "the weights that they were chosen with (all 1, if there were none), or the whole "
            "result, with its stein_diagnostics."
        )


def _ranks_differ(points: Array, weights: Array, kept: Array) -> bool:
    """Rank the run among the kept draws, and compare the ranks' mean and spread with theirs."""
    errors = []
    for column in points.T:
        ordered = np.sort(column[kept])
        below = np.searchsorted(ordered, column) + np.searchsorted(ordered, column, side="right")
        ranks = below / len(kept) - 1  # uniform on -1 to 1, with a variance of 1/3
        errors.append((weights @ ranks) * np.sqrt(3))
        errors.append((weights @ abs(ranks) - abs(ranks[kept]).mean()) * np.sqrt(12))
    limit = -ndtri(_FALSE_ALARMS / 2 / len(errors))
    return bool(np.abs(errors).max() * np.sqrt(len(kept)) > limit)


def _lacks_burn_in(points: Array, chain: Array, weights: Array, kept: Array) -> bool:
    """A short burn-in moves no rank, but would be the run's whole tail."""
    distances = abs(safe_divide(points - points[kept].mean(axis=0), points[kept].std(axis=0)))
    farthest = distances.max(axis=1)
    is_opening = mark_burn_in(-farthest, chain) & (weights > 0)
    return bool(not is_opening[kept].any() and (farthest[is_opening] > _FAR_OUT).any())
