"""Find a result's draws in the trace that it came from, by their values."""

import numpy as np
import pandas as pd

from pymc_stein.core.numerics.moments import varies
from pymc_stein.core.numerics.repeats import first_occurrences
from pymc_stein.core.types import Array
from pymc_stein.traces.containers import Container
from pymc_stein.traces.trace import Trace

_COMPARED_SCALARS = 64  # of each variable; enough to tell draws of discrete variables apart


def rows_in(trace: Trace, result: Trace) -> Array:
    """Return the row of `trace` that holds each draw of `result`, or -1."""
    everywhere, kept = _comparable_values(trace, result)
    if kept.shape[1] == 0:
        return np.full(len(result), -1)
    first = first_occurrences(np.vstack([everywhere, kept]))
    wanted = first[len(trace) :]
    by_label = _by_label(trace, result)
    if (by_label >= 0).all() and np.array_equal(first[by_label], wanted):
        return by_label
    # Equal draws of the result take the trace's equal draws in turn.
    order = np.argsort(first[: len(trace)], kind="stable")
    starts = np.searchsorted(first[order], wanted)
    stops = np.searchsorted(first[order], wanted, side="right")
    turns = pd.Series(wanted).groupby(wanted).cumcount().to_numpy()
    return np.where(stops > starts, order[np.minimum(starts + turns, stops - 1)], -1)


def rows_to_keep(trace: Trace, keep: Container) -> Array:
    """Return the rows of earlier draws, which must all be there, in their stored order."""
    if isinstance(keep, np.ndarray | list | range):
        raise TypeError("keep must be an earlier result of stein_thin. For rows, use thin_array.")
    earlier = Trace(keep)
    rows = rows_in(trace, earlier)[np.argsort(earlier.order)]
    if missing := int((rows < 0).sum()):
        raise ValueError(
            f"{missing} of the {len(rows)} draws of keep are not in idata. Pass a result of this "
            "very trace, and include_warmup=True if it was made with that."
        )
    return rows


def _by_label(trace: Trace, result: Trace) -> Array:
    kept = result.sources(np.arange(len(result)))
    everywhere = trace.sources(np.arange(len(trace)))
    names = [name for name in kept if name in everywhere]
    index = pd.MultiIndex.from_arrays([everywhere[name] for name in names])
    if not index.is_unique:
        return np.full(len(result), -1)
    return index.get_indexer(pd.MultiIndex.from_arrays([kept[name] for name in names]))


def _comparable_values(trace: Trace, result: Trace) -> tuple[Array, Array]:
    """Return some scalars of both posteriors, less the variables that were computed anew since.

    Bambi's ``predict``, for one, overwrites the mean in the posterior that it is given.
    """
    before = trace.posterior_rows()
    after = result.posterior_rows()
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
