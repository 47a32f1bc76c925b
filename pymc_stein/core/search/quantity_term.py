"""The kernels that match scalar quantities one by one.

* ``-|x_j - y_j|`` matches a quantity's distribution function, and so its mean and intervals.
* ``x_j^2 y_j^2`` matches its variance.
* ``-|x - y|``, over a whole table, matches how its quantities go together.

Each is centred on the sample and divided by its mean diagonal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_stein.core.geometry.distances import mean_distances
from pymc_stein.core.geometry.features import Quantities
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.numerics.simd import WIDTH, load, magnitude, padded_size, root, splat, store
from pymc_stein.core.types import Array, Track

_LEAST_SQUARE_VARIANCE = 1e-6  # relative; two opposite values have equal squares but for rounding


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
        weights = tables[0][0].weights
        gaps = sum(shares.marginals * table.marginal_kernel[1] for table, shares in tables)
        self._energy = 0.0
        self._energy_width = 0
        if energy_share:
            distances = mean_distances(np.ascontiguousarray(first.values.T), weights, track)
            self._energy = float(divided(energy_share, weights @ distances))
            self._energy_width = len(first.values)
            gaps = gaps + self._energy * distances
        self.centering = (weights @ gaps / 2 - gaps)[rows]

        self._factors = np.hstack([_factors(*pair) for pair in tables]).astype(np.float32)
        width = self._factors.shape[1]
        self._blocks = np.empty((padded_size(len(rows)) // WIDTH, width, WIDTH), np.float32)
        self._draw = np.empty((2, width), np.float32)
        self.diagonal = np.zeros(len(rows))
        _, variances, squares = self._factors
        padded = np.resize(rows, padded_size(len(rows)))
        for part in chunks(len(rows), width, multiple=WIDTH):
            blocks = slice(part.start // WIDTH, padded_size(part.stop) // WIDTH)
            some = padded[blocks.start * WIDTH : blocks.stop * WIDTH]
            values = np.vstack([table.values.take(some, axis=1) for table, _ in tables])
            self._blocks[blocks] = values.reshape(width, -1, WIDTH).swapaxes(0, 1)
            squared = np.square(values[:, : part.stop - part.start])
            self.diagonal[part] = variances @ (squared - squares[:, None]) ** 2
        for table, shares in tables:
            self.diagonal -= 2 * shares.outward * shares.marginals * table.marginal_kernel[1][rows]

    def add_row(self, index: int, row: Array) -> None:
        """Add the uncentred kernel between candidate `index` and every one to `row`."""
        _add_row(
            self._blocks, self._factors, self._energy, self._energy_width, self._draw, index, row
        )


def _factors(table: Quantities, shares: QuantityShares) -> Array:
    """Return each quantity's factors for the two kernels, and its mean square."""
    squares, fourths = np.zeros((2, len(table.values)))
    for rows in chunks(*table.values.shape):
        squared = np.square(table.values[rows], dtype=float)
        squares[rows] = squared @ table.weights
        fourths[rows] = squared**2 @ table.weights
    spread = fourths - squares**2
    spread[spread < _LEAST_SQUARE_VARIANCE * fourths] = 0
    variances = divided(shares.variances * table.importance, spread)
    return np.array([shares.marginals * table.marginal_kernel[0], variances, squares])


@jit
def _add_row(
    blocks: Array,
    factors: Array,
    energy: float,
    energy_width: int,
    draw: Array,
    index: int,
    row: Array,
) -> None:
    """Add the sum of the kernels between one candidate and every one.

    Parameters
    ----------
    blocks, factors
        The candidates' quantities, and what `_factors` gives for each quantity.
    energy, energy_width
        The energy kernel's factor, and how many of the first quantities it reads.
    draw
        Room for the one candidate's terms.
    index, row
        That candidate, and the array to add to.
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
