"""Read the model's Deterministics from the trace. They are what people report."""

from dataclasses import replace

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided, varies
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import is_generator
from pymc_stein.loading.loader import DrawLoader
from pymc_stein.model.data import observations

_MOST_SCALARS = 256  # in all; each costs as much as a parameter
_MOST_VARIABLES = 64
_LARGEST = 1e150  # its square is finite
# Two scalars are copies if, once standardised, they agree at so many draws and to so many digits.
_TELLING_DRAWS = 16
_DIGITS = 4


def with_deterministics(sample: Sample, rows: Array, loader: DrawLoader) -> Sample:
    """Attach some scalars of each Deterministic, at the trace's `rows` that `sample` holds.

    Those that are constant, not finite, random, or copies of a parameter or of each other are not.
    """
    located = loader.trace.posterior_rows(rows)
    dataset = located.group.dataset
    names = [
        name for name in _not_random(loader) if located.has(name) and name in dataset.data_vars
    ]
    names = [name for name in names if dataset[name].size and dataset[name].dtype.kind in "biuf"]
    names = sorted(names, key=lambda name: dataset[name].size)[:_MOST_VARIABLES]
    if not names:
        return sample
    telling = sample.distinct[evenly_spaced(len(sample.distinct), _TELLING_DRAWS)]
    few = loader.trace.posterior_rows(rows[telling])
    free = (few.gather(rv.name) for rv in loader.free if few.has(rv.name))
    seen = {mark for values in free for mark in _marks(values.reshape(len(telling), -1))}
    tables: list[Array] = []
    for i, name in enumerate(names):
        room = (_MOST_SCALARS - sum(table.shape[1] for table in tables)) // (len(names) - i)
        table = located.gather(name, max(room, 1)).reshape(len(rows), -1)
        table = table[:, varies(table) & (abs(table.astype(float)) < _LARGEST).all(axis=0)]
        new = []
        for j, mark in enumerate(_marks(table[telling])):
            if mark is None or mark not in seen:
                new.append(j)
                seen.add(mark)
        tables.append(table[:, new])
    variables = np.repeat(np.arange(len(tables)), [table.shape[1] for table in tables])
    if not len(variables):
        return sample
    values = np.hstack(tables, dtype=float)
    return replace(sample, deterministics=values, deterministic_variables=variables)


def _not_random(loader: DrawLoader) -> list[str]:
    given = [*loader.free, *observations(loader.model)]
    return [
        variable.name
        for variable in loader.model.deterministics
        if not any(map(is_generator, ancestors([variable], blockers=given)))
    ]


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
