"""The statistics that are compared before and after thinning."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_stein.core.inputs.settings import check_choice
from pymc_stein.core.numerics.moments import weighted_quantiles
from pymc_stein.core.numerics.rows import evenly_spaced, evenly_weighted
from pymc_stein.core.types import Array
from pymc_stein.traces.containers import Container
from pymc_stein.traces.paired import Columns
from pymc_stein.traces.result import read_weights_of_input
from pymc_stein.traces.trace import Trace
from pymc_stein.traces.weights import read_weights

IntervalKind = Literal["eti", "hdi"]


@dataclass(frozen=True)
class Interval:
    """A credible interval: equal-tailed, or of highest density."""

    probability: float
    kind: IntervalKind

    def __post_init__(self) -> None:
        if not 0 < self.probability < 1:
            raise ValueError(
                f"ci_prob must lie strictly between 0 and 1, got {self.probability!r}."
            )
        check_choice("ci_kind", self.kind, IntervalKind)

    @property
    def levels(self) -> Array:
        """The cdf at the ends, if it is equal-tailed."""
        return np.array([1 - self.probability, 1 + self.probability]) / 2

    @property
    def names(self) -> list[str]:
        """What its ends are called in a plot."""
        if self.kind == "hdi":
            return [f"{100 * self.probability:g}% HDI, {end}" for end in ("lower", "upper")]
        return [f"{100 * level:g}% end" for level in self.levels]


def input_weights(thinned: Container, idata: Container, given: Any) -> Array | None:
    """Return the weights of the draws before thinning: those given, or else those recorded."""
    weights = read_weights_of_input(thinned) if given is None else given
    return None if weights is None else read_weights(Trace(idata), weights)


def statistics(draws: Array, interval: Interval, weights: Array | None = None) -> Array:
    """Return each column's mean, sd and interval ends, as four rows. NaN is skipped."""
    with np.errstate(all="ignore"):
        ends = _shortest(draws, interval.probability, weights) if interval.kind == "hdi" else None
        if weights is None:
            table = pd.DataFrame(draws, copy=False)
            ends = table.quantile(interval.levels) if ends is None else ends
            return np.vstack([table.mean(), table.std(), ends])
        masses = np.where(np.isnan(draws), 0, weights[:, None])
        masses /= masses.sum(axis=0)
        values = np.where(masses > 0, draws, 0)
        mean = np.einsum("ij,ij->j", masses, values)
        variance = np.einsum("ij,ij->j", masses, np.square(values - mean, out=values))
        sd = np.sqrt(variance / (1 - np.einsum("ij,ij->j", masses, masses)))
        ends = weighted_quantiles(draws.T, masses.T, interval.levels) if ends is None else ends
        return np.vstack([mean, sd, ends])


def _shortest(draws: Array, probability: float, weights: Array | None) -> Array:
    """Return each column's interval as `az.hdi` does, which takes no weights."""
    if weights is not None:
        draws = draws[evenly_weighted(weights, len(weights))]
    ends = np.full((2, draws.shape[1]), np.nan)
    for column_ends, values in zip(ends.T, np.sort(draws.T), strict=True):
        if len(values := values[~np.isnan(values)]):
            span = int(probability * len(values))
            start = np.argmin(values[span:] - values[: len(values) - span])
            column_ends[:] = values[[start, start + span]]
    return ends


def errors(columns: Columns, interval: Interval, subsets: int, weights: Array | None) -> Array:
    """Return the statistics' errors in sd: of the kept draws, then of evenly spaced subsets.

    The shape is (1 + subsets, 4, scalars), with NaN for a scalar that is constant.
    """
    rows = np.flatnonzero(~np.isnan(columns.before).all(axis=1))
    size = len(columns.after)
    rows = rows if len(rows) else np.zeros(1, int)
    offsets = (np.arange(subsets) + 0.5) / subsets
    picks = (
        evenly_spaced(len(rows), size, offset)
        if weights is None
        else evenly_weighted(weights[rows], size, offset)
        for offset in offsets
    )
    truth = statistics(columns.before, interval, weights)
    found = [statistics(columns.after, interval)]
    found += [statistics(columns.before[rows[pick]], interval) for pick in picks]
    with np.errstate(invalid="ignore"):
        return (np.array(found) - truth) / np.where(columns.varying, truth[1], np.nan)
