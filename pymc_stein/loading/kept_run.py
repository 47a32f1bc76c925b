"""Set a result beside the trace that it came from, weighted as thinning weighted it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_stein.core.emulate.whole_run import Run, standardized, strays_from, unrecorded_burn_in
from pymc_stein.core.types import Array
from pymc_stein.loading.without_model import stored_points
from pymc_stein.traces.containers import Container
from pymc_stein.traces.origins import rows_in
from pymc_stein.traces.result import read_correction, read_diagnostics, read_weights_of_input
from pymc_stein.traces.trace import Trace
from pymc_stein.traces.weights import read_weights


@dataclass(frozen=True, kw_only=True)
class KeptRun:
    """A run, and where a result's draws are in it."""

    trace: Trace
    trace_rows: Array
    """The row of the trace that each row of the run is."""
    run: Run
    kept: Array
    """The row of the run that each draw of the result is."""
    reweighting: str
    """Why the draws do not weigh alike, or an empty string."""
    kept_draws_stray: bool
    """Whether the kept draws stand for something else than the run, for a cause not recorded."""


def read_kept_run(thinned: Container, idata: Container, given_weights: Any) -> KeptRun:
    """Use what the result recorded of its making. Without a record, compare the draws."""
    trace, kept_rows = _trace_and_rows(Trace(thinned), idata)
    stored = stored_points(trace)
    if not np.isin(kept_rows, stored.rows).all():
        raise ValueError("Some draws of thinned are NaN in idata. Thin with stein_thin.")
    kept = np.searchsorted(stored.rows, kept_rows)
    weighing = _recorded_weighing(thinned, trace, given_weights)
    weights = (weighing.weights * ~trace.warmup)[stored.rows]
    run = Run(
        coordinates=standardized(stored.points(smallest_first=True), kept),
        chain=trace.chain[stored.rows],
        weights=weights / weights.sum(),
        chains_are_mended=weighing.mends_chains,
    )
    reweighting = weighing.cause
    # Draws in the run's own order were not thinned by this package, and so not corrected.
    is_in_doubt = not weighing.is_complete and bool((np.diff(kept) < 0).any())
    if is_in_doubt and (weights * (burn_in := unrecorded_burn_in(run, kept))).any():
        weights = weights * ~burn_in
        run = replace(run, weights=weights / weights.sum())
        reweighting = reweighting or "thinning dropped the run's burn-in"
    return KeptRun(
        trace=trace,
        trace_rows=stored.rows,
        run=run,
        kept=kept,
        reweighting=reweighting,
        kept_draws_stray=is_in_doubt and strays_from(run, kept),
    )


def _trace_and_rows(result: Trace, idata: Container) -> tuple[Trace, Array]:
    trace = Trace(idata)
    rows = rows_in(trace, result)
    if (rows < 0).any() and "warmup_posterior" in trace.groups:
        trace = Trace(idata, include_warmup=True)
        rows = rows_in(trace, result)
    if missing := int((rows < 0).sum()):
        raise ValueError(
            f"{missing} of the {len(rows)} draws of thinned are not in idata, so it is a result of "
            "another trace. Pass the values, the result, and then the trace that was thinned."
        )
    if len(rows) > len(trace):
        raise ValueError("thinned has more draws than idata. Pass the result before the trace.")
    return trace, rows


@dataclass(frozen=True, kw_only=True)
class _Weighing:
    """What is known of the weights that thinning gave to the rows of a trace."""

    weights: Array
    cause: str = ""
    mends_chains: bool = False
    is_complete: bool
    """Whether thinning is known to have changed nothing else."""


def _recorded_weighing(thinned: Container, trace: Trace, given_weights: Any) -> _Weighing:
    diagnostics = read_diagnostics(thinned)
    attrs = {} if diagnostics is None else diagnostics.attrs
    # A result that was thinned again has the record of that second step alone.
    is_of_trace = attrs.get("input_draws") == len(trace) or bool(attrs.get("include_warmup"))
    correction = read_correction(thinned) if is_of_trace else None
    if correction is not None:
        labels = correction.set_index(weighed=["chain", "draw"]).get_index("weighed")
        positions = labels.get_indexer(trace.labels)
        if np.unique(positions[positions >= 0]).size == len(labels):
            return _Weighing(
                weights=np.where(positions < 0, 0, correction.values[positions]),
                cause="thinning corrected the run",
                mends_chains=bool(correction.attrs["mends_chains"]),
                is_complete=True,
            )
    is_complete = is_of_trace and attrs.get("corrected") == 0
    if given_weights is None and is_of_trace:
        given_weights = read_weights_of_input(thinned)
    if given_weights is None:
        return _Weighing(weights=np.ones(len(trace)), is_complete=is_complete)
    weights = read_weights(trace, given_weights)
    cause = "the draws have weights" if np.ptp(weights) else ""
    return _Weighing(weights=weights / weights.max(), cause=cause, is_complete=is_complete)
