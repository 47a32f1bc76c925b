"""Look at the weights for signs that the draws were not what they should be."""

from typing import NamedTuple

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import (
    between_fraction,
    divided,
    effective_size,
    weighted_moments,
)
from pymc_stein.core.numerics.rows import ROUGH_DRAWS, chunks, evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.findings import LargeCorrection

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


def has_negated_scores(sample: Sample) -> bool:
    """Whether s . (x - mean) is clearly positive on average; under the density it is -d."""
    if sample.scores is None:
        return False
    rows = evenly_spaced(len(sample), ROUGH_DRAWS)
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
    independent = _independent_draws(sample, base, size)
    shifts = abs(changes.shift) * np.sqrt(independent)
    stretches = abs(changes.stretch) * np.sqrt(independent.min())
    return bool(max(shifts.max(), stretches.max()) > _BEYOND_CHANCE)


def _independent_draws(sample: Sample, weights: Array, size: float) -> Array:
    """Return about how many each coordinate holds, by batch means."""
    batches = np.arange(len(sample)) * _BATCHES // len(sample)
    between = between_fraction(sample.points, weights, batches)
    return (_BATCHES - 1) / np.maximum(between, (_BATCHES - 1) / size)


class Weightings(NamedTuple):
    """The draws' weights after each step of weighing."""

    base: Array
    past_burn_in: Array
    corrected: Array
    """By Stein's identities."""
    final: Array
    """These also reweigh any modes. That is no bias, but it shows in the user's figures."""


def large_correction(
    changes: Changes, sample: Sample, weightings: Weightings
) -> LargeCorrection | None:
    """Judge the `changes` from the base weights to the corrected ones."""
    base, past_burn_in, corrected, final = weightings
    size_before = effective_size(base, sample.first)
    size_after = effective_size(corrected, sample.first)
    shift, stretch = changes

    def excess(for_means: Array | float, for_spreads: float) -> Array:
        """Return each change over what chance explains, given so many independent draws."""
        return np.maximum(
            np.abs(shift) / _LARGE_SHIFT * np.sqrt(np.minimum(for_means / _ENOUGH_DRAWS, 1)),
            np.abs(stretch) / _LARGE_STRETCH * np.sqrt(min(for_spreads / _ENOUGH_DRAWS, 1)),
        )

    if_independent = excess(size_before, size_before)
    if if_independent.max() < 1 and size_before < _LARGE_LOSS * size_after:
        return None
    independent = _independent_draws(sample, past_burn_in, size_before)
    # A spread mixes as slowly as whatever sets it, which may be any other coordinate.
    slowest = float(independent.min())
    unexplained = excess(independent, slowest)
    mixes_slowly = slowest < min(size_before / _SLOW_MIXING, _ENOUGH_DRAWS)
    is_explained = mixes_slowly and unexplained.max() < 1
    worst = int((if_independent if is_explained else unexplained).argmax())

    (old_mean,), (old_sd,) = weighted_moments(sample.points[:, [worst]], base)
    (new_mean,), (new_sd,) = weighted_moments(sample.points[:, [worst]], final)
    return LargeCorrection(
        coordinate=worst,
        shift=float(divided(new_mean - old_mean, old_sd)),
        stretch=float(divided(new_sd - old_sd, old_sd)),
        size_before=size_before,
        size_after=effective_size(final, sample.first),
        independent_draws=slowest,
        explained_by_mixing=is_explained,
    )


def median_and_cap(points: Array) -> tuple[Array, Array]:
    """Return each column's rough median, and a cap on distances from it.

    A spread is the mean capped distance, as a few draws from a heavy tail would swing an sd.
    """
    some = np.sort(points[evenly_spaced(len(points), ROUGH_DRAWS)].T).T
    lower, median, upper = some[(np.array([0.1, 0.5, 0.9]) * len(some)).astype(int)]
    return median, upper - lower


def changes_of(points: Array, base: Array, weights: Array) -> Changes:
    """Compare the points under `weights` with the same under `base`."""
    old_mean, old_sd = weighted_moments(points, base)
    new_mean, new_sd = weighted_moments(points, weights)
    median, cap = median_and_cap(points)
    both = np.array([base, weights])
    old_spread, new_spread = np.sum(
        [
            both[:, rows] @ np.minimum(np.abs(points[rows] - median), cap)
            for rows in chunks(len(points), points.shape[1], multiple=64)
        ],
        axis=0,
    )
    shift = divided(new_mean - old_mean, np.where(new_sd > 0, new_sd, old_sd))
    return Changes(shift=shift, stretch=divided(new_spread - old_spread, old_spread))


def disagreement(sample: Sample, weights: Array, skipped: list[str]) -> int | None:
    """Return a coordinate in which the weighted chains differ by far more than chance."""
    masses = np.bincount(sample.chain, weights)
    if np.count_nonzero(masses) < 2:
        return None
    count = 1 / (weights @ weights)
    # The fraction of the variance that would lie between chains of independent draws.
    chance = divided(np.bincount(sample.chain, weights**2), masses).sum() - 1 / count
    if count * (1 - chance) < _LEAST_DEGREES_OF_FREEDOM:
        skipped.append("chains that disagree")
        return None
    fractions = (between_fraction(sample.points, weights, sample.chain) - chance) / (1 - chance)
    return int(fractions.argmax()) if fractions.max() >= _LARGE_DISAGREEMENT else None
