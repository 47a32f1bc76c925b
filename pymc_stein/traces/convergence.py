"""Keep the evidence of convergence, which thinning destroys."""

from math import nan
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pymc_stein.draws.sample import mark_empty_rows
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import chunks, split_chains
from pymc_stein.numerics.statistics import safe_divide, varies
from pymc_stein.traces.containers import DIAGNOSTICS, SAMPLE_DIMS
from pymc_stein.traces.trace import Trace

# ArviZ sorts each scalar's draws several times, so it gets only the most suspect scalars.
_MOST_SCALARS = 32
_LEAST_SCALARS = 4
_MOST_VALUES = 2**18
_BATCHES_A_CHAIN = 16  # whose means show autocorrelation
_SHORTEST_CHAIN = 4  # that ArviZ accepts
# Vehtari et al. (2021) advise these two.
_GOOD_RHAT = 1.01
_GOOD_ESS = 400
# Beyond these two, an estimate of the ESS is itself unreliable.
_MOST_RHAT = 1.05
_LEAST_ESS = 100
_APART_RHAT = 1.1  # a sixth of the variance lies between chains


class Convergence(NamedTuple):
    """The input's diagnostics, under their names in the result. NaN stands for unknown."""

    input_rhat: float
    input_ess: float
    input_divergences: float

    @property
    def has_low_ess(self) -> bool:
        return self.input_ess < _GOOD_ESS

    @property
    def has_converged(self) -> bool:
        """Whether the run's Monte Carlo error can be read off it. One chain has no R-hat."""
        return self.input_ess >= _LEAST_ESS and not self.input_rhat > _MOST_RHAT

    @property
    def is_healthy(self) -> bool:
        return self.has_converged and not self.input_divergences > 0

    @property
    def has_marginal_rhat(self) -> bool:
        return _GOOD_RHAT < self.input_rhat <= _MOST_RHAT

    @property
    def chains_disagree(self) -> bool:
        return self.input_rhat > _APART_RHAT

    def describe_faults(self) -> list[str]:
        """Describe the figures that are bad."""
        count = self.input_divergences
        descriptions = {
            f"{count:.0f} divergence{'' if count == 1 else 's'}": count > 0,
            f"an R-hat of {self.input_rhat:.2f}": self.input_rhat > _MOST_RHAT,
            f"a bulk ESS of only {self.input_ess:.0f}": self.has_low_ess,
        }
        return [text for text, is_bad in descriptions.items() if is_bad]


def measure_convergence(trace: Trace, tables: list[Array]) -> Convergence:
    """Return the largest R-hat and least bulk ESS among the tables' columns, after warm-up."""
    if DIAGNOSTICS in trace.groups:  # already thinned: only the original's figures mean anything
        attrs = trace.groups[DIAGNOSTICS].attrs
        return Convergence(**{name: attrs.get(name, nan) for name in Convergence._fields})
    rows = np.flatnonzero(~trace.warmup & ~mark_empty_rows(tables))
    stats = trace.locate("sample_stats", rows)
    divergences = nan
    if stats is not None and stats.has("diverging"):
        divergences = int((stats.gather("diverging").reshape(len(rows), -1) == 1).any(axis=1).sum())
    grid = _equalize_chains(trace.chain, rows)
    if grid.shape[1] < _SHORTEST_CHAIN or not (suspects := _pick_suspects(tables, grid)).size:
        return Convergence(input_rhat=nan, input_ess=nan, input_divergences=divergences)
    draws = xr.Dataset({"x": (("scalar", "chain", "draw"), suspects)})
    with np.errstate(all="ignore"):
        rhat = az.rhat(draws, **SAMPLE_DIMS)["x"].max() if len(grid) > 1 else nan
        ess = az.ess(draws, **SAMPLE_DIMS)["x"].min()
    return Convergence(input_rhat=float(rhat), input_ess=float(ess), input_divergences=divergences)


def _equalize_chains(chain: Array, rows: Array) -> Array:
    """Arrange rows as (chain, draw), cutting chains of unequal length so that most are kept."""
    if not len(rows):
        return rows.reshape(0, 0)
    chains = [rows[part] for part in split_chains(chain[rows])]
    lengths = np.sort([len(chain_rows) for chain_rows in chains])[::-1]
    length = lengths[np.argmax(lengths * np.arange(1, len(lengths) + 1))]
    return np.array([chain_rows[:length] for chain_rows in chains if len(chain_rows) >= length])


def _pick_suspects(tables: list[Array], grid: Array) -> Array:
    """Return the columns that look worst by cheap stand-ins for R-hat and ESS."""
    count = int(np.clip(_MOST_VALUES // grid.size, _LEAST_SCALARS, _MOST_SCALARS))
    columns = []
    suspicions = []
    for table in tables:
        for part in chunks(table.shape[1], grid.size, multiple=32):
            values = table[:, part][grid.ravel()]
            usable = np.flatnonzero(varies(values) & np.isfinite(values).all(axis=0))
            if len(usable):
                columns += [table[:, part.start + j] for j in usable]
                values = values.take(usable, axis=1).reshape(*grid.shape, -1)
                suspicions.append(_rate_suspicion(values))
    if not columns:
        return np.zeros(0)
    # Take the worst by each stand-in in turn.
    ranks = np.argsort(np.argsort(-np.hstack(suspicions)), axis=1).min(axis=0)
    return np.stack([columns[j][grid] for j in np.argsort(ranks)[:count]], dtype=float)


def _rate_suspicion(values: Array) -> Array:
    """Return how much batches and half chains differ in mean, and half chains in spread."""
    gaps = values - values.mean(axis=(0, 1))
    sizes = np.abs(gaps)
    scale = sizes.mean(axis=(0, 1))

    def between(series: Array, parts: int) -> Array:
        length = max(series.shape[1] // parts, 1)
        whole = series[:, : series.shape[1] // length * length]
        return safe_divide(whole.reshape(-1, length, len(scale)).mean(axis=1).std(axis=0), scale)

    return np.array([between(gaps, _BATCHES_A_CHAIN), between(gaps, 2), between(sizes, 2)])
