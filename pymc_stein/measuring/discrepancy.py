"""The kernel Stein discrepancy (KSD) in linear memory: its value, its curves and its test."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import resample_evenly, space_evenly
from pymc_stein.numerics.runtime import untracked
from pymc_stein.numerics.statistics import safe_divide

_TILE = 256  # a square of this side stays in the processor's cache
_HESSIANS_A_STEP = 32  # few enough for the progress bar to move

_BATCH_COUNTS = (64, 32, 16, 10)  # fewer than 10 signs cannot give a small p-value
_GAP_FRACTION = 0.25  # of each batch; a wider gap costs power
_LARGEST_CORRELATION = 0.1  # across a gap; at this the test still holds its level
_CORRELATION_PAIRS = 4096  # measure it to about 0.02


def _evaluate_tiles(
    kernel: SteinKernel, points: Array, scores: Array, track: Track
) -> Iterator[tuple[slice, slice, Array]]:
    """Yield (rows, columns, values) of tiles that add up to the kernel matrix's total.

    The tiles cover the lower triangle, with the entries below the diagonal doubled.
    """
    side = -(-len(points) // _TILE)
    corners = ((row, column) for row in range(side) for column in range(row + 1))
    for _, (row, column) in zip(track(range(side * (side + 1) // 2), "KSD"), corners, strict=True):
        rows, columns = (slice(start * _TILE, (start + 1) * _TILE) for start in (row, column))
        values = kernel.evaluate(points[rows], scores[rows], points[columns], scores[columns])
        yield rows, columns, 2 * values if row > column else np.tril(values) + np.tril(values, -1)


def _accumulate_squared_ksd(
    kernel: SteinKernel, sample: Sample, rows: Array | slice, track: Track = untracked
) -> Array:
    """Return the squared KSD of the first 1, 2, ... of `rows`."""
    assert sample.scores is not None
    points = sample.continuous[rows]
    scores = sample.scores[rows]
    gains = np.zeros(len(points))
    for tile_rows, _, values in _evaluate_tiles(kernel, points, scores, track):
        gains[tile_rows] += values.sum(axis=1)
    return np.maximum(np.cumsum(gains), 0) / np.arange(1, len(points) + 1) ** 2


def _evaluate_laplacians(kernel: SteinKernel, sample: Sample, rows: Array, track: Track) -> Array:
    """Return the truncated Laplacian at each of `rows`, in the kernel's coordinates."""
    starts = track(range(0, len(rows), _HESSIANS_A_STEP), "Hessians")
    parts = (rows[start : start + _HESSIANS_A_STEP] for start in starts)
    laplacians = [sample.compute_laplacians(part, kernel.scale, len(rows)) for part in parts]
    return np.concatenate(laplacians)


def compute_ksd(
    kernel: SteinKernel,
    sample: Sample,
    rows: slice,
    laplacian: bool,
    entropy_weight: float,
    track: Track,
) -> float:
    """Return the KSD or a regularised form; a negative square keeps its sign."""
    path = _accumulate_squared_ksd(kernel, sample, rows, track)
    squared = path[-1]
    count = len(path)
    if laplacian:
        numbers = np.arange(len(sample))[rows]
        squared += _evaluate_laplacians(kernel, sample, numbers, track).sum() / count**2
    if entropy_weight:
        assert sample.logp is not None
        squared -= entropy_weight * sample.logp[rows].mean()
    return float(np.sign(squared) * np.sqrt(abs(squared)))


def compute_ksd_curves(
    sample: Sample, rows: Array, kernel: SteinKernel, track: Track
) -> dict[str, Array]:
    """Return the KSD and L-KSD of the first t chosen rows, and the KSD of t naive ones."""
    size = len(rows)
    if sample.scores is None:
        return {name: np.full(size, np.nan) for name in ("ksd", "ksd_naive", "lksd")}
    squared = _accumulate_squared_ksd(kernel, sample, rows, track)
    naive_rows = space_evenly(len(sample), size)
    if sample.weights is not None:
        naive_rows = resample_evenly(sample.weights, size)
    naive_rows = naive_rows[_order_by_halving(size)]
    corrections = np.cumsum(_evaluate_laplacians(kernel, sample, rows, track))
    return {
        "ksd": np.sqrt(squared),
        "ksd_naive": np.sqrt(_accumulate_squared_ksd(kernel, sample, naive_rows, track)),
        "lksd": np.sqrt(squared + corrections / np.arange(1, size + 1) ** 2),
    }


def _order_by_halving(size: int) -> Array:
    """Order 0..size-1 by halving gaps, so that every prefix is spread over the whole range."""
    bits = size.bit_length()
    mirrored = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(1 << bits)])
    positions = mirrored * size >> bits
    return positions[np.sort(np.unique(positions, return_index=True)[1])]


def bootstrap_ksd(
    kernel: SteinKernel, sample: Sample, replicates: int, rng: np.random.Generator, track: Track
) -> tuple[float, float]:
    """Return the KSD of the draws outside some gaps, and its p-value by a wild bootstrap.

    Each draw's Stein feature has mean zero under the target. Sums over long batches of draws, with
    gaps between them, are then close to independent and symmetric, so flipping their signs leaves
    the statistic's distribution unchanged. See Chwialkowski, Strathmann and Gretton (2016).
    """
    assert sample.scores is not None
    if len(sample) < 2 * _BATCH_COUNTS[-1]:
        raise ValueError(f"The test needs {2 * _BATCH_COUNTS[-1]} draws, got {len(sample)}.")
    count = _count_batches(sample.continuous)
    batches, positions = np.divmod(np.arange(len(sample)) * count / len(sample), 1)
    kept = positions >= _GAP_FRACTION
    membership = (batches[kept, None] == np.arange(count)).astype(np.int8)
    totals = np.zeros((count, count))
    tiles = _evaluate_tiles(kernel, sample.continuous[kept], sample.scores[kept], track)
    for rows, columns, values in tiles:
        totals += membership[rows].T @ values @ membership[columns]

    signs = rng.choice([-1.0, 1.0], (replicates, count))
    flipped = ((signs @ totals) * signs).sum(axis=1)
    observed = totals.sum()
    as_large = np.count_nonzero(flipped >= observed * (1 - 1e-12))
    return float(np.sqrt(max(observed, 0)) / kept.sum()), (1 + int(as_large)) / (1 + replicates)


def _count_batches(points: Array) -> int:
    """Use as many batches as leave the draws on either side of a gap uncorrelated."""
    for count in _BATCH_COUNTS:
        lag = 1 + int(_GAP_FRACTION * len(points) / count)
        rows = space_evenly(len(points) - lag, _CORRELATION_PAIRS)
        before, after = (part - part.mean(axis=0) for part in (points[rows], points[rows + lag]))
        covariances = (before * after).mean(axis=0)
        correlations = safe_divide(covariances, before.std(axis=0) * after.std(axis=0))
        if 2 * count <= len(points) and correlations.mean() < _LARGEST_CORRELATION:
            return count
    if correlations.mean() > 2 * _LARGEST_CORRELATION + 2 / np.sqrt(len(rows)):
        warn(
            f"Draws {lag} apart still have a correlation of {correlations.mean():.2f}, so the "
            "p-value may be too small. Sample for longer."
        )
    return count
