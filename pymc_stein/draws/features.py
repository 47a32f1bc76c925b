"""The views of a weighted sample that a subset should match. Searching and measuring share them.

One view is the cloud of whitened draws. The others are tables of scalar quantities, matched one
by one: parameters, scores, predictions, Deterministics, stored outcomes, summaries of long
vectors, the log density, and the user's focus.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.geometry import Whitening, mean_distances, mean_gaps
from pymc_stein.draws.sample import Predictions, Sample, Table
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import GOLDEN_STEP, chunks, space_evenly
from pymc_stein.numerics.statistics import (
    equal_weights,
    safe_divide,
    varies,
    weighted_moments,
    weighted_quantiles,
)

MOST_COLUMNS = 512
"""Of a table. A few hundred draws can do little for each of more quantities than this."""
LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.75, 0.9, 0.95, 0.975])
"""The ends of the intervals that the equivalent draws must hold for."""
_TAILS = np.array([0.01, 0.08, 0.92, 0.99])  # around the ends of 90% to 95% intervals
_MOST_LANDMARKS = 32  # quantities; a subset can do little for the tails of more
_FARTHEST = 1e4  # in sd; keeps the fourth powers of discarded draws well within float32
_KEPT_BYTES = 2**26  # a larger whitened copy is dropped, and its rows are made again when needed
_LARGEST_PREDICTION = np.float64(1e150)  # its square is finite
_VARIABLES_ALIKE = 1 / 3  # this part of the importance lets a scalar count beside a long vector

_SHORTEST_VECTOR = 16  # the joint kernels look after the summaries of a shorter one
_MOST_VECTORS = 4  # the longest have their own summaries; all else counts as one more


class Landmarks(NamedTuple):
    """Some quantities, and what people report of them."""

    values: Array
    mean: Array
    sd: Array
    quantiles: Array
    """A row for each of `LEVELS`."""


@dataclass(frozen=True)
class Quantities:
    """Centred and scaled scalar quantities, with one row each and a column for each draw."""

    values: Array
    importance: Array
    """Of each quantity; at most 1 in all."""
    weights: Array
    """Of the draws."""

    @cached_property
    def marginal_kernel(self) -> tuple[Array, Array]:
        """Factors c for the kernel -sum c |x - y|, and each draw's mean of sum c |x - y|.

        Each factor is the quantity's importance over its mean gap, so that units cancel.
        """
        factors = np.zeros(len(self.values))
        means = np.zeros(len(self.weights))
        for rows in chunks(*self.values.shape):
            gaps = mean_gaps(self.values[rows], self.weights)
            factors[rows] = safe_divide(self.importance[rows], gaps @ self.weights)
            means += factors[rows] @ gaps
        return factors, means

    @cached_property
    def landmarks(self) -> Landmarks:
        values = self.values[space_evenly(len(self.values), _MOST_LANDMARKS)]
        quantiles = weighted_quantiles(values, self.weights, LEVELS)
        mean, sd = weighted_moments(values.T, self.weights)
        return Landmarks(values=values, mean=mean, sd=sd, quantiles=quantiles)

    def cut_to_tails(self) -> "Quantities | None":
        """Return the quantities, if they are few, cut down to where wide intervals end."""
        if len(self.values) > _MOST_LANDMARKS:
            return None
        ends = weighted_quantiles(self.values, self.weights, _TAILS)
        lowest, low, high, highest = ends[..., None]
        lower_tail = np.clip(self.values, lowest, low) - low
        return replace(self, values=lower_tail + np.clip(self.values, high, highest) - high)


class Cloud(NamedTuple):
    """Where each whitened draw lies among all of them."""

    squared_radii: Array
    mean_distances: Array


class Features:
    """The views, each computed when first needed."""

    def __init__(self, sample: Sample, weights: Array, standardize: bool, track: Track) -> None:
        self.sample = sample
        self.weights = weights
        self._standardize = standardize
        self._track = track
        self._all_whitened: Array | None = None

    @cached_property
    def whitening(self) -> Whitening:
        if not self._standardize:
            return Whitening.fit_isotropic(self.sample.continuous, self.weights)
        return Whitening.fit_affordable(self.sample.continuous, self.weights)

    def whiten(self, rows: Array) -> Array:
        """Return the continuous coordinates of some draws, whitened, in float32."""
        if self._all_whitened is not None:
            return self._all_whitened[rows]
        points = self.sample.continuous
        whitened = np.empty((len(rows), points.shape[1]), np.float32)
        for part in chunks(len(rows), points.shape[1], multiple=32):
            exact = self.whitening.apply(points[rows[part]])
            np.clip(exact, -_FARTHEST, _FARTHEST, whitened[part])
        return whitened

    @cached_property
    def cloud(self) -> Cloud:
        whitened = self.whiten(np.arange(len(self.sample)))
        if whitened.nbytes <= _KEPT_BYTES:
            self._all_whitened = whitened
        radii = np.einsum("ij,ij->i", whitened, whitened, dtype=float)
        distances = mean_distances(whitened, self.weights, self._track)
        return Cloud(squared_radii=radii, mean_distances=distances)

    @cached_property
    def parameters(self) -> Quantities:
        """The coordinates along their own axes, then an indicator for each level of a category."""
        sample = self.sample
        columns, importance = pick_columns(sample.variables, sample.points.shape[1])
        is_category = np.pad(sample.unordered, (sample.dimension, 0))[columns]
        numbers = sample.points[:, columns[~is_category]]
        values = [self._scale(numbers, jointly=not self._standardize)]
        importances = [importance[~is_category]]
        for column, share in zip(columns[is_category], importance[is_category], strict=True):
            levels = MOST_COLUMNS // is_category.sum()
            values.append(self._scale(_mark_levels(sample.points[:, column], levels), jointly=True))
            importances.append(share * (np.square(values[-1]) @ self.weights))
        return Quantities(
            values=np.vstack(values), importance=np.concatenate(importances), weights=self.weights
        )

    @cached_property
    def scores(self) -> Quantities | None:
        """They change fastest across a ridge, however it bends."""
        sample = self.sample
        if sample.scores is None:
            return None
        variables = None if sample.variables is None else sample.variables[: sample.dimension]
        columns, _ = pick_columns(variables, sample.dimension)
        importance = np.full(len(columns), 1 / sample.dimension)
        return self._tabulate(sample.scores[:, columns], importance)

    @cached_property
    def predicted(self) -> Predictions:
        """The model's own, at some of its observations."""
        return self.sample.predict(self.sample.points)

    @cached_property
    def predictions(self) -> Quantities | None:
        """Those of them that vary."""
        values = self.predicted.values
        if values is None:
            return None
        values = values[:, varies(values) & (np.abs(values) < _LARGEST_PREDICTION).all(axis=0)]
        return self._tabulate(values, equal_weights(values.shape[1])) if values.size else None

    @cached_property
    def log_densities(self) -> Quantities:
        """The squared whitened radius and the log density, which show a subset that shrinks."""
        values = [self.cloud.squared_radii]
        if self.sample.logp is not None:
            values.append(self.sample.logp)
        return self._tabulate(np.column_stack(values), equal_weights(len(values)))

    @cached_property
    def focus(self) -> Quantities | None:
        """What the user named; None if that is nothing, or only constants."""
        return self._standardize_table(self.sample.focus)

    @cached_property
    def deterministics(self) -> Quantities | None:
        """What the model names."""
        return self._standardize_table(self.sample.deterministics)

    @cached_property
    def outcomes(self) -> Quantities | None:
        """The posterior predictive draws that the trace stores."""
        return self._standardize_table(self.sample.outcomes)

    @cached_property
    def summaries(self) -> Quantities | None:
        """The extremes, sum and spread of each long vector."""
        return self._standardize_table(Table(_summarize_vectors(self.sample, self.weights)))

    def _standardize_table(self, table: Table | None) -> Quantities | None:
        if table is None or not table.values.size:
            return None
        columns, importance = pick_columns(table.variables, table.values.shape[1])
        return self._tabulate(table.values[:, columns], importance / importance.sum())

    def _tabulate(self, columns: Array, importance: Array) -> Quantities:
        return Quantities(values=self._scale(columns), importance=importance, weights=self.weights)

    def sort_quantities(self) -> None:
        """Do the costly part of the large tables now; it shares nothing with the whitening."""
        for table in (self.parameters, self.scores):
            _ = table and table.marginal_kernel

    def _scale(self, columns: Array, jointly: bool = False) -> Array:
        """Give each column variance 1, or all of them together; then transpose."""
        mean, sd = weighted_moments(columns, self.weights)
        scaled = np.empty(columns.shape[::-1], np.float32)
        for rows in chunks(*columns.shape):
            values = safe_divide(columns[rows] - mean, np.linalg.norm(sd) if jointly else sd)
            np.clip(values.T, -_FARTHEST, _FARTHEST, scaled[:, rows])
        return scaled


