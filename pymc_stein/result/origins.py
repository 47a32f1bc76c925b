"""Find a result's draws in the trace that it came from, and the weights that it gave to that."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import find_first_copies
from pymc_stein.numerics.statistics import varies
from pymc_stein.traces.containers import DIAGNOSTICS, Container, read_current_groups
from pymc_stein.traces.trace import Trace

_COMPARED_SCALARS = 64  # of each variable; enough to tell draws of discrete variables apart


def locate_draws(trace: Trace, result: Trace) -> Array:
    """Return the row of `trace` that holds each draw of `result`, or -1."""
    everywhere, kept = _read_comparable(trace, result)
    if kept.shape[1] == 0:
        return np.full(len(result), -1)
    first = find_first_copies(np.vstack([everywhere, kept]))
    wanted = first[len(trace) :]
    by_label = _match_labels(trace, result)
    if (by_label >= 0).all() and np.array_equal(first[by_label], wanted):
        return by_label
    # Equal draws of the result take the trace's equal draws in turn.
    order = np.argsort(first[: len(trace)], kind="stable")
    starts = np.searchsorted(first[order], wanted)
    stops = np.searchsorted(first[order], wanted, side="right")
    turns = pd.Series(wanted).groupby(wanted).cumcount().to_numpy()
    return np.where(stops > starts, order[np.minimum(starts + turns, stops - 1)], -1)


def locate_keep(trace: Trace, keep: Container) -> Array:
    """Return the rows of earlier draws, which must all be there, in their stored order."""
    if isinstance(keep, np.ndarray | list | range):
        raise TypeError("keep must be an earlier result of stein_thin. For rows, use thin_array.")
    earlier = Trace(keep)
    rows = locate_draws(trace, earlier)[np.argsort(earlier.order)]
    if missing := int((rows < 0).sum()):
        raise ValueError(
            f"{missing} of the {len(rows)} draws of keep are not in idata. Pass a result of this "
            "very trace, and include_warmup=True if it was made with that."
        )
    return rows


def _match_labels(trace: Trace, result: Trace) -> Array:
    kept = result.read_sources()
    everywhere = trace.read_sources()
    names = [name for name in kept if name in everywhere]
    index = pd.MultiIndex.from_arrays([everywhere[name] for name in names])
    if not index.is_unique:
        return np.full(len(result), -1)
    return index.get_indexer(pd.MultiIndex.from_arrays([kept[name] for name in names]))


def _read_comparable(trace: Trace, result: Trace) -> tuple[Array, Array]:
    """Return some scalars of both posteriors, less the variables that were computed anew since.

    Bambi's ``predict``, for one, overwrites the mean in the posterior that it is given.
    """
    before = trace.locate_posterior()
    after = result.locate_posterior()
    pairs = []
    for name, variable in after.group.dataset.data_vars.items():
        if variable.dtype.kind in "biuf" and variable.size and before.has(name):
            everywhere = before.gather(name, _COMPARED_SCALARS).reshape(len(trace), -1)
            kept = after.gather(name, _COMPARED_SCALARS).reshape(len(result), -1)
            if everywhere.shape[1] == kept.shape[1] and varies(everywhere).any():
                pairs.append((everywhere, kept))
    # Whole numbers recur in any trace, so they alone show nothing if there are real ones.
    real = [pair for pair in pairs if _has_fractions(pair[0])]
    if real and not any(_recurs(*pair) for pair in real):
        pairs = []
    pairs = [pair for pair in pairs if _recurs(*pair)]
    if not pairs:
        return np.zeros((len(trace), 0)), np.zeros((len(result), 0))
    tables, kept_tables = zip(*pairs, strict=True)
    return np.hstack(tables, dtype=float), np.hstack(kept_tables, dtype=float)


def _has_fractions(table: Array) -> bool:
    return table.dtype.kind == "f" and bool(np.any(np.floor(table) < table))


def _recurs(everywhere: Array, kept: Array) -> bool:
    column = varies(everywhere).argmax()
    return bool(np.isin(kept[:, column], everywhere[:, column]).any())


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
    given = read_recorded_weights(thinned)
    weights = None if given is None else _spread_over_rows(given, trace)
    correction = read_recorded_weights(thinned, "corrected_weights")
    if correction is None or (corrected := _spread_over_rows(correction, trace)) is None:
        return Record(weights=weights, is_complete=given is None and attrs.get("corrected") == 0)
    return Record(
        weights=weights,
        correction=corrected,
        mends_chains=bool(correction.attrs["mends_chains"]),
        is_complete=True,
    )


def _spread_over_rows(recorded: xr.DataArray, trace: Trace) -> Array | None:
    """Share each label's weight between its rows. Return None if the trace lacks a label."""
    labels = [recorded["chain"].values, recorded["draw"].values]
    totals = pd.Series(recorded.values, dtype=float).groupby(labels).sum()
    positions = np.where(trace.warmup, -1, totals.index.get_indexer(trace.labels))
    copies = np.bincount(positions[positions >= 0], minlength=len(totals))
    if not copies.all():
        return None
    return np.where(positions < 0, 0, (totals.to_numpy() / copies)[positions])


def read_recorded_weights(thinned: Container, name: str = "weights") -> xr.DataArray | None:
    """Return the user's weights, or the corrected ones, labelled by the input's chain and draw."""
    diagnostics = read_diagnostics(thinned)
    if diagnostics is None or name not in diagnostics:
        return None
    # Picking one chain of the result leaves its label on every variable.
    weights = diagnostics[name].drop_vars(["chain", "draw"], errors="ignore")
    (dim,) = weights.dims
    return weights.rename({f"{dim}_chain": "chain", f"{dim}_draw": "draw"})


def read_diagnostics(thinned: Container) -> xr.Dataset | None:
    """Return the diagnostics group, if there is one."""
    return read_current_groups(thinned).get(DIAGNOSTICS)
