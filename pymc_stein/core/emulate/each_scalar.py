"""Go through the scalars of some tables of values, each shaped (kept draw, scalar)."""

from typing import NamedTuple

import numpy as np

from pymc_stein.core.emulate.emulator import GOOD_FIT, Emulation, Emulator
from pymc_stein.core.emulate.errors import ErrorBars, figures
from pymc_stein.core.emulate.whole_run import Run
from pymc_stein.core.numerics.moments import varies
from pymc_stein.core.numerics.runtime import single_threaded_blas
from pymc_stein.core.types import Array, Track


def error_table(tables: list[Array], run: Run, kept: Array, levels: Array, track: Track) -> Array:
    """Return a row for each scalar: its `figures`, and then their standard errors."""
    columns = [column for table in tables for column in table.T]
    rows = []
    with single_threaded_blas():
        emulator = Emulator(run, kept[: len(tables[0])])
        error_bars = ErrorBars(run, levels)
        for number in track(range(len(columns)), "Emulating"):
            values = columns[number].astype(float)
            if not varies(columns[number]):
                errors = _errors_of_constant(columns[number], levels)
            else:
                errors = error_bars(emulator.fit(values))
            rows.append(np.concatenate([figures(values, levels), errors]))
    return np.array(rows)


def _errors_of_constant(values: Array, levels: Array) -> Array:
    """An event that was never seen, or always, may yet be as rare as one draw in those given."""
    is_event = values.dtype.kind != "f" and values[0] in (0, 1)
    probability = is_event / len(values)
    return np.pad([probability, np.sqrt(probability)], (0, len(levels)))


class Emulated(NamedTuple):
    """The scalars of one table at some rows of the run, and the held-out R² of each."""

    table: Array
    r_squared: Array


def emulated_tables(
    tables: list[Array], run: Run, kept: Array, rows: Array, track: Track
) -> list[Emulated]:
    """Emulate each table at some rows of the run.

    Parameters
    ----------
    tables, kept
        The values, and the rows of the run that they were computed at.
    run, rows
        The run, and the rows that are wanted.
    track
        Shows progress.
    """
    given = np.full(len(run.chain), -1)
    given[kept] = np.arange(len(kept))
    given = given[rows]
    results = []
    with single_threaded_blas():
        emulator = Emulator(run, kept)
        for table in tables:
            result = Emulated(
                table=np.empty((len(rows), table.shape[1])), r_squared=np.ones(table.shape[1])
            )
            result.table[:] = table[given]
            for column in track(range(table.shape[1]), "Emulating"):
                if varies(table[:, column]):
                    emulation = emulator.fit(table[:, column].astype(float))
                    result.r_squared[column] = emulation.r_squared
                    result.table[given < 0, column] = _at(emulation, rows[given < 0])
            results.append(result)
    return results


def _at(emulation: Emulation, rows: Array) -> Array:
    if emulation.r_squared >= GOOD_FIT:
        return emulation.impute(emulation.predictions[rows])[0]
    ranks = emulation.with_residuals(emulation.predictions[rows])[0].argsort().argsort()
    return np.sort(emulation.values)[(2 * ranks + 1) * len(emulation.values) // (2 * len(rows))]
