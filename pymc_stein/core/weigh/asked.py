"""How far Stein's identities would move the draws, which tells whether the density is theirs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.numerics.runtime import single_threaded_blas
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.burn_in import burn_in
from pymc_stein.core.weigh.checks import median_and_cap
from pymc_stein.core.weigh.stein_weights import stein_weights

_LEAST_SIZE = 30  # effective draws; weights that stop there have moved far enough to tell


@dataclass(frozen=True)
class LocationsAndSpreads:
    """Each coordinate, and then each one's distance from its median, which measures its spread."""

    points: Array
    median: Array
    cap: Array
    """The most that a distance counts for."""

    def __getitem__(self, quantity: int) -> Array:
        """Return one quantity at every draw."""
        is_distance, column = divmod(quantity, self.points.shape[1])
        return self.distances(column) if is_distance else self.points[:, column]

    def distances(self, columns: slice | int) -> Array:
        return np.minimum(np.abs(self.points[:, columns] - self.median[columns]), self.cap[columns])


class AskedChanges(NamedTuple):
    """What weighting by the density would do to the draws."""

    quantities: LocationsAndSpreads
    changes: Array
    """Of each quantity's mean, in its sd."""


def asked_changes(sample: Sample) -> AskedChanges:
    """Weigh the draws after burn-in by Stein's identities, and see how far that moves them."""
    assert sample.scores is not None
    assert sample.logp is not None
    base = (~burn_in(sample.logp, sample.chain)).astype(float)
    base /= base.sum()
    with single_threaded_blas():
        tilted = stein_weights(sample.continuous, sample.scores, base, sample.first, _LEAST_SIZE)
    median, cap = median_and_cap(sample.points)
    quantities = LocationsAndSpreads(points=sample.points, median=median, cap=cap)
    return AskedChanges(
        quantities=quantities, changes=_mean_changes(quantities, base, tilted.weights)
    )


def _mean_changes(quantities: LocationsAndSpreads, before: Array, after: Array) -> Array:
    count, width = quantities.points.shape
    changes = np.zeros((2, width))
    for columns in chunks(width, count):
        both = quantities.points[:, columns], quantities.distances(columns)
        for row, values in zip(changes, both, strict=True):
            mean, sd = weighted_moments(values, before)
            row[columns] = divided(after @ (values - mean), sd)
    return changes.ravel()
