"""Hessian diagonals for the default method, at a bounded fraction of the gradients' cost.

Each entry is a forward difference of the score, so it takes one gradient and nothing more is
compiled. Where that is too much for all d entries, each draw gets k of them, chosen at random and
multiplied by d / k. The truncated Laplacian is then unbiased, and exactly 0 where it should be.
"""

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.types import Array
from pymc_stein.model.density import Density
from pymc_stein.model.hessian import representable, rough_scales

# A kept draw needs at most two diagonals, so they cost at most half of what the scores did.
_SCORES_A_HESSIAN_ENTRY = 4
_STEPS = 1e-6, 5e-3  # in sd, for float64 and float32: between rounding and truncation error


class BoundedHessianDiagonals:
    """Called with rows of a sample, returns a diagonal for each."""

    source = "finite-difference"

    def __init__(self, density: Density, sample: Sample) -> None:
        assert sample.scores is not None
        self._density = density
        self._points = sample.points
        self._scores = sample.scores
        self._gradients = len(sample.distinct)
        self._steps = _STEPS[density.graphs.single_precision] * rough_scales(sample.continuous)
        self._order = np.random.default_rng(0).permutation(sample.dimension)
        self._known: dict[int, tuple[Array, Array]] = {}

    def coordinates(self, planned: int) -> int:
        """Return how many entries each diagonal gets, if there are to be `planned` of them."""
        affordable = self._gradients // (_SCORES_A_HESSIAN_ENTRY * planned)
        return min(max(affordable, 1), len(self._order))

    def __call__(self, rows: Array, planned: int) -> Array:
        count = self.coordinates(planned)
        width = len(self._order)
        new = np.array([row for row in set(rows.tolist()) if row not in self._known], np.intp)
        columns = self._order[(new[:, None] * count + np.arange(count)) % width]
        entries = self._entries(np.repeat(new, count), columns.ravel()).reshape(-1, count)
        self._known |= zip(new.tolist(), zip(columns, entries, strict=True), strict=True)
        diagonals = np.zeros((len(rows), width))
        for diagonal, row in zip(diagonals, rows.tolist(), strict=True):
            known_columns, values = self._known[row]
            diagonal[known_columns] = values * (width / len(known_columns))
        return diagonals

    def _entries(self, rows: Array, columns: Array) -> Array:
        entries = np.empty(len(rows))
        for part in chunks(len(rows), len(self._order)):
            points = self._points[rows[part]]
            moved = np.arange(len(points)), columns[part]
            steps = representable(self._density, points[moved], self._steps[columns[part]])
            points[moved] += steps
            with np.errstate(all="ignore"):
                after = self._density.explore(points)[1][moved]
                entries[part] = (after - self._scores[rows[part], columns[part]]) / steps
        return entries
