"""The KSD of a selection as it grows, beside that of evenly spaced draws."""

import numpy as np

from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.measure.discrepancy import laplacians, squared_ksd_path
from pymc_stein.core.numerics.rows import evenly_spaced, evenly_weighted
from pymc_stein.core.types import Array, Track


def ksd_curves(sample: Sample, rows: Array, kernel: SteinKernel, track: Track) -> dict[str, Array]:
    """Return the KSD and L-KSD of the first t chosen rows, and the KSD of t naive ones."""
    size = len(rows)
    if sample.scores is None:
        return {name: np.full(size, np.nan) for name in ("ksd", "ksd_naive", "lksd")}
    squared = squared_ksd_path(kernel, sample, rows, track)
    naive_rows = evenly_spaced(len(sample), size)
    if sample.weights is not None:
        naive_rows = evenly_weighted(sample.weights, size)
    naive_rows = naive_rows[_spreading_order(size)]
    corrections = np.cumsum(laplacians(kernel, sample, rows, track))
    return {
        "ksd": np.sqrt(squared),
        "ksd_naive": np.sqrt(squared_ksd_path(kernel, sample, naive_rows, track)),
        "lksd": np.sqrt(squared + corrections / np.arange(1, size + 1) ** 2),
    }


def _spreading_order(size: int) -> Array:
    """Order 0..size-1 by halving gaps, so that every prefix is spread over the whole range."""
    bits = size.bit_length()
    mirrored = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(1 << bits)])
    positions = mirrored * size >> bits
    return positions[np.sort(np.unique(positions, return_index=True)[1])]
