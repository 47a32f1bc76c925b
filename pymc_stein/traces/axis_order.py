"""Lay a stored variable out as the model does, whatever was transposed or reordered since."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def in_model_order(
    values: NDArray,
    dims: Sequence[Hashable],
    dataset: xr.Dataset,
    wanted_dims: Sequence[Hashable | None],
    wanted_coords: Mapping[Any, Any],
) -> NDArray:
    """Reorder the last axes of `values`, named `dims` and labelled in `dataset`.

    Dimensions that the model does not name are ordered by ArviZ's default names (``x_dim_0``).
    Labels other than those in `wanted_coords` are taken by position.
    """
    batch = values.ndim - len(dims)
    unnamed = [axis for axis, dim in enumerate(dims) if dim not in wanted_dims]
    numbers = [re.fullmatch(r".*_dim_?(\d+)", str(dims[axis])) for axis in unnamed]
    if all(numbers):
        ranks = {axis: int(match[1]) for axis, match in zip(unnamed, numbers, strict=True) if match}
        unnamed.sort(key=ranks.__getitem__)
    order: list[int] = []
    for wanted in wanted_dims:
        named = [axis for axis, dim in enumerate(dims) if dim == wanted and axis not in order]
        if named or unnamed:
            order.append((named or unnamed).pop(0))
    order += unnamed
    order += [axis for axis in range(len(dims)) if axis not in order]
    values = values.transpose(*range(batch), *(batch + axis for axis in order))
    for axis, dim in enumerate((dims[axis] for axis in order), start=batch):
        positions = _reordering(dataset.indexes.get(dim), wanted_coords.get(dim))
        if positions is not None:
            values = values.take(positions, axis)
    return values


def shuffled_positions(dataset: xr.Dataset, known_coords: Mapping[Any, Any]) -> dict[Any, range]:
    """Return ArviZ's default labels for each unlabelled dimension that has them in another order.

    Such an axis was either reordered since sampling, or labelled with ids from the start.
    """
    defaults = {
        dim: range(size)
        for dim, size in dataset.sizes.items()
        if dim not in ("chain", "draw") and known_coords.get(dim) is None
    }
    return {
        dim: labels
        for dim, labels in defaults.items()
        if _reordering(dataset.indexes.get(dim), labels) is not None
    }


def _reordering(labels: pd.Index | None, wanted: Any) -> NDArray | None:
    """Return the positions that put `labels` in the wanted order, if they only differ in order."""
    if labels is None or wanted is None or len(wanted) != len(labels) or not labels.is_unique:
        return None
    if isinstance(labels, pd.MultiIndex) and isinstance(wanted, range):
        return None
    positions = labels.get_indexer(pd.Index(list(wanted)))
    unmoved = np.arange(len(labels))
    is_shuffle = np.array_equal(np.sort(positions), unmoved)
    return positions if is_shuffle and not np.array_equal(positions, unmoved) else None
