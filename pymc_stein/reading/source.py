"""The draws to thin and what is known of them, and how they are read without a model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_stein.alerts import warn
from pymc_stein.draws.sample import Sample, find_finite_rows, mark_empty_rows
from pymc_stein.draws.settings import HessianSource, check_choice, check_executor
from pymc_stein.model.adapters import find_editor, find_model
from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import require_memory
from pymc_stein.numerics.statistics import varies
from pymc_stein.traces.containers import Container, read_groups, write_groups
from pymc_stein.traces.convergence import Convergence, measure_convergence
from pymc_stein.traces.trace import Trace

if TYPE_CHECKING:
    from pymc_stein.graphs.workers import Executor
    from pymc_stein.model.hessian import BoundedHessianDiagonals, HessianDiagonals

_MOST_SCALARS = 2048  # of one variable; a larger one is most likely a Deterministic
_COPIES = 4  # stored draws, points, and the search's working set


class Source(NamedTuple):
    """The usable draws, and what is known of where they came from."""

    sample: Sample
    rows: Array
    """Theirs in the trace."""
    convergence: Convergence
    witness: str = "none"
    hessian: HessianDiagonals | BoundedHessianDiagonals | None = None
    weights: Array | None = None
    """The user's own, for each row of the trace."""
    weightless: int = 0
    """How many usable draws were left out for having no weight."""

    def attach_weights(self, weights: Array) -> Source:
        """Attach the user's weights, and leave out the draws that have none."""
        sample, kept = self.sample.attach_weights(weights, self.rows)
        dropped = len(self.rows) - len(kept)
        return self._replace(
            sample=sample, rows=self.rows[kept], weights=weights, weightless=dropped
        )

    def is_moved_off_its_model(self, trace: Trace) -> bool:
        """Whether the draws were the model's unweighted, so that correcting would undo that."""
        is_shown = self.witness in ("log density", "converged run")
        is_weighted = self.sample.weights is not None or self.weightless > 0
        return is_shown and is_weighted and trace.is_from_exact_sampler


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """See `stein_thin` for what each field means."""

    check_model: bool = True
    hessian: HessianSource = "auto"
    executor: Executor | None = None
    compile_kwargs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, HessianSource)
        check_executor(self.executor)


@dataclass(frozen=True, kw_only=True)
class StoredPoints:
    """The numeric scalars of a posterior."""

    all_tables: list[Array]
    """One for each variable, shaped (draw, scalar)."""
    tables: dict[Hashable, Array]
    """The scalars that move and are always defined, with the variables of whole numbers last."""
    rows: Array
    """The draws that are not empty."""

    def join(self, smallest_first: bool = False) -> Array:
        """Join the `tables` at the usable draws. A large variable is likely a Deterministic."""
        tables = list(self.tables.values())
        if smallest_first:
            tables.sort(key=np.size)
        points = np.concatenate(tables, axis=1, dtype=float)
        return points if len(self.rows) == len(points) else points[self.rows]


def read_without_model(trace: Trace) -> Source:
    """Take every numeric scalar of the posterior that moves."""
    stored = read_stored_points(trace)
    tables = stored.tables.values()
    widths = [table.shape[1] for table in tables]
    discrete_width = sum(table.shape[1] for table in tables if table.dtype.kind != "f")
    logp = trace.read_recorded_logp()
    has_logp = logp is not None and np.isfinite(logp[stored.rows]).all()
    sample = Sample(
        points=stored.join(),
        chain=trace.chain[stored.rows],
        logp=logp[stored.rows] if logp is not None and has_logp else None,
        unordered=np.zeros(discrete_width, bool),
        variables=np.repeat(np.arange(len(widths)), widths),
        name_chain=trace.name_chain,
    )
    convergence = measure_convergence(trace, stored.all_tables)
    return Source(sample=sample, rows=stored.rows, convergence=convergence)


def read_stored_points(trace: Trace) -> StoredPoints:
    """Load a bounded part of every numeric variable."""
    located = trace.locate_posterior()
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
    padding = mark_empty_rows(tables)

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
    rows = find_finite_rows({"value": np.where(padding, np.nan, 0)}, "Check the sampler.")
    return StoredPoints(all_tables=tables, tables=moving, rows=rows)


def convert_warmup(idata: Container, given_model: Any) -> Container:
    """Convert the saved warm-up as a library converted the posterior, if it left that undone."""
    groups = read_groups(idata)
    early = groups.get("warmup_posterior")
    attrs = groups.get("posterior", xr.Dataset()).attrs
    if early is None or (library := find_editor(attrs)) is None:
        return idata
    if given_model is None or not isinstance(find_model(given_model)[1], library):
        warn(
            f"{library.library} saves its warm-up with some variables on another scale. Pass the "
            f"{library.model_class}, or drop include_warmup."
        )
        return idata
    model, adapter = find_model(given_model)
    if not any(adapter.list_conversions(attrs)):
        return idata
    names = [rv.name for rv in model.free_RVs if rv.name in early]
    ordered = {name: early[name].transpose("chain", "draw", ...) for name in names}
    draws = {name: np.concatenate(values.values) for name, values in ordered.items()}
    converted = adapter.convert(draws)
    variables = {
        name: xr.Variable(values.dims, converted[name].reshape(values.shape), values.attrs)
        for name, values in ordered.items()
    }
    return write_groups(groups | {"warmup_posterior": early.assign(variables)}, like=idata)
