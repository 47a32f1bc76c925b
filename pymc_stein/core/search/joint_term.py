"""The kernels between whole draws, in whitened coordinates.

* ``-|x - y|``, the energy kernel, matches the distribution along every direction.
* ``x . y`` matches the means, and ``(x . y)^2`` the covariance, which the first lets shrink.
* The Stein kernel matches the posterior itself rather than the draws.

Each is divided by its mean diagonal, after centring on the sample for all but the last.
"""

from typing import NamedTuple

import numpy as np

from pymc_stein.core.geometry.features import Features
from pymc_stein.core.geometry.kernel import SteinKernel, stein_value
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.numerics.simd import WIDTH, load, padded_size, root, store
from pymc_stein.core.search.packing import Packed, block_sums
from pymc_stein.core.types import Array

_LARGEST_SCORE = 1e9  # whitened; keeps products of two scores within float32


class JointShares(NamedTuple):
    """How much each kernel counts."""

    energy: float
    means: float
    covariance: float
    stein: float


class JointTerm:
    """The sum of the kernels, between some rows of a sample."""

    def __init__(
        self, features: Features, rows: Array, shares: JointShares, kernel: SteinKernel
    ) -> None:
        (norms, distances) = features.cloud
        weights = features.weights
        self._packed = _pack(features, rows, with_scores=shares.stein > 0)
        self._norms = np.zeros(padded_size(len(rows)), np.float32)
        self._norms[: len(rows)] = norms[rows]
        self._draw = np.empty((2, features.sample.dimension), np.float32)

        energy = divided(shares.energy, weights @ distances)
        means = divided(shares.means, weights @ norms)
        spreads = np.zeros(len(norms))  # the mean of (x . y)^2 over y
        covariance = 0.0
        if features.whitening.decorrelates:  # otherwise there are far too many entries to match
            spreads = norms  # as the covariance is the identity
            covariance = float(divided(shares.covariance, weights @ norms**2 - weights @ norms))
        mean_values = covariance * spreads - energy * distances
        self.centering = (mean_values - weights @ mean_values / 2)[rows]

        dimension = features.whitening.dimension
        squared_length = kernel.length_scale**2
        stein_diagonal = 2 * kernel.beta * dimension + squared_length * self._packed.score_norms
        stein = divided(shares.stein, np.average(stein_diagonal, weights=weights[rows]))
        self.stein_factor = float(stein * squared_length)
        """What the Stein kernel is multiplied by, and so the paper's regularisers too."""
        self.diagonal = (means * norms + covariance * norms**2)[rows] + stein * stein_diagonal
        self._constants = np.array(
            [energy, means, covariance, stein, squared_length, dimension, kernel.beta]
        )

    def add_row(self, index: int, row: Array) -> None:
        """Add the uncentred kernel between candidate `index` and every one to `row`."""
        packed = self._packed
        _add_row(packed.words, packed.scales, self._norms, self._constants, self._draw, index, row)


def _pack(features: Features, rows: Array, with_scores: bool) -> Packed:
    width = features.sample.dimension
    scores = features.sample.scores
    packed = Packed(len(rows), width)
    frame = np.repeat([[0.0], [1.0], [1.0]], width, axis=1)
    for part in chunks(len(rows), width, multiple=WIDTH):
        points = features.whitened(rows[part]).astype(float)
        slopes = np.zeros_like(points)
        if with_scores and scores is not None:
            whitened = features.whitening.scores(scores[rows[part]])
            np.clip(whitened, -_LARGEST_SCORE, _LARGEST_SCORE, slopes)
        packed.fill(points, slopes, frame, part.start)
    return packed


@jit
def _add_row(
    words: Array, scales: Array, norms: Array, constants: Array, draw: Array, index: int, row: Array
) -> None:
    """Add the sum of the kernels between one candidate and every one.

    Parameters
    ----------
    words, scales, norms
        The packed candidates, and their squared lengths.
    constants
        The four kernels' factors, and then the Stein kernel's parameters.
    draw
        Room for the one candidate's point and score.
    index, row
        That candidate, and the array to add to.
    """
    energy = constants[0]
    means = constants[1]
    covariance = constants[2]
    stein = constants[3]
    squared_length = constants[4]
    dimension = constants[5]
    beta = constants[6]
    home = index // WIDTH
    lane = index % WIDTH
    for j in range(words.shape[1]):
        word = words[home, j, lane]
        draw[0, j] = word * scales[home, 0, lane]
        draw[1, j] = np.int32(word << 16) * scales[home, 1, lane]
    for block in range(len(words)):
        squared, cross, inner = block_sums(words, scales, block, draw)
        product = (load(norms, block) + norms[index] - squared) * 0.5
        total = product * (means + covariance * product) - energy * root(squared)
        total += stein * stein_value(
            squared * (1 / squared_length), cross, inner * squared_length, dimension, beta
        )
        store(row, block, load(row, block) + total)
