"""Make the sample that the core works on from the trace alone."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pymc_stein.core.inputs.finite import empty_rows, finite_rows
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.memory import require_memory
from pymc_stein.core.numerics.moments import varies
from pymc_stein.core.types import Array
from pymc_stein.loading.evidence import recorded_logp
from pymc_stein.loading.source import Source
from pymc_stein.traces.convergence import measure_convergence
from pymc_stein.traces.trace import Trace

_MOST_SCALARS = 2048  # of one variable; a larger one is most likely a Deterministic
_COPIES = 4  # stored draws, points, and the core's working set


@dataclass(frozen=True, kw_only=True)
class StoredPoints:
    """The numeric scalars of a posterior."""

    all_tables: list[Array]
    """One for each variable, shaped (draw, scalar)."""
    tables: dict[Hashable, Array]
    """The scalars that move and are always defined, with the variables of whole numbers last."""
    rows: Array
    """The draws that are not empty."""

    def points(self, smallest_first: bool = False) -> Array:
        """Join the `tables` at the usable draws. A large variable is likely a Deterministic."""
        tables = list(self.tables.values())
        if smallest_first:
            tables.sort(key=np.size)
        points = np.concatenate(tables, axis=1, dtype=float)
        return points if len(self.rows) == len(points) else points[self.rows]


def read_without_model(trace: Trace) -> Source:
    """Take every numeric scalar of the posterior that moves."""
    stored = stored_points(trace)
    tables = stored.tables.values()
    widths = [table.shape[1] for table in tables]
    discrete_width = sum(table.shape[1] for table in tables if table.dtype.kind != "f")
    logp = recorded_logp(trace)
    has_logp = logp is not None and np.isfinite(logp[stored.rows]).all()
    sample = Sample(
        points=stored.points(),
        chain=trace.chain[stored.rows],
        logp=logp[stored.rows] if logp is not None and has_logp else None,
        unordered=np.zeros(discrete_width, bool),
        variables=np.repeat(np.arange(len(widths)), widths),
        name_chain=trace.chain_label,
    )
    convergence = measure_convergence(trace, stored.all_tables)
    return Source(sample=sample, rows=stored.rows, convergence=convergence)


def stored_points(trace: Trace) -> StoredPoints:
    """Load a bounded part of every numeric variable."""
    located = trace.posterior_rows()
    group = located.group
    variables = {
        name: variable
        for name, variable in group.dataset.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and variable.size and located.has(name)
    }
    sizes = (-(-variable.size // len(group.labels)) for variable in variables.values())
    require_memory(len(trace), sum(min(size, _MOST_SCALARS) for size in sizes), _COPIES)
    tables = [located.gather(name, _MOST_SCALARS).reshape(len(trace), -1) for name in variables]
    if not tables:
        raise ValueError("The posterior has no numeric variables. Pass what the sampler returned.")
    padding = empty_rows(tables)

    # A Deterministic may be constant, or undefined at some draws; neither is the sampler's fault.
    moving = {}
    pairs = zip(variables, tables, strict=True)
    for name, table in sorted(pairs, key=lambda pair: pair[1].dtype.kind != "f"):
        is_usable = varies(table) & (np.isfinite(table) | padding[:, None]).all(axis=0)
        if is_usable.any():
            moving[name] = table[:, is_usable]
    if not moving:
        raise ValueError(
            "No variable of the posterior both moves and is finite at every draw. Check the "
            "sampler, or drop the draws that hold NaN."
        )
    rows = finite_rows({"value": np.where(padding, np.nan, 0)}, "Check the sampler.")
    return StoredPoints(all_tables=tables, tables=moving, rows=rows)
