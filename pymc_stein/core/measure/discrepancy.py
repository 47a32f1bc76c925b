"""The kernel Stein discrepancy (KSD) of a set of draws, in tiles and so in linear memory."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.runtime import untracked
from pymc_stein.core.types import Array, Track

_TILE = 256  # a square of this side stays in the processor's cache
_HESSIANS_A_STEP = 32  # few enough for the progress bar to move


def kernel_tiles(
    kernel: SteinKernel, points: Array, scores: Array, track: Track
) -> Iterator[tuple[slice, slice, Array]]:
    """Yield (rows, columns, values) of tiles that add up to the kernel matrix's total.

    The tiles cover the lower triangle, with the entries below the diagonal doubled.
    """
    side = -(-len(points) // _TILE)
    corners = ((row, column) for row in range(side) for column in range(row + 1))
    for _, (row, column) in zip(track(range(side * (side + 1) // 2), "KSD"), corners, strict=True):
        rows, columns = (slice(start * _TILE, (start + 1) * _TILE) for start in (row, column))
        values = kernel.matrix(points[rows], scores[rows], points[columns], scores[columns])
        yield rows, columns, 2 * values if row > column else np.tril(values) + np.tril(values, -1)


def squared_ksd_path(
    kernel: SteinKernel, sample: Sample, rows: Array | slice, track: Track = untracked
) -> Array:
    """Return the squared KSD of the first 1, 2, ... of `rows`."""
    assert sample.scores is not None
    points = sample.continuous[rows]
    scores = sample.scores[rows]
    gains = np.zeros(len(points))
    for tile_rows, _, values in kernel_tiles(kernel, points, scores, track):
        gains[tile_rows] += values.sum(axis=1)
    return np.maximum(np.cumsum(gains), 0) / np.arange(1, len(points) + 1) ** 2


def laplacians(kernel: SteinKernel, sample: Sample, rows: Array, track: Track) -> Array:
    """Return the truncated Laplacian at each of `rows`, in the kernel's coordinates."""
    starts = track(range(0, len(rows), _HESSIANS_A_STEP), "Hessians")
    parts = (rows[start : start + _HESSIANS_A_STEP] for start in starts)
    return np.concatenate([sample.laplacians(part, kernel.scale, len(rows)) for part in parts])


def discrepancy(
    kernel: SteinKernel,
    sample: Sample,
    rows: slice,
    laplacian: bool,
    entropy_weight: float,
    track: Track,
) -> float:
    """Return the KSD or a regularised form; a negative square keeps its sign.

    Parameters
    ----------
    kernel, sample, rows
        The Stein kernel, and the draws to judge.
    laplacian, entropy_weight
        The regularisers, as in `ksd`.
    track
        Shows progress.
    """
    path = squared_ksd_path(kernel, sample, rows, track)
    squared = path[-1]
    count = len(path)
    if laplacian:
        squared += laplacians(kernel, sample, np.arange(len(sample))[rows], track).sum() / count**2
    if entropy_weight:
        assert sample.logp is not None
        squared -= entropy_weight * sample.logp[rows].mean()
    return float(np.sign(squared) * np.sqrt(abs(squared)))
