"""Monte Carlo errors of series that run along chains."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from pymc_stein.core.types import Array


def variance_of_sum(series: Array, chains: list[slice]) -> Array:
    """Sum each centred row's autocovariances up to their first negative pair (Geyer, 1992)."""
    longest = max(rows.stop - rows.start for rows in chains)
    length = next_fast_len(2 * longest, real=True)
    power = sum(abs(rfft(series[:, rows], length)) ** 2 for rows in chains)
    covariances = irfft(power, length)[:, : 2 * (longest // 2 + longest % 2)]
    pairs = covariances[:, ::2] + covariances[:, 1::2]
    total = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - covariances[:, 0]
    return np.maximum(total, covariances[:, 0] / np.log10(series.shape[1] + 10))
