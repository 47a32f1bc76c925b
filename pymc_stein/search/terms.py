"""The kernels of the default method, and how much each counts.

Between whole draws, in whitened coordinates:

* ``-|x - y|``, the energy kernel, matches the distribution along every direction.
* ``x . y`` matches the means, and ``(x . y)^2`` the covariance, which the first lets shrink.
* The Stein kernel matches the posterior itself rather than the draws.

Between scalar quantities:

* ``-|x_j - y_j|`` matches a quantity's distribution function, and so its mean and intervals.
* ``x_j^2 y_j^2`` matches its variance.
* ``-|x - y|``, over a whole table, matches how its quantities go together.

All but the Stein kernel are centred on the sample: k(x, y) - centering(x) - centering(y). Each is
divided by its mean diagonal, so the shares are comparable. After changing one, run
`benchmarks.ablation`, which says what it gains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.features import Features, Quantities
from pymc_stein.draws.geometry import mean_distances
from pymc_stein.draws.kernel import SteinKernel, stein_value
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import chunks
from pymc_stein.numerics.runtime import jit
from pymc_stein.numerics.simd import WIDTH, load, magnitude, pad_to_blocks, root, splat, store
from pymc_stein.numerics.statistics import safe_divide
from pymc_stein.search.packing import Packed, sum_block

# The more the weights had to tilt, the less the weighted draws can be trusted beside the gradient.
_STEIN_SHARE_A_SQUARED_TILT = 5.0
_MOST_STEIN_SHARE = 30.0
_STEIN_FADES_FROM = 10  # coordinates; in more, a large share pulls the draws toward the mode
_SUMMARIES_IN_FULL = 1000  # coordinates; the other terms bias a summary by the root of their number
_OUTCOMES_IN_FULL = 15  # coordinates; fewer are matched so closely that noise would soon cost them

_LARGEST_SCORE = 1e9  # whitened; keeps products of two scores within float32

_LEAST_SQUARE_VARIANCE = 1e-6  # relative; two opposite values have equal squares but for rounding


class Shares(NamedTuple):
    """docs/methods.md has a row for each."""

    stein: float = 0.1
    energy: float = 1.0
    means: float = 0.5
    covariance: float = 1.0
    narrow_spreads: float = 0.5
    """For the scores' variances, in place of a covariance too large to match."""
    pairs: float = 0.8
    parameters: float = 0.5
    predictions: float = 0.7
    focus: float = 0.7
    deterministics: float = 0.5
    outcomes: float = 0.45
    """From `_OUTCOMES_IN_FULL` coordinates on."""
    summaries: float = 0.8
    """From `_SUMMARIES_IN_FULL` coordinates on."""
    scores: float = 0.35
    log_densities: float = 0.15
    variances: float = 0.45
    """Times the share of each table above."""
    tails: float = 0.4

    def weigh_outcomes(self, width: int) -> float:
        """Return the share of the stored predictions, beside so many coordinates."""
        return self.outcomes * min(width / _OUTCOMES_IN_FULL, 1)

    def weigh_summaries(self, width: int) -> float:
        """Return the share of the long vectors' summaries, among so many coordinates."""
        return self.summaries * min(width / _SUMMARIES_IN_FULL, 1) ** 0.5

    def weigh_stein(self, tilt: float, dimension: int) -> float:
        """Return the Stein kernel's share, for draws that needed so much correction."""
        extra = min(_STEIN_SHARE_A_SQUARED_TILT * tilt**2, _MOST_STEIN_SHARE)
        return self.stein + extra * min(_STEIN_FADES_FROM / dimension, 1) ** 2


SHARES = Shares()


class JointTerm:
    """The sum of the kernels between whole draws, at some rows of a sample."""

    def __init__(
        self, features: Features, rows: Array, shares: Shares, kernel: SteinKernel
    ) -> None:
        norms, distances = features.cloud
        weights = features.weights
        self._packed = _pack(features, rows, with_scores=shares.stein > 0)
        self._norms = np.zeros(pad_to_blocks(len(rows)), np.float32)
        self._norms[: len(rows)] = norms[rows]
        self._draw = np.empty((2, features.sample.dimension), np.float32)

        energy = safe_divide(shares.energy, weights @ distances)
        means = safe_divide(shares.means, weights @ norms)
        spreads = np.zeros(len(norms))  # the mean of (x . y)^2 over y
        covariance = 0.0
        if features.whitening.decorrelates:  # otherwise there are far too many entries to match
            spreads = norms  # as the covariance is the identity
            covariance = float(safe_divide(shares.covariance, weights @ norms**2 - weights @ norms))
        mean_values = covariance * spreads - energy * distances
        self.centering = (mean_values - weights @ mean_values / 2)[rows]

        dimension = features.whitening.dimension
        squared_length = kernel.length_scale**2
        stein_diagonal = 2 * kernel.beta * dimension + squared_length * self._packed.score_norms
        stein = safe_divide(shares.stein, np.average(stein_diagonal, weights=weights[rows]))
        self.stein_factor = float(stein * squared_length)
        """What the Stein kernel is multiplied by, and so the paper's regularisers too."""
        self.diagonal = (means * norms + covariance * norms**2)[rows] + stein * stein_diagonal
        self._constants = np.array(
            [energy, means, covariance, stein, squared_length, dimension, kernel.beta]
        )

    def add_row(self, index: int, row: Array) -> None:
        """Add the uncentred kernel between candidate `index` and every one to `row`."""
        packed = self._packed
        _add_joint_row(
            packed.words, packed.scales, self._norms, self._constants, self._draw, index, row
        )


