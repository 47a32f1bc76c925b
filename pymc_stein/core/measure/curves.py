"""The figures that let a user judge a selection."""

import numpy as np

from pymc_stein.core.kernel import SteinKernel
from pymc_stein.core.measure.discrepancy import squared_ksd_path
from pymc_stein.core.measure.energy import equivalent_draws
from pymc_stein.core.moments import uniform
from pymc_stein.core.runtime import single_threaded_blas
from pymc_stein.core.sample import Sample, evenly_spaced
from pymc_stein.core.search.anchor_term import anchor_coordinates
from pymc_stein.core.types import Array, Track
from pymc_stein.core.weigh.weighing import Target, stratified, working_size


def ksd_curves(sample: Sample, rows: Array, kernel: SteinKernel, track: Track) -> dict[str, Array]:
    """Return the KSD and L-KSD of the first t chosen rows, and the KSD of t naive ones."""
    size = len(rows)
    if sample.scores is None:
        return {name: np.full(size, np.nan) for name in ("ksd", "ksd_naive", "lksd")}
    squared = squared_ksd_path(kernel, sample, rows, track)
    naive_rows = evenly_spaced(len(sample), size)[_spreading_order(size)]
    steps = track(range(size), "Hessians")
    laplacians = [sample.laplacians(rows[step : step + 1], kernel.scale) for step in steps]
    return {
        "ksd": np.sqrt(squared),
        "ksd_naive": np.sqrt(squared_ksd_path(kernel, sample, naive_rows, track)),
        "lksd": np.sqrt(squared + np.cumsum(laplacians) / np.arange(1, size + 1) ** 2),
    }


def _spreading_order(size: int) -> Array:
    """Order 0..size-1 by halving gaps, so that every prefix is spread over the whole range."""
    bits = size.bit_length()
    mirrored = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(1 << bits)])
    positions = mirrored * size >> bits
    return positions[np.sort(np.unique(positions, return_index=True)[1])]


def worth(points: Array, unordered: Array, subset: Array, target: Target | None = None) -> float:
    """Estimate how many evenly spaced rows of `points` the rows of `subset` are worth."""
    if target is None:
        points = points[stratified(len(points), working_size(len(subset)))]
        weights = uniform(len(points))
    else:
        points, weights = target.sample.points, target.weights
    both = anchor_coordinates(
        np.vstack([points, subset]), unordered, np.pad(weights, (0, len(subset))), standardize=True
    )
    with single_threaded_blas():
        return equivalent_draws(both[: len(points)], weights, both[len(points) :])
