"""Test weighted draws by Stein identities that their weights were not fitted to.

For any smooth, bounded g, the posterior has E[s_j g + dg / dx_j] = 0. A variational optimum
satisfies this for the constant and linear g that the weights use, so the test takes curved ones,
and those of other coordinates. It is linear in the draws, where a KSD test of equal power would
cost half as much as all else.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pymc_stein.draws.features import pick_columns
from pymc_stein.draws.sample import WeightedSample
from pymc_stein.numerics import Array
from pymc_stein.numerics.statistics import safe_divide, weighted_moments

_MOST_SCORES = 128  # coordinates j
_MOST_SINGLED_OUT = 24  # of those, with functions g of their own
_BATCHES = 32  # whose spread allows for autocorrelation
_LEAST_BATCH = 4  # draws
_FALSE_ALARMS = 0.001  # of exact runs, if errors were normal. Skewed scores raise that.
_LEAST_MISFIT = 0.1  # in sd of an identity's terms: the error of a hundred independent draws


class _Identities(NamedTuple):
    """The terms of s_j g + dg / dx_j, for each coordinate j and each of some functions g."""

    sums: Array
    """Over each batch of draws, weighted, and shaped (batch, coordinate, function)."""
    squares: Array
    """The mean of (s_j g)^2 over all draws, shaped (coordinate, function)."""


def find_misfit(weighted: WeightedSample) -> int | None:
    """Return a coordinate whose identities fail, both clearly and by enough to matter."""
    sample = weighted.sample
    weights = weighted.weights
    assert sample.scores is not None
    variables = None if sample.variables is None else sample.variables[: sample.dimension]
    columns, _ = pick_columns(variables, sample.dimension, _MOST_SCORES)
    singled_out, _ = pick_columns(variables, sample.dimension, _MOST_SINGLED_OUT)
    mean, sd = weighted_moments(sample.points[:, columns], weights)
    moves = sd > 0
    if not moves.any() or 1 / (weights @ weights) < _BATCHES * _LEAST_BATCH:
        return None
    columns = columns[moves]
    points = (sample.points[:, columns] - mean[moves]) / sd[moves]
    scores = sample.scores[:, columns] * sd[moves]
    edges = np.searchsorted(np.cumsum(weights), np.arange(1, _BATCHES) / _BATCHES).tolist()
    batches = list(map(slice, [0, *edges], [*edges, None]))

    across = _sum_across(points, scores, weights, batches, columns[:, None] == singled_out)
    in_bulk = _sum_in_bulk(points, scores, weights, batches)
    sums = np.concatenate([across.sums, in_bulk.sums], axis=-1)
    errors = abs(sums.sum(axis=0))
    standard_errors = sums.std(axis=0, ddof=1) * np.sqrt(_BATCHES)
    limit = -stdtrit(_BATCHES - 1, _FALSE_ALARMS / 2 / errors.size)
    sizes = safe_divide(errors, np.sqrt(np.hstack([across.squares, in_bulk.squares])))
    worst = np.where(errors > limit * standard_errors, sizes, 0).max(axis=1)
    return int(columns[worst.argmax()]) if worst.max() > _LEAST_MISFIT else None


def _sum_across(
    points: Array, scores: Array, weights: Array, batches: list[slice], singled_out: Array
) -> _Identities:
    """Take for g the tanh of one coordinate or its square, or the sum of all of either."""
    reads = np.column_stack([singled_out, np.ones(points.shape[1])])  # (coordinate, function)
    bounded = np.tanh(points / 2)
    slopes = (1 - bounded**2) / 2
    functions = np.hstack([bounded @ reads, bounded**2 @ reads])
    functions -= weights @ functions
    sums = []
    for rows in batches:
        of_tanh = weights[rows] @ slopes[rows]
        of_square = weights[rows] @ (2 * bounded[rows] * slopes[rows])
        derivatives = np.hstack([of_tanh[:, None] * reads, of_square[:, None] * reads])
        sums.append((scores[rows].T * weights[rows]) @ functions[rows] + derivatives)
    return _Identities(sums=np.array(sums), squares=(scores.T**2 * weights) @ functions**2)


def _sum_in_bulk(points: Array, scores: Array, weights: Array, batches: list[slice]) -> _Identities:
    """Take for g two bumps in coordinate j itself, as a skewed score's tail drowns the others."""
    bump = np.exp(-points * points / 2)
    products = np.stack([scores * bump, scores * points * bump], axis=-1)
    terms = products + np.stack([-points * bump, (1 - points * points) * bump], axis=-1)
    sums = [np.tensordot(weights[rows], terms[rows], 1) for rows in batches]
    return _Identities(sums=np.array(sums), squares=np.tensordot(weights, products**2, 1))
