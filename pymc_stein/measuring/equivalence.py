"""How many evenly spaced draws a subset is equivalent to.

Between k evenly spaced draws and all n, the energy distance (Székely and Rizzo, 2013) is
proportional to 1/k - 1/n. The constant comes from evenly spaced subsets of the subset's own size.
So are the squared errors of means, sds and the ends of intervals. All are taken in several views of
the draws, and the least flattering one counts.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.features import LEVELS, Features, Landmarks, Quantities
from pymc_stein.draws.geometry import mean_distances
from pymc_stein.draws.sample import Sample
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import limit_rows, resample_evenly, stratify
from pymc_stein.numerics.runtime import single_threaded_blas, untracked
from pymc_stein.numerics.statistics import equal_weights, safe_divide

# One subset's error in one quantity varies by about its own size. Averaging this many such
# errors, over subsets and quantities, steadies the baseline to a tenth.
_BASELINE_ERRORS = 96
_LEAST_SUBSETS = 4
# For one statistic beside the mean of several. Without any, the figure would follow its noise.
_LEEWAY = 1.3


class EquivalentDraws(NamedTuple):
    """The number of evenly spaced draws that would be as accurate as a subset."""

    overall: float
    focus: float | None = None

    @property
    def figure(self) -> float:
        """The one that is reported: for the focus if there is one."""
        return self.overall if self.focus is None else self.focus


def judge_subset(features: Features, rows: Array, most: float = inf) -> EquivalentDraws:
    """Judge some rows of a weighted sample. The figures do not exceed `most`."""
    weights = features.weights
    count = 1 / (weights @ weights)

    def equate(errors: Callable[[Array], Array | float], width: int) -> float:
        subsets = max(_BASELINE_ERRORS // max(width, 1), _LEAST_SUBSETS)
        offsets = (np.arange(subsets)[:, None] + 0.5) / subsets
        baseline = np.mean([*map(errors, resample_evenly(weights, len(rows), offsets))], axis=0)
        ratios = safe_divide(np.maximum(errors(rows), 0), baseline)  # 0 for constants
        ratio = max(np.mean(ratios), np.max(ratios) / _LEEWAY)
        return float(min(1 / (1 / count + ratio * max(1 / len(rows) - 1 / count, 0)), most))

    def judge_marginals(table: Quantities) -> float:
        return equate(partial(_measure_marginal_error, table), len(table.values))

    def judge_reported(table: Quantities) -> float:
        # Each statistic has a baseline of its own, and related quantities do not steady it.
        errors = partial(_measure_reported_errors, table.landmarks)
        by_statistics = equate(errors, min(len(table.values), 2))
        return min(by_statistics, judge_marginals(table))

    with single_threaded_blas():
        reported = [features.parameters, features.predictions, features.deterministics]
        if not features.sample.has_unread_outcomes:
            reported.append(features.outcomes)
        figures = [judge_reported(table) for table in reported if table]
        figures += [judge_marginals(features.scores)] if features.scores else []
        if features.sample.dimension:
            # A pairwise distance costs far more than a marginal one, and varies less.
            joint_error = partial(_measure_joint_error, features)
            figures.append(equate(joint_error, 4 * features.sample.dimension))
        focus = None if features.focus is None else judge_reported(features.focus)
    return EquivalentDraws(overall=min(figures), focus=focus)


def judge_rows(sample: Sample, rows: Array, track: Track) -> EquivalentDraws:
    """Judge some rows of a sample whose draws all weigh the same."""
    working = stratify(len(sample), limit_rows(len(rows)))
    both = np.union1d(working, rows)
    features = Features(sample.take(both), np.isin(both, working) / len(working), True, track)
    return judge_subset(features, np.searchsorted(both, rows))


def judge_points(points: Array, subset: Array, weights: Array) -> float:
    """Judge any points as a stand-in for weighted `points`."""
    weights = np.pad(weights / weights.sum(), (0, len(subset)))
    sample = Sample(points=np.vstack([points, subset]), chain=np.zeros(len(weights), int))
    rows = np.arange(len(points), len(weights))
    return judge_subset(Features(sample, weights, True, untracked), rows).overall


def _measure_joint_error(features: Features, rows: Array) -> float:
    to_sample = features.cloud.mean_distances
    within = mean_distances(features.whiten(rows), equal_weights(len(rows))).mean()
    return float(2 * to_sample[rows].mean() - features.weights @ to_sample - within)


def _measure_reported_errors(known: Landmarks, rows: Array) -> Array:
    """Return the squared errors of the mean, the sd, and each interval's ends, over quantities."""
    ordered = np.sort(known.values[:, rows]).astype(float)
    places = LEVELS * (len(rows) - 1)  # as np.quantile reads them, which is far slower
    below = places.astype(int)
    lower = ordered[:, below]
    upper = ordered[:, np.minimum(below + 1, len(rows) - 1)]
    ends = np.square(lower + (places - below) * (upper - lower) - known.quantiles.T).mean(axis=0)
    moments = np.square([ordered.mean(axis=1) - known.mean, ordered.std(axis=1) - known.sd])
    return np.concatenate([moments.mean(axis=1), (ends + ends[::-1])[: len(LEVELS) // 2]])


def _measure_marginal_error(table: Quantities, rows: Array) -> float:
    factors, to_sample = table.marginal_kernel
    size = len(rows)
    within = np.sort(table.values[:, rows]) @ (4 * np.arange(size) + 2.0 - 2 * size) / size**2
    return float(2 * to_sample[rows].mean() - table.weights @ to_sample - factors @ within)
