"""Load the weights that the user gave to the draws, or that a result recorded for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.core.inputs.settings import checked_weights
from pymc_stein.core.types import Array
from pymc_stein.traces.containers import Container
from pymc_stein.traces.focus import variables_of
from pymc_stein.traces.result import read_correction, read_diagnostics, read_weights_of_input
from pymc_stein.traces.trace import Trace


def read_weights(trace: Trace, weights: Any) -> Array:
    """Return one for each row of the trace, from a name, labelled values or a bare array."""
    if not isinstance(weights, str | xr.DataArray | xr.Dataset):
        posterior = trace.posterior
        values = np.asarray(weights)
        shape = tuple(posterior.dataset.sizes[dim] for dim in posterior.sample_dims)
        if values.shape not in (shape, (len(trace),)) or values.size != len(trace):
            raise ValueError(
                f"weights need one number a draw, in the posterior's shape {shape}, got "
                f"{values.shape}" + (". Drop include_warmup." if trace.include_warmup else ".")
            )
        return checked_weights(values.ravel()[trace.order])
    tables = [located.gather(name) for _, name, located in variables_of(trace, weights, "weights")]
    if [table.size for table in tables] != [len(trace)]:
        raise ValueError("weights need one number a draw, and no dimensions but chain and draw.")
    return checked_weights(tables[0].ravel())


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a result says of the weights that thinning gave to the rows of a trace."""

    weights: Array | None = None
    """The user's own."""
    correction: Array | None = None
    """Those that thinning made of them, if it corrected the run."""
    mends_chains: bool = False
    is_complete: bool = False
    """Whether thinning is known to have changed nothing else."""


def read_record(thinned: Container, trace: Trace) -> Record:
    """Return the record, which is empty unless the result was made from this very trace."""
    diagnostics = read_diagnostics(thinned)
    attrs = {} if diagnostics is None else diagnostics.attrs
    # A result that was thinned again has the record of that second step alone.
    if attrs.get("input_draws") != len(trace) and not attrs.get("include_warmup"):
        return Record()
    given = read_weights_of_input(thinned)
    weights = None if given is None else _by_label(given, trace)
    correction = read_correction(thinned)
    if correction is None or (corrected := _by_label(correction, trace)) is None:
        return Record(weights=weights, is_complete=given is None and attrs.get("corrected") == 0)
    return Record(
        weights=weights,
        correction=corrected,
        mends_chains=bool(correction.attrs["mends_chains"]),
        is_complete=True,
    )


def _by_label(recorded: xr.DataArray, trace: Trace) -> Array | None:
    """Share each label's weight between its rows. Return None if the trace lacks a label."""
    labels = [recorded["chain"].values, recorded["draw"].values]
    totals = pd.Series(recorded.values, dtype=float).groupby(labels).sum()
    positions = np.where(trace.warmup, -1, totals.index.get_indexer(trace.labels))
    copies = np.bincount(positions[positions >= 0], minlength=len(totals))
    if not copies.all():
        return None
    return np.where(positions < 0, 0, (totals.to_numpy() / copies)[positions])