def pick_columns(
    variables: Array | None, width: int, most: int = MOST_COLUMNS
) -> tuple[Array, Array]:
    """Return up to `most` columns, as many of each variable as it allows, and their importance.

    `variables` numbers the variable that each of the `width` columns belongs to.
    """
    variables = np.zeros(width, int) if variables is None else variables
    _, starts, owners, sizes = np.unique(
        variables, return_index=True, return_inverse=True, return_counts=True
    )
    own_size = sizes[owners]
    place = np.arange(width) - starts[owners]
    # A variable's columns queue in an order whose every prefix is spread evenly over it.
    place_in_queue = place * GOLDEN_STEP % 1 * own_size
    columns = np.sort(np.argsort(place_in_queue, kind="stable")[:most])

    as_a_column = (1 - _VARIABLES_ALIKE) / width
    as_part_of_a_variable = _VARIABLES_ALIKE / len(sizes) / own_size[columns]
    return columns, as_a_column + as_part_of_a_variable


def _mark_levels(labels: Array, most: int) -> Array:
    """Mark the commonest levels; ties go to the first seen, so the numbering cannot matter."""
    levels, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
    return (labels[:, None] == levels[np.lexsort((firsts, -counts))[:most]]).astype(float)


def _summarize_vectors(sample: Sample, weights: Array) -> Array:
    """Return a column for each summary of each long vector's standardised coordinates.

    A subset that matches each of a hundred rates can still lack the draws in which some is large.
    """
    columns = np.flatnonzero(~np.pad(sample.unordered, (sample.dimension, 0)))
    owners = np.zeros_like(columns) if sample.variables is None else sample.variables[columns]
    sizes = np.bincount(owners)
    longest = np.argsort(-sizes, kind="stable")[:_MOST_VECTORS]
    longest = longest[sizes[longest] >= _SHORTEST_VECTOR]
    vectors = [*(columns[owners == i] for i in longest), columns[~np.isin(owners, longest)]]
    vectors = [vector for vector in vectors if len(vector) >= _SHORTEST_VECTOR]
    summaries = np.empty((len(sample), len(vectors), 5))
    if vectors:
        mean, sd = weighted_moments(sample.points, weights)
        units = safe_divide(1, sd)
    for i, vector in enumerate(vectors):
        part = slice(vector[0], vector[-1] + 1) if vector[-1] - vector[0] < len(vector) else vector
        for rows in chunks(len(sample), len(vector)):
            values = (sample.points[rows, part] - mean[part]) * units[part]
            above = np.maximum(values, 0)
            squares = np.vecdot(values, values)
            upper = np.vecdot(above, above)
            summaries[rows, i] = np.transpose(
                [values.max(1), values.min(1), values.sum(1), upper, squares - upper]
            )
    return summaries.reshape(len(sample), -1)
