"""Read the Deterministics and the predictions that a trace stores. They are what people report."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided, varies
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.traces.trace import Located, Trace

_PREDICTIVE_GROUPS = ("predictions", "posterior_predictive")
_MOST_SCALARS = 256  # of each kind; each costs as much as a parameter
_MOST_VARIABLES = 64
_LARGEST = 1e150  # its square is finite
# Two scalars are copies if, once standardised, they agree at so many draws and to so many digits.
_TELLING_DRAWS = 16
_DIGITS = 4


class _Stored(NamedTuple):
    """A variable of a trace, at the rows that a sample holds."""

    located: Located
    name: Hashable
    width: int
    """How many scalars it has."""


def with_deterministics(
    sample: Sample, rows: Array, trace: Trace, names: list[str], free_names: list[str]
) -> Sample:
    """Attach some scalars of each Deterministic, at the trace's `rows` that `sample` holds."""
    stored = _numeric_variables(trace.posterior_rows(rows), names)
    if not stored:
        return sample
    telling = _telling_rows(sample)
    few = trace.posterior_rows(rows[telling])
    free = (few.gather(name) for name in free_names if few.has(name))
    seen = {mark for values in free for mark in _marks(values.reshape(len(telling), -1))}
    values, variables = _read_scalars(stored, telling, seen)
    if not len(variables):
        return sample
    return replace(sample, deterministics=values, deterministic_variables=variables)


def with_outcomes(sample: Sample, rows: Array, trace: Trace) -> Sample:
    """Attach some scalars of each stored prediction, likewise."""
    stored = []
    for group in filter(trace.follows_posterior, _PREDICTIVE_GROUPS):
        if (located := trace.locate(group, rows)) is not None:
            stored += _numeric_variables(located, located.group.dataset.data_vars)
    if not stored:
        return sample
    values, variables = _read_scalars(stored, _telling_rows(sample), set())
    width = sum(variable.width for variable in stored)
    sample = replace(
        sample, has_unread_outcomes=width > _MOST_SCALARS or len(stored) > _MOST_VARIABLES
    )
    if not len(variables):
        return sample
    return replace(sample, outcomes=values, outcome_variables=variables)


def _numeric_variables(located: Located, names: Iterable[Hashable]) -> list[_Stored]:
    dataset = located.group.dataset
    draws = len(located.group.labels)
    return [
        _Stored(located=located, name=name, width=-(-dataset[name].size // draws))
        for name in names
        if located.has(name) and name in dataset.data_vars
        if dataset[name].size and dataset[name].dtype.kind in "biuf"
    ]


def _telling_rows(sample: Sample) -> Array:
    return sample.distinct[evenly_spaced(len(sample.distinct), _TELLING_DRAWS)]


def _read_scalars(
    stored: list[_Stored], telling: Array, seen: set[bytes | None]
) -> tuple[Array, Array]:
    """Return a table, and the number of each column's variable. Small variables are read whole.

    Scalars that are constant, not finite, or copies of one that was `seen` are left out.
    """
    stored = sorted(stored, key=lambda variable: variable.width)[:_MOST_VARIABLES]
    tables: list[Array] = []
    for done, (located, name, _) in enumerate(stored):
        room = (_MOST_SCALARS - sum(table.shape[1] for table in tables)) // (len(stored) - done)
        table = located.gather(name, max(room, 1)).reshape(len(located), -1)
        table = table[:, varies(table) & (abs(table.astype(float)) < _LARGEST).all(axis=0)]
        new = []
        for column, mark in enumerate(_marks(table[telling])):
            if mark is None or mark not in seen:
                new.append(column)
                seen.add(mark)
        tables.append(table[:, new])
    variables = np.repeat(np.arange(len(tables)), [table.shape[1] for table in tables])
    return np.hstack(tables, dtype=float), variables


def _marks(table: Array) -> list[bytes | None]:
    """Return what tells each column from any but a shifted or scaled copy.

    A column with few values here, as a rare event's has, could agree by chance, and has no mark.
    """
    values = table.astype(float) - table[0]
    farthest = values[abs(values).argmax(axis=0), np.arange(values.shape[1])]
    scaled = divided(values * np.sign(farthest), abs(farthest))
    is_telling = 2 * np.count_nonzero(values, axis=0) >= len(values)
    rounded = scaled.round(_DIGITS).T + 0.0  # which turns -0.0 into 0.0
    return [
        column.tobytes() if tells else None
        for column, tells in zip(rounded, is_telling, strict=True)
    ]
