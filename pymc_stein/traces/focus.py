"""Load the quantities that the user gave priority to."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.alerts import listing
from pymc_stein.core.geometry.features import MOST_COLUMNS
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import varies
from pymc_stein.core.types import Array
from pymc_stein.traces.trace import Located, Trace

# Where a name is looked for first: an observed variable's name is in log_likelihood too.
_FIRST_GROUPS = ("posterior", "predictions", "posterior_predictive")


@dataclass(frozen=True)
class Focus:
    """Variables with a value at every draw of a trace."""

    names: list[str]
    """As recorded: ``group/name`` outside the posterior, and ``computed/name`` if given."""
    tables: list[Array]

    @classmethod
    def read(cls, trace: Trace, focus: Any) -> "Focus":
        """Load names from the trace and the user's own arrays, a bounded part of each."""
        single = isinstance(focus, str | xr.DataArray | xr.Dataset | xr.DataTree | np.ndarray)
        entries = [focus] if single or not isinstance(focus, Iterable) else list(focus)
        tables = {}
        for position, entry in enumerate(entries):
            for label, name, located in variables_of(trace, entry, "focus"):
                values = located.gather(name, MOST_COLUMNS)
                if values.dtype.kind not in "biuf":
                    raise TypeError(f"focus {label!r} must hold numbers, got {values.dtype}.")
                is_new = label not in tables or isinstance(entry, str)
                tables[label if is_new else f"{label} {position}"] = values.reshape(len(trace), -1)
        if not tables:
            raise ValueError("focus is empty. Name some variables, or leave it out.")
        return cls(names=list(tables), tables=list(tables.values()))

    def added_to(self, sample: Sample, rows: Array) -> Sample:
        """Attach the values at `rows`, which are those of the trace that `sample` holds."""
        tables = [table[rows] for table in self.tables]
        for name, table in zip(self.names, tables, strict=True):
            if faulty := int((~np.isfinite(table)).any(axis=1).sum()):
                raise ValueError(
                    f"focus {name!r} is NaN or infinite at {faulty} of {len(rows)} draws. Focus "
                    "on quantities that are defined at every draw."
                )
        # Rounding errors would pass for variation once the values are in float64.
        tables = [table[:, varies(table)] for table in tables]
        variables = np.repeat(np.arange(len(tables)), [table.shape[1] for table in tables])
        return replace(sample, focus=np.hstack(tables, dtype=float), focus_variables=variables)


def variables_of(trace: Trace, entry: Any, role: str) -> Iterator[tuple[str, Hashable, Located]]:
    """Yield the recorded name, the stored name and the place of each variable of an entry."""
    if isinstance(entry, str):
        yield _named(trace, entry, role)
        return
    if isinstance(entry, xr.DataArray):
        entry = entry.to_dataset(name=role if entry.name is None else entry.name)
    elif isinstance(entry, xr.DataTree):
        entry = entry.to_dataset()
    elif not isinstance(entry, xr.Dataset):
        raise TypeError(
            "focus must be names, or a DataArray or Dataset over chain and draw, got "
            f"{type(entry).__name__}. For NumPy arrays use thin_array."
        )
    located = trace.match(role, entry)
    yield from ((f"computed/{name}", name, located) for name in entry.data_vars)


def _named(trace: Trace, entry: str, role: str) -> tuple[str, Hashable, Located]:
    groups = {
        group: trace.groups[group]
        for group in (*_FIRST_GROUPS, *trace.groups)
        if trace.follows_posterior(group)
    }
    for group, dataset in groups.items():
        name = entry.removeprefix(f"{group}/")
        if name in dataset.data_vars:
            located = trace.locate(group, np.arange(len(trace)))
            if located is None or not located.has(name):
                raise ValueError(
                    f"{role} {entry!r} is missing some of the posterior's draws in {group}. "
                    "Compute it for every draw first."
                )
            return name if group == "posterior" else f"{group}/{name}", name, located
    known = dict.fromkeys(name for dataset in groups.values() for name in dataset.data_vars)
    raise ValueError(
        f"{role} names {entry!r}, which is not in the posterior or a group that follows its "
        f"draws. They have {listing(list(known), limit=20)}."
    )
