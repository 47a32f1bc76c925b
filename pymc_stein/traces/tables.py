"""Read a table with one row a draw as a posterior, and its columns as arrays."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def table_to_posterior(table: pd.DataFrame) -> xr.Dataset:
    """Label each draw by its row's position. A column or index level ``chain`` gives the chains."""
    columns = {str(name): column for name, column in read_columns(table).items()}
    chain = columns.pop("chain", np.zeros(len(table), int))
    if "chain" in table.index.names:
        chain = table.index.get_level_values("chain").to_numpy()
    columns.pop("draw", None)
    variables = {name: ("__row__", column) for name, column in columns.items()}
    labels = {"chain": ("__row__", chain), "draw": ("__row__", np.arange(len(table)))}
    return xr.Dataset(variables, labels)


def read_columns(table: pd.DataFrame) -> dict[Hashable, NDArray]:
    """Return NumPy arrays, with NaN for pandas' missing numbers."""
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has several columns named {repeated!r}. Rename them.")
    columns = {}
    for name, column in table.items():
        has_gaps = column.hasnans and pd.api.types.is_numeric_dtype(column)
        columns[name] = column.to_numpy(float, na_value=np.nan) if has_gaps else column.to_numpy()
    return columns
