"""Summaries over a long vector of parameters, which no single one of them shows.

A subset that matches each of a hundred rates can still lack the draws in which some rate is large.
"""

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.types import Array

_SHORTEST_VECTOR = 16  # the joint kernels look after the summaries of a shorter one
_MOST_VECTORS = 4  # the longest have their own summaries; all else counts as one more


def vector_summaries(sample: Sample, weights: Array) -> Array:
    """Return a column for each summary of each long vector's standardised coordinates."""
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
        units = divided(1, sd)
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
