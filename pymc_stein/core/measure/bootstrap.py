"""A wild bootstrap of the KSD that allows for autocorrelation.

Each draw's Stein feature has mean zero under the target. Sums over long blocks of draws, with
gaps between them, are then close to independent and symmetric, so flipping the signs of whole
blocks leaves the statistic's distribution unchanged. The wild bootstrap of the KSD is due to
Chwialkowski, Strathmann and Gretton (2016), A kernel test of goodness of fit.
"""

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.measure.discrepancy import kernel_tiles
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array, Track

_BLOCK_COUNTS = (64, 32, 16, 10)  # fewer than 10 signs cannot give a small p-value
_GAP_FRACTION = 0.25  # of each block; a wider gap costs power
_LARGEST_CORRELATION = 0.1  # across a gap; at this the test still holds its level
_CORRELATION_PAIRS = 4096  # measure it to about 0.02


def wild_bootstrap(
    kernel: SteinKernel, sample: Sample, replicates: int, rng: np.random.Generator, track: Track
) -> tuple[float, float]:
    """Return the KSD of the draws outside the gaps, and its p-value."""
    assert sample.scores is not None
    if len(sample) < 2 * _BLOCK_COUNTS[-1]:
        raise ValueError(f"The test needs {2 * _BLOCK_COUNTS[-1]} draws, got {len(sample)}.")
    count = _block_count(sample.continuous)
    blocks, positions = np.divmod(np.arange(len(sample)) * count / len(sample), 1)
    kept = positions >= _GAP_FRACTION
    membership = (blocks[kept, None] == np.arange(count)).astype(np.int8)
    totals = np.zeros((count, count))
    tiles = kernel_tiles(kernel, sample.continuous[kept], sample.scores[kept], track)
    for rows, columns, values in tiles:
        totals += membership[rows].T @ values @ membership[columns]

    signs = rng.choice([-1.0, 1.0], (replicates, count))
    flipped = ((signs @ totals) * signs).sum(axis=1)
    observed = totals.sum()
    as_large = np.count_nonzero(flipped >= observed * (1 - 1e-12))
    return float(np.sqrt(max(observed, 0)) / kept.sum()), (1 + int(as_large)) / (1 + replicates)


def _block_count(points: Array) -> int:
    """Use as many blocks as leave the draws on either side of a gap uncorrelated."""
    for count in _BLOCK_COUNTS:
        lag = 1 + int(_GAP_FRACTION * len(points) / count)
        rows = evenly_spaced(len(points) - lag, _CORRELATION_PAIRS)
        before, after = (part - part.mean(axis=0) for part in (points[rows], points[rows + lag]))
        correlations = divided(
            (before * after).mean(axis=0), before.std(axis=0) * after.std(axis=0)
        )
        if 2 * count <= len(points) and correlations.mean() < _LARGEST_CORRELATION:
            return count
    if correlations.mean() > 2 * _LARGEST_CORRELATION + 2 / np.sqrt(len(rows)):
        warn(
            f"Draws {lag} apart still have a correlation of {correlations.mean():.2f}, so the "
            "p-value may be too small. Sample for longer."
        )
    return count
