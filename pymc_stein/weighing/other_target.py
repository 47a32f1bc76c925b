"""Tell draws that follow another distribution than the density from draws that are merely noisy.

A run that was resampled, fitted in two stages or pooled over data sets differs from its model on
purpose. Its weights then move a mean or a spread by more than its Monte Carlo error, and nothing
in the run accounts for that.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_stein.draws.sample import Sample
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import chunks, find_chain_edges, split_chains
from pymc_stein.numerics.runtime import single_threaded_blas
from pymc_stein.numerics.statistics import (
    equal_weights,
    measure_between,
    safe_divide,
    variance_of_sum,
    weighted_moments,
)
from pymc_stein.weighing.checks import find_median_and_cap, mark_burn_in
from pymc_stein.weighing.tilting import fit_weights

_LEAST_SIZE = 30  # effective draws; weights that stop there have moved far enough to tell
_FALSE_ALARMS = 0.002  # of healthy runs, if errors were normal and their sizes known
_MOST_TESTED = 16  # quantities; each takes an autocorrelation
_WELL_MIXED = 40  # independent draws in each chain; with fewer, its error cannot be read off it
_ERROR_MARGIN = 1.5  # for a variance that is estimated from so few


class _Marginals:
    """Each coordinate, and then each one's distance from its median, which measures its spread."""

    def __init__(self, points: Array) -> None:
        self._points = points
        self._median, self._cap = find_median_and_cap(points)

    def __len__(self) -> int:
        return 2 * self._points.shape[1]

    def standardize(self, places: Array) -> Array:
        """Return a standardised row for each of some of them."""
        is_distance, columns = np.divmod(places, self._points.shape[1])
        values = np.where(is_distance, self._measure_distances(columns), self._points[:, columns])
        return safe_divide(values - values.mean(axis=0), values.std(axis=0)).T

    def measure_changes(self, before: Array, after: Array) -> Array:
        """Return how far new weights move each one's mean, in its sd."""

        def measure(values: Array) -> Array:
            mean, sd = weighted_moments(values, before)
            return safe_divide(after @ values - mean, sd)

        return self.apply(measure)

    def apply(self, statistic: Callable[[Array], Array]) -> Array:
        """Return a statistic of each one, computed for a few columns at a time."""
        parts = list(chunks(*self._points.shape[::-1]))
        of_points = [statistic(self._points[:, columns]) for columns in parts]
        of_distances = [statistic(self._measure_distances(columns)) for columns in parts]
        return np.hstack(of_points + of_distances)

    def _measure_distances(self, columns: slice | Array) -> Array:
        distances = np.abs(self._points[:, columns] - self._median[columns])
        return np.minimum(distances, self._cap[columns])


def measure_excess(sample: Sample) -> tuple[float, float]:
    """Return the largest change that the density asks for, over what chance allows and in sd."""
    assert sample.scores is not None
    assert sample.logp is not None
    base = (~mark_burn_in(sample.logp, sample.chain)).astype(float)
    base /= base.sum()
    with single_threaded_blas():
        tilted = fit_weights(sample.continuous, sample.scores, base, sample.first, _LEAST_SIZE)
    marginals = _Marginals(sample.points)
    changes = abs(marginals.measure_changes(base, tilted.weights))
    largest = np.argsort(-changes)[:_MOST_TESTED]
    errors = _estimate_errors(marginals.standardize(largest), split_chains(sample.chain))
    excess = np.max(changes[largest] / errors) / _find_limit(len(changes))
    return float(excess), float(changes.max())


def find_other_target(sample: Sample, weights: Array) -> str:
    """Say why the draws seem meant to differ from the density, which asks for `weights`.

    The run must show no burn-in, stuck chain or separate modes.
    """
    chain_lengths = np.diff(find_chain_edges(sample.chain))
    can_compare_chains = len(chain_lengths) > 1 and chain_lengths.min() >= _WELL_MIXED
    if not sample.healthy and not can_compare_chains:
        return ""
    marginals = _Marginals(sample.points)
    changes = abs(marginals.measure_changes(equal_weights(len(sample)), weights))
    limit = _find_limit(len(changes))
    if changes.max() * np.sqrt(len(sample)) < limit:  # even for independent draws
        return ""

    chains = split_chains(sample.chain)
    largest = np.argsort(-changes)[:_MOST_TESTED]
    series = marginals.standardize(largest)
    differing = _find_difference(marginals, sample.chain) if can_compare_chains else None
    if differing is not None:
        # What lies between such chains is no error.
        series = np.hstack([_centre(series[:, rows]) for rows in chains])
    excess = changes[largest] / _estimate_errors(series, chains)
    if excess.max() < limit:
        return ""
    if differing is not None:
        name = sample.name_coordinate(differing % sample.points.shape[1])
        return (
            f"the chains disagree about {name}, though each mixes well and no valley lies between "
            "them, as when fits to several data sets are pooled"
        )
    if sample.healthy:
        name = sample.name_coordinate(int(largest[excess.argmax()]) % sample.points.shape[1])
        return (
            f"the model would move {name} by more than its Monte Carlo error, and the run shows no "
            "cause for that, as after resampling or a fit in two stages"
        )
    return ""


def _find_difference(marginals: _Marginals, chain: Array) -> int | None:
    """Return a quantity in which the chains differ beyond chance, if each of them mixes well."""
    chains = split_chains(chain)
    weights = equal_weights(len(chain))
    fractions = marginals.apply(lambda values: measure_between(values, weights, chain))
    suspects = np.argsort(-fractions)[:_MOST_TESTED]
    series = marginals.standardize(suspects)
    misfits = np.zeros(len(suspects))
    for rows in chains:
        within = _centre(series[:, rows])
        length = rows.stop - rows.start
        error = _estimate_errors(within, [slice(0, length)])
        spread = within.std(axis=1)
        if ((spread > 0) & (spread < error * np.sqrt(_WELL_MIXED))).any():
            return None
        misfits += safe_divide(series[:, rows].mean(axis=1), np.maximum(error, length**-0.5)) ** 2
    limit = _ERROR_MARGIN * chdtri(len(chains) - 1, _FALSE_ALARMS / len(marginals))
    return int(suspects[misfits.argmax()]) if misfits.max() > limit else None


def _estimate_errors(series: Array, chains: list[slice]) -> Array:
    """Return the standard error of each row's mean, but no less than that of independent draws."""
    independent = np.vecdot(series, series).clip(min=1)
    return np.sqrt(np.maximum(variance_of_sum(series, chains), independent)) / series.shape[1]


def _centre(series: Array) -> Array:
    return series - series.mean(axis=1, keepdims=True)


def _find_limit(count: int) -> float:
    """Return the standard errors that the largest of so many changes may reach by chance."""
    return float(-ndtri(_FALSE_ALARMS / 2 / count))
