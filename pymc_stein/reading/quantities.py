"""Read what a trace has at each draw beside the parameters.

That is the user's focus and weights, and the Deterministics and predictions that are stored.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_stein.alerts import list_names
from pymc_stein.draws.features import MOST_COLUMNS
from pymc_stein.draws.sample import Sample, Table
from pymc_stein.draws.settings import check_weights
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.numerics.statistics import safe_divide, varies
from pymc_stein.traces.trace import Located, Trace

# Where a name is looked for first: an observed variable's name is in log_likelihood too.
_FIRST_GROUPS = ("posterior", "predictions", "posterior_predictive")

_PREDICTIVE_GROUPS = ("predictions", "posterior_predictive")
_MOST_SCALARS = 256  # of each kind; each costs as much as a parameter
_MOST_VARIABLES = 64
_LARGEST = 1e150  # its square is finite
# Two scalars are copies if, once standardised, they agree at so many draws and to so many digits.
_TELLING_DRAWS = 16
_DIGITS = 4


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
            for label, name, located in _locate_variables(trace, entry, "focus"):
                values = located.gather(name, MOST_COLUMNS)
                if values.dtype.kind not in "biuf":
                    raise TypeError(f"focus {label!r} must hold numbers, got {values.dtype}.")
                is_new = label not in tables or isinstance(entry, str)
                tables[label if is_new else f"{label} {position}"] = values.reshape(len(trace), -1)
        if not tables:
            raise ValueError("focus is empty. Name some variables, or leave it out.")
        return cls(names=list(tables), tables=list(tables.values()))

    def attach_to(self, sample: Sample, rows: Array) -> Sample:
        """Attach the values at `rows`, which are those of the trace that `sample` holds."""
        tables = [table[rows] for table in self.tables]
        for name, table in zip(self.names, tables, strict=True):
            if faulty := int((~np.isfinite(table)).any(axis=1).sum()):
                raise ValueError(
                    f"focus {name!r} is NaN or infinite at {faulty} of {len(rows)} draws. Focus "
                    "on quantities that are defined at every draw."
                )
        # Rounding errors would pass for variation once the values are in float64.
        return replace(sample, focus=Table.join([table[:, varies(table)] for table in tables]))


def _locate_variables(
    trace: Trace, entry: Any, role: str
) -> Iterator[tuple[str, Hashable, Located]]:
    """Yield the recorded name, the stored name and the place of each variable of an entry."""
    if isinstance(entry, str):
        yield _locate_name(trace, entry, role)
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


def _locate_name(trace: Trace, entry: str, role: str) -> tuple[str, Hashable, Located]:
    groups = {
        group: trace.groups[group]
        for group in (*_FIRST_GROUPS, *trace.groups)
        if trace.follows_posterior(group)
    }
    for group, dataset in groups.items():
        name = entry.removeprefix(f"{group}/")
        if name in dataset.data_vars:
            located = trace.locate(group)
            if located is None or not located.has(name):
                raise ValueError(
                    f"{role} {entry!r} is missing some of the posterior's draws in {group}. "
                    "Compute it for every draw first."
                )
            return name if group == "posterior" else f"{group}/{name}", name, located
    known = dict.fromkeys(name for dataset in groups.values() for name in dataset.data_vars)
    raise ValueError(
        f"{role} names {entry!r}, which is not in the posterior or a group that follows its "
        f"draws. They have {list_names(list(known), limit=20)}."
    )


class _Stored(NamedTuple):
    """A variable of a trace, at the rows that a sample holds."""

    located: Located
    name: Hashable
    width: int
    """How many scalars it has."""


def attach_deterministics(
    sample: Sample, rows: Array, trace: Trace, names: list[str], free_names: list[str]
) -> Sample:
    """Attach some scalars of each Deterministic, at the trace's `rows` that `sample` holds."""
    stored = _list_numeric(trace.locate_posterior(rows), names)
    if not stored:
        return sample
    telling = _pick_compared_rows(sample)
    few = trace.locate_posterior(rows[telling])
    free = (few.gather(name) for name in free_names if few.has(name))
    seen = {mark for values in free for mark in _fingerprint(values.reshape(len(telling), -1))}
    return replace(sample, deterministics=_read_scalars(stored, telling, seen))


def attach_outcomes(sample: Sample, rows: Array, trace: Trace) -> Sample:
    """Attach some scalars of each stored prediction, likewise."""
    stored = []
    for group in filter(trace.follows_posterior, _PREDICTIVE_GROUPS):
        if (located := trace.locate(group, rows)) is not None:
            stored += _list_numeric(located, located.group.dataset.data_vars)
    if not stored:
        return sample
    outcomes = _read_scalars(stored, _pick_compared_rows(sample), set())
    width = sum(variable.width for variable in stored)
    has_unread = width > _MOST_SCALARS or len(stored) > _MOST_VARIABLES
    return replace(sample, outcomes=outcomes, has_unread_outcomes=has_unread)


def _list_numeric(located: Located, names: Iterable[Hashable]) -> list[_Stored]:
    dataset = located.group.dataset
    draws = len(located.group.labels)
    return [
        _Stored(located=located, name=name, width=-(-dataset[name].size // draws))
        for name in names
        if located.has(name) and name in dataset.data_vars
        if dataset[name].size and dataset[name].dtype.kind in "biuf"
    ]


def _pick_compared_rows(sample: Sample) -> Array:
    return sample.distinct[space_evenly(len(sample.distinct), _TELLING_DRAWS)]


def _read_scalars(stored: list[_Stored], telling: Array, seen: set[bytes | None]) -> Table | None:
    """Read small variables whole, and some scalars of the large ones.

    Scalars that are constant, not finite, or copies of one that was `seen` are left out.
    """
    stored = sorted(stored, key=lambda variable: variable.width)[:_MOST_VARIABLES]
    tables: list[Array] = []
    for done, (located, name, _) in enumerate(stored):
        room = (_MOST_SCALARS - sum(table.shape[1] for table in tables)) // (len(stored) - done)
        table = located.gather(name, max(room, 1)).reshape(len(located), -1)
        table = table[:, varies(table) & (abs(table.astype(float)) < _LARGEST).all(axis=0)]
        new = []
        for column, mark in enumerate(_fingerprint(table[telling])):
            if mark is None or mark not in seen:
                new.append(column)
                seen.add(mark)
        tables.append(table[:, new])
    return Table.join(tables) if any(table.size for table in tables) else None


def _fingerprint(table: Array) -> list[bytes | None]:
    """Return what tells each column from any but a shifted or scaled copy.

    A column with few values here, as a rare event's has, could agree by chance, and has no mark.
    """
    values = table.astype(float) - table[0]
    farthest = values[abs(values).argmax(axis=0), np.arange(values.shape[1])]
    scaled = safe_divide(values * np.sign(farthest), abs(farthest))
    is_telling = 2 * np.count_nonzero(values, axis=0) >= len(values)
    rounded = scaled.round(_DIGITS).T + 0.0  # which turns -0.0 into 0.0
    return [
        column.tobytes() if tells else None
        for column, tells in zip(rounded, is_telling, strict=True)
    ]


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
        return check_weights(values.ravel()[trace.order])
    tables = [
        located.gather(name) for _, name, located in _locate_variables(trace, weights, "weights")
    ]
    if [table.size for table in tables] != [len(trace)]:
        raise ValueError("weights need one number a draw, and no dimensions but chain and draw.")
    return check_weights(tables[0].ravel())