def _pack(features: Features, rows: Array, with_scores: bool) -> Packed:
    width = features.sample.dimension
    scores = features.sample.scores
    packed = Packed(len(rows), width)
    frame = np.repeat([[0.0], [1.0], [1.0]], width, axis=1)
    for part in chunks(len(rows), width, multiple=WIDTH):
        points = features.whiten(rows[part]).astype(float)
        slopes = np.zeros_like(points)
        if with_scores and scores is not None:
            whitened = features.whitening.apply_to_scores(scores[rows[part]])
            np.clip(whitened, -_LARGEST_SCORE, _LARGEST_SCORE, slopes)
        packed.fill(points, slopes, frame, part.start)
    return packed


@jit
def _add_joint_row(
    words: Array, scales: Array, norms: Array, constants: Array, draw: Array, index: int, row: Array
) -> None:
    """Add the sum of the kernels between candidate `index` and every one to `row`.

    `draw` is room for that candidate's point and score.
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
        squared, cross, inner = sum_block(words, scales, block, draw)
        product = (load(norms, block) + norms[index] - squared) * 0.5
        total = product * (means + covariance * product) - energy * root(squared)
        total += stein * stein_value(
            squared * (1 / squared_length), cross, inner * squared_length, dimension, beta
        )
        store(row, block, load(row, block) + total)


class QuantityShares(NamedTuple):
    """How much each kernel counts."""

    marginals: float
    variances: float = 0.0
    outward: bool = False
    """Leave out the marginal kernel's diagonal. The i-th of m draws then aims at the quantile
    i / (m - 1), where `np.quantile` takes it to lie, and not at (i + 1/2) / m."""


class QuantityTerm:
    """The sum of the kernels over several tables, between some rows of a sample.

    The energy kernel is over the first table.
    """

    def __init__(
        self,
        tables: Sequence[tuple[Quantities, QuantityShares]],
        rows: Array,
        energy_share: float,
        track: Track,
    ) -> None:
        first = tables[0][0]
        weights = first.weights
        gaps = sum(shares.marginals * table.marginal_kernel[1] for table, shares in tables)
        self._energy = 0.0
        self._energy_width = 0
        if energy_share:
            distances = mean_distances(np.ascontiguousarray(first.values.T), weights, track)
            self._energy = float(safe_divide(energy_share, weights @ distances))
            self._energy_width = len(first.values)
            gaps = gaps + self._energy * distances
        self.centering = (weights @ gaps / 2 - gaps)[rows]

        self._factors = np.hstack([_compute_factors(*pair) for pair in tables]).astype(np.float32)
        width = self._factors.shape[1]
        self._blocks = np.empty((pad_to_blocks(len(rows)) // WIDTH, width, WIDTH), np.float32)
        self._draw = np.empty((2, width), np.float32)
        self.diagonal = np.zeros(len(rows))
        _, variances, squares = self._factors
        padded = np.resize(rows, pad_to_blocks(len(rows)))
        for part in chunks(len(rows), width, multiple=WIDTH):
            blocks = slice(part.start // WIDTH, pad_to_blocks(part.stop) // WIDTH)
            some = padded[blocks.start * WIDTH : blocks.stop * WIDTH]
            values = np.vstack([table.values.take(some, axis=1) for table, _ in tables])
            self._blocks[blocks] = values.reshape(width, -1, WIDTH).swapaxes(0, 1)
            squared = np.square(values[:, : part.stop - part.start])
            self.diagonal[part] = variances @ (squared - squares[:, None]) ** 2
        for table, shares in tables:
            self.diagonal -= 2 * shares.outward * shares.marginals * table.marginal_kernel[1][rows]

    def add_row(self, index: int, row: Array) -> None:
        """Add the uncentred kernel between candidate `index` and every one to `row`."""
        _add_quantity_row(
            self._blocks, self._factors, self._energy, self._energy_width, self._draw, index, row
        )


def _compute_factors(table: Quantities, shares: QuantityShares) -> Array:
    """Return each quantity's factors for the two kernels, and its mean square."""
    squares, fourths = np.zeros((2, len(table.values)))
    for rows in chunks(*table.values.shape):
        squared = np.square(table.values[rows], dtype=float)
        squares[rows] = squared @ table.weights
        fourths[rows] = squared**2 @ table.weights
    spread = fourths - squares**2
    spread[spread < _LEAST_SQUARE_VARIANCE * fourths] = 0
    variances = safe_divide(shares.variances * table.importance, spread)
    return np.array([shares.marginals * table.marginal_kernel[0], variances, squares])


@jit
def _add_quantity_row(
    blocks: Array,
    factors: Array,
    energy: float,
    energy_width: int,
    draw: Array,
    index: int,
    row: Array,
) -> None:
    """Add the sum of the kernels between candidate `index` and every one to `row`.

    The energy kernel reads the first `energy_width` quantities. `draw` is room to work in.
    """
    width = blocks.shape[1]
    offset = 0.0
    for j in range(width):
        y = blocks[index // WIDTH, j, index % WIDTH]
        draw[0, j] = y
        draw[1, j] = factors[1, j] * (y * y - factors[2, j])
        offset -= draw[1, j] * factors[2, j]
    for block in range(len(blocks)):
        squared = gaps = moments = splat(0)
        for j in range(width):
            x = load(blocks, block * width + j)
            gap = x - draw[0, j]
            gaps += magnitude(gap) * factors[0, j]
            moments += x * x * draw[1, j]
            if j < energy_width:
                squared += gap * gap
        store(row, block, load(row, block) + (moments + offset - gaps - energy * root(squared)))
