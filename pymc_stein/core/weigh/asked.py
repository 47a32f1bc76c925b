"""How far Stein's identities would move the draws, which tells whether the density is theirs."""

from collections.abc import Callable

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


def asked_changes(sample: Sample) -> tuple[Array, Callable[[int], Array]]:
    """Return the change, in sd, of each coordinate and then of each distance from the median.

    Also return a function that gives one of those quantities at every draw.
    """
    assert sample.scores is not None
    assert sample.logp is not None
    base = (~burn_in(sample.logp, sample.chain)).astype(float)
    base /= base.sum()
    with single_threaded_blas():
        tilted = stein_weights(sample.continuous, sample.scores, base, sample.first, _LEAST_SIZE)
    points, width = sample.points, sample.points.shape[1]
    median, cap = median_and_cap(points)

    def distances(columns: slice | int) -> Array:
        return np.minimum(np.abs(points[:, columns] - median[columns]), cap[columns])

    changes = np.zeros((2, width))
    for columns in chunks(width, len(points)):
        for row, values in zip(changes, (points[:, columns], distances(columns)), strict=True):
            mean, sd = weighted_moments(values, base)
            row[columns] = divided(tilted.weights @ (values - mean), sd)
    return changes.ravel(), lambda j: points[:, j] if j < width else distances(j - width)
