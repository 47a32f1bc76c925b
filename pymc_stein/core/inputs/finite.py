"""Leave out the draws that hold NaN or infinity."""

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.types import Array


def empty_rows(tables: list[Array]) -> Array:
    """Mark the rows that are all NaN, in every table that can hold it."""
    floats = [table for table in tables if table.dtype.kind == "f" and table.size]
    empty = np.full(len(tables[0]), bool(floats))
    for table in floats:
        empty &= np.isnan(table[:, 0])
        empty[empty] = np.isnan(table[empty]).all(axis=1)
    return empty


def finite_rows(
    arrays: dict[str, Array | None], remedy: str, padding: Array | None = None
) -> Array:
    """Return the rows that are finite throughout; warn of the others, or refuse if most are.

    Padding, which an interrupted run leaves, does not count toward "most". By default it is the
    rows in which the first array is all NaN.
    """
    tables = {
        name: values.reshape(len(values), -1)
        for name, values in arrays.items()
        if values is not None
    }
    first = next(iter(tables.values()))
    # A sum is finite only if every term is, and costs far less than a mask.
    with np.errstate(over="ignore", invalid="ignore"):
        if all(np.isfinite(np.einsum("ij->", table)) for table in tables.values()):
            return np.arange(len(first))
    faults = {name: ~np.isfinite(table).all(axis=1) for name, table in tables.items()}
    padding = empty_rows([first]) if padding is None else padding
    faulty = np.any([padding, *faults.values()], axis=0)
    if faulty.any():
        kinds = " or ".join(name for name, rows in faults.items() if rows.any())
        found = f"{faulty.sum()} of {len(faulty)} draws have a NaN or infinite {kinds}"
        if padding.all() or faulty[~padding].mean() > 0.5:
            raise ValueError(f"{found}. {remedy}")
        if np.array_equal(faulty, padding):
            remedy = "They are empty, as after an interrupted run. Check that the rest are enough."
        warn(f"{found} and are left out. {remedy}")
    return np.flatnonzero(~faulty)
