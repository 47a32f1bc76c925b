"""The order of a result's draws.

The greedy order is much the same for every small posterior: centre, left, right, and so on. Two
results in that order would be correlated draw by draw, and so would a result's odd and even draws.
"""

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.types import Array

_SMALLEST_BLOCK = 5  # fewer draws have too few orders to look random


def shuffled_in_blocks(rows: Array, sample: Sample) -> Array:
    """Shuffle within the first quarter, the second quarter and the second half.

    The rows that the sample had to keep come first, and stay as they are.
    The seed comes from the draws' values, to ten digits so that rounding does not change it.
    """
    # How categories are numbered must not matter, unless they are all there is.
    is_category = np.pad(sample.unordered, (sample.dimension, 0))
    kept = sample.points[rows][:, ~is_category | is_category.all()]
    sums = f"{np.abs(kept).sum():.9e} {np.maximum(kept, 0).sum():.9e}".encode()
    rng = np.random.default_rng(list(sums))
    edges = [edge for edge in (len(rows) // 4, len(rows) // 2) if edge >= _SMALLEST_BLOCK]
    fixed = len(sample.keep)
    blocks = np.split(rows[fixed:], [edge - fixed for edge in edges if edge > fixed])
    return np.concatenate([rows[:fixed], *map(rng.permutation, blocks)])
