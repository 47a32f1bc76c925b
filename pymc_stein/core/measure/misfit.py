"""Test weighted draws by Stein identities that their weights were not fitted to.

For any smooth, bounded g, the posterior has E[s_j g + dg / dx_j] = 0. A variational optimum
satisfies this for the constant and linear g that the weights use, so the test takes curved ones,
and those of other coordinates. It is linear in the draws, where a KSD test of equal power would
cost half as much as all else.
"""

import numpy as np
from scipy.special import stdtrit

from pymc_stein.core.geometry.features import important_columns
from pymc_stein.core.inputs.sample import WeightedSample
from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.types import Array

_MOST_SCORES = 128  # coordinates j
_MOST_SINGLED_OUT = 24  # of those, with functions g of their own
_BATCHES = 32  # whose spread allows for autocorrelation
_LEAST_BATCH = 4  # draws
_FALSE_ALARMS = 0.001  # of exact runs, if errors were normal. Skewed scores raise that.
_LEAST_MISFIT = 0.1  # in sd of an identity's terms: the error of a hundred independent draws


def misfit(weighted: WeightedSample) -> int | None:
    """Return a coordinate whose identities fail, both clearly and by enough to matter."""
    sample = weighted.sample
    weights = weighted.weights
    assert sample.scores is not None
    if 1 / (weights @ weights) < _BATCHES * _LEAST_BATCH:
        return None
    variables = None if sample.variables is None else sample.variables[: sample.dimension]
    columns, _ = important_columns(variables, sample.dimension, _MOST_SCORES)
    singled_out, _ = important_columns(variables, sample.dimension, _MOST_SINGLED_OUT)
    mean, sd = weighted_moments(sample.points[:, columns], weights)
    columns = columns[sd > 0]
    mean = mean[sd > 0]
    sd = sd[sd > 0]
    if not len(columns):
        return None
    z = (sample.points[:, columns] - mean) / sd
    bounded = np.tanh(z / 2)
    scores = sample.scores[:, columns] * sd
    slopes = (1 - bounded**2) / 2
    # Each g is one coordinate's bounded value or its square, or the sum of all of either.
    uses = np.column_stack([columns[:, None] == singled_out, np.ones(len(columns))])
    functions = np.hstack([bounded @ uses, bounded**2 @ uses])
    functions -= weights @ functions
    # Two bumps in coordinate j itself see the bulk, where a skewed score's tail drowns the others.
    bump = np.exp(-z * z / 2)
    products = np.stack([scores * bump, scores * z * bump], axis=-1)
    in_bulk = products + np.stack([-z * bump, (1 - z * z) * bump], axis=-1)

    def identities(rows: slice) -> Array:
        masses = weights[rows]
        batch_slopes = slopes[rows]
        derivatives = masses @ batch_slopes, masses @ (2 * bounded[rows] * batch_slopes)
        sums = (scores[rows].T * masses) @ functions[rows]
        sums += np.hstack([derivative[:, None] * uses for derivative in derivatives])
        return np.hstack([sums, np.tensordot(masses, in_bulk[rows], 1)])

    edges = np.searchsorted(np.cumsum(weights), np.arange(1, _BATCHES) / _BATCHES).tolist()
    batches = np.array(list(map(identities, map(slice, [0, *edges], [*edges, None]))))
    errors = abs(batches.sum(axis=0))
    standard_errors = batches.std(axis=0, ddof=1) * np.sqrt(_BATCHES)
    limit = -stdtrit(_BATCHES - 1, _FALSE_ALARMS / 2 / errors.size)
    squares = (scores.T**2 * weights) @ functions**2, np.tensordot(weights, products**2, 1)
    sizes = divided(errors, np.sqrt(np.hstack(squares)))
    sizes = np.where(errors > limit * standard_errors, sizes, 0).max(axis=1)
    return int(columns[sizes.argmax()]) if sizes.max() > _LEAST_MISFIT else None
