"""The statistics that are compared before and after thinning."""

import numpy as np
import pandas as pd

from pymc_stein.core.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.traces.columns import Columns


def check_ci_prob(ci_prob: float) -> None:
    """Require a probability."""
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, got {ci_prob!r}.")


def statistics(draws: Array, ci_prob: float) -> Array:
    """Return each column's mean, sd and interval ends, as four rows. NaN is skipped."""
    table = pd.DataFrame(draws)
    with np.errstate(invalid="ignore"):
        ends = table.quantile([(1 - ci_prob) / 2, (1 + ci_prob) / 2])
        return np.vstack([table.mean(), table.std(), ends])


def errors(columns: Columns, ci_prob: float, subsets: int) -> Array:
    """Return the statistics' errors in sd: of the kept draws, then of evenly spaced subsets.

    The shape is (1 + subsets, 4, scalars), with NaN for a scalar that is constant.
    """
    before = columns.before[~np.isnan(columns.before).all(axis=1)]
    offsets = (np.arange(subsets) + 0.5) / subsets
    naive = (before[evenly_spaced(len(before), len(columns.after), offset)] for offset in offsets)
    truth = statistics(before, ci_prob)
    found = np.array([statistics(draws, ci_prob) for draws in (columns.after, *naive)])
    with np.errstate(invalid="ignore"):
        return (found - truth) / np.where(columns.varying, truth[1], np.nan)
