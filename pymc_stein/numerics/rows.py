"""Ways to pick, split or match the rows of a table of draws."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.numerics import Array

GOLDEN_STEP = (5**0.5 - 1) / 2
"""Modulo 1, any number of its multiples are spread evenly, and they meet no period."""
ROUGH_DRAWS = 240
"""Enough draws for a median or a scale to within a tenth, where only its size matters."""

_CHUNK_CELLS = 2**17  # a float64 temporary of this size stays in the processor's cache
# Fewer rows than these, in all or for each draw kept, would add an error that shows.
_LEAST_WORKING_ROWS = 8192
_WORKING_ROWS_A_DRAW = 32


def limit_rows(size: int) -> int:
    """Return how many rows are enough to stand for a sample when `size` are to be chosen."""
    return max(_LEAST_WORKING_ROWS, _WORKING_ROWS_A_DRAW * size)


def space_evenly(count: int, size: int, offset: float = 0.0) -> Array:
    """Return `size` of `count` rows, equally far apart, or all if there are no more."""
    size = min(size, count)
    return ((np.arange(size) + offset) * count // size).astype(np.intp)


def resample_evenly(weights: Array, size: int, offset: float | Array = 0.5) -> Array:
    """Return `size` rows with equal weight between them: systematic resampling."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(size) + offset) * (totals[-1] / size))


def stratify(count: int, limit: int) -> Array:
    """Take one row from each of `limit` stretches; a fixed stride could meet a period."""
    if count <= limit:
        return np.arange(count)
    edges = np.arange(limit + 1) * count // limit
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def find_chain_edges(chain: Array) -> Array:
    """Return the row at which each chain starts, and then the number of rows."""
    return np.concatenate([[0], np.flatnonzero(chain[1:] != chain[:-1]) + 1, [len(chain)]])


def split_chains(chain: Array) -> list[slice]:
    """Split the rows by chain."""
    edges = find_chain_edges(chain).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def chunks(count: int, width: int, multiple: int = 1) -> Iterator[slice]:
    """Split the rows into runs small enough to copy, each a multiple of `multiple` long."""
    length = multiple * max(1, _CHUNK_CELLS // max(width, 1) // multiple)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def find_first_copies(points: Array) -> Array:
    """Return, for each row, the first row with the same values."""
    firsts = np.arange(len(points))
    # Sorting whole rows takes copies of them, so it is kept for those that start alike.
    _, starts, counts = np.unique(points[:, 0], return_inverse=True, return_counts=True)
    suspects = np.flatnonzero(counts[starts] > 1)
    values = np.add(points[suspects], 0.0, order="C")  # turns -0.0 into 0.0
    values[np.isnan(values)] = np.nan
    as_bytes = values.view(f"V{values.itemsize * values.shape[1]}").ravel()
    _, places, kinds = np.unique(as_bytes, return_index=True, return_inverse=True)
    firsts[suspects] = suspects[places[kinds]]
    return firsts
