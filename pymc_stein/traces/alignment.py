"""Lay a stored variable out as the model does, whatever was transposed or reordered since."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def align(
    values: NDArray,
    dims: Sequence[Hashable],
    dataset: xr.Dataset,
    wanted_dims: Sequence[Hashable | None],
    wanted_coords: Mapping[Any, Any],
) -> NDArray:
    """Reorder the last axes of `values`, named `dims` and labelled in `dataset`.

    Dimensions that the model does not name are ordered by ArviZ's default names (``x_dim_0``)
    and labels (0, 1, ...). Labels other than the expected ones are taken by position.
    """
    batch = values.ndim - len(dims)
    unnamed = [dim for dim in dims if dim not in wanted_dims]
    numbers = [re.fullmatch(r".*_dim_?(\d+)", str(dim)) for dim in unnamed]
    if all(numbers):
        ranks = {dim: int(match[1]) for dim, match in zip(unnamed, numbers, strict=True) if match}
        unnamed.sort(key=ranks.__getitem__)
    order = [
        dim if dim in dims else unnamed.pop(0) for dim in wanted_dims if dim in dims or unnamed
    ]
    order += unnamed
    values = values.transpose(*range(batch), *(batch + dims.index(dim) for dim in order))
    for axis, dim in enumerate(order, start=batch):
        labels = dataset.indexes.get(dim)
        if labels is None or not labels.is_unique:
            continue
        expected = wanted_coords.get(dim)
        expected = pd.RangeIndex(len(labels)) if expected is None else pd.Index(list(expected))
        if len(expected) == len(labels) and not expected.equals(labels):
            positions = labels.get_indexer(expected)
            if np.array_equal(np.sort(positions), np.arange(len(labels))):
                values = values.take(positions, axis)
    return values
