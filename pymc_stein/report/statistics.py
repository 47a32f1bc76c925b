"""The statistics that are compared before and after thinning."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_stein.core.numerics.moments import weighted_quantiles
from pymc_stein.core.numerics.rows import evenly_spaced, evenly_weighted
from pymc_stein.core.types import Array
from pymc_stein.traces.columns import Columns
from pymc_stein.traces.containers import Container
from pymc_stein.traces.result import read_weights_of_input
from pymc_stein.traces.trace import Trace
from pymc_stein.traces.weights import read_weights


def check_ci_prob(ci_prob: float) -> None:
    """Require a probability."""
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, got {ci_prob!r}.")


def input_weights(thinned: Container, idata: Container, given: Any) -> Array | None:
    """Return the weights of the draws before thinning: those given, or else those recorded."""
    weights = read_weights_of_input(thinned) if given is None else given
    return None if weights is None else read_weights(Trace(idata), weights)


def statistics(draws: Array, ci_prob: float, weights: Array | None = None) -> Array:
    """Return each column's mean, sd and interval ends, as four rows. NaN is skipped."""
    levels = np.array([1 - ci_prob, 1 + ci_prob]) / 2
    with np.errstate(all="ignore"):
        if weights is None:
            table = pd.DataFrame(draws, copy=False)
            return np.vstack([table.mean(), table.std(), table.quantile(levels)])
        masses = np.where(np.isnan(draws), 0, weights[:, None])
        masses /= masses.sum(axis=0)
        values = np.where(masses > 0, draws, 0)
        mean = np.einsum("ij,ij->j", masses, values)
        variance = np.einsum("ij,ij->j", masses, np.square(values - mean, out=values))
        sd = np.sqrt(variance / (1 - np.einsum("ij,ij->j", masses, masses)))
        return np.vstack([mean, sd, weighted_quantiles(draws.T, masses.T, levels)])


def errors(columns: Columns, ci_prob: float, subsets: int, weights: Array | None) -> Array:
    """Return the statistics' errors in sd: of the kept draws, then of evenly spaced subsets.

    The shape is (1 + subsets, 4, scalars), with NaN for a scalar that is constant.
    """
    rows, size = np.flatnonzero(~np.isnan(columns.before).all(axis=1)), len(columns.after)
    rows = rows if len(rows) else np.zeros(1, int)
    offsets = (np.arange(subsets) + 0.5) / subsets
    picks = (
        evenly_spaced(len(rows), size, x)
        if weights is None
        else evenly_weighted(weights[rows], size, x)
        for x in offsets
    )
    truth = statistics(columns.before, ci_prob, weights)
    found = [statistics(columns.after, ci_prob)]
    found += [statistics(columns.before[rows[own]], ci_prob) for own in picks]
    with np.errstate(invalid="ignore"):
        return (np.array(found) - truth) / np.where(columns.varying, truth[1], np.nan)
