"""Set a result beside the trace that it came from, weighted as thinning weighted it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_stein.emulation.emulator import FEWEST_DRAWS, Run, standardize
from pymc_stein.numerics import Array
from pymc_stein.reading.quantities import read_weights
from pymc_stein.reading.source import read_stored_points
from pymc_stein.result.origins import locate_draws, read_record
from pymc_stein.traces.containers import Container
from pymc_stein.traces.trace import Trace
from pymc_stein.weighing.checks import require_standing_for

_MOST_STATES = 8  # a variable with more values is taken as a number, which a regression can follow
_NEGLIGIBLE_WEIGHT = 1e-3  # of the mean weight; such draws were as good as dropped


@dataclass(frozen=True, kw_only=True)
class KeptRun:
    """A run, and where a result's draws are in it."""

    trace: Trace
    trace_rows: Array
    """The row of the trace that each row of the run is."""
    run: Run
    kept: Array
    """The row of the run that each row of the values was computed at."""
    with_unseen_states: list[Hashable]
    """The discrete variables that take a value in the run, and at none of those rows."""
    reweighting: str
    """Why the draws do not weigh alike, or an empty string."""


def read_kept_run(
    thinned: Container, idata: Container, given_weights: Any, valued: Array
) -> KeptRun:
    """Use what the result recorded of its making. Without a record, check its draws.

    `valued` holds the rows of the result that have values.
    """
    trace, kept_rows = _locate_result(Trace(thinned), idata)
    stored = read_stored_points(trace)
    if not np.isin(kept_rows, stored.rows).all():
        raise ValueError("Some draws of thinned are NaN in idata. Thin with stein_thin.")
    kept = np.searchsorted(stored.rows, kept_rows)

    record = read_record(thinned, trace)
    weights = record.weights if given_weights is None else read_weights(trace, given_weights)
    reweighting = "the draws have weights" if weights is not None and np.ptp(weights) else ""
    if record.correction is not None:
        weights = record.correction
        reweighting = "thinning corrected the run"
    masses = (~trace.warmup * (1.0 if weights is None else weights / weights.max()))[stored.rows]
    run = Run(
        coordinates=standardize(stored.points(smallest_first=True), kept),
        chain=trace.chain[stored.rows],
        weights=masses / masses.sum(),
        chains_are_mended=record.mends_chains,
    )
    if len(np.unique(kept[valued])) < FEWEST_DRAWS:
        raise ValueError(f"values must cover at least {FEWEST_DRAWS} different draws.")
    if weights is None and not record.is_complete:
        require_standing_for(run.coordinates, run.chain, run.weights, np.unique(kept), "thinned")
    counted = stored.rows[run.weights > _NEGLIGIBLE_WEIGHT * run.weights.mean()]
    with_unseen_states = [
        name
        for name, table in stored.tables.items()
        if any(_has_unseen_state(column[counted], column[kept_rows[valued]]) for column in table.T)
    ]
    return KeptRun(
        trace=trace,
        trace_rows=stored.rows,
        run=run,
        kept=kept[valued],
        with_unseen_states=with_unseen_states,
        reweighting=reweighting,
    )


def _has_unseen_state(everywhere: Array, kept: Array) -> bool:
    seen = np.unique(kept)
    if len(seen) > _MOST_STATES or np.isin(everywhere, seen).all():
        return False
    return len(seen) == 1 or len(np.unique(everywhere)) <= _MOST_STATES


def _locate_result(result: Trace, idata: Container) -> tuple[Trace, Array]:
    trace = Trace(idata)
    rows = locate_draws(trace, result)
    if (rows < 0).any() and "warmup_posterior" in trace.groups:
        trace = Trace(idata, include_warmup=True)
        rows = locate_draws(trace, result)
    if missing := int((rows < 0).sum()):
        raise ValueError(
            f"{missing} of the {len(rows)} draws of thinned are not in idata, so it is a result of "
            "another trace. Pass the values, the result, and then the trace that was thinned."
        )
    if len(np.unique(rows)) == len(trace):
        raise ValueError(
            "thinned holds every draw of idata, so nothing shows what thinning lost. Pass the "
            "values, the result, and then the trace that was thinned."
        )
    return trace, rows
