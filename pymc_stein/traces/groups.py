"""Find draws by label in one group, however it is laid out, and load them in a model's order."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

_COMPARED_SCALARS = 4  # of each variable, to tell a repeated draw from another run's


class DrawGroup:
    """A Dataset over (chain, draw), over draw alone, or over the two stacked."""

    def __init__(self, name: str, dataset: xr.Dataset, sample_dims: tuple[Hashable, ...]) -> None:
        self.name = name
        self.dataset = dataset
        self.sample_dims = sample_dims
        if "draw" in sample_dims:
            chains = np.atleast_1d(
                dataset["chain"] if "chain" in {*dataset.dims, *dataset.coords} else 0
            )
            if len(sample_dims) == 1:
                chains = chains[:1]
            self.labels = pd.MultiIndex.from_product([chains, dataset["draw"].values])
            # Numbered chains go in that order, or rounding would depend on how they are stored.
            places = chains.argsort().argsort() if chains.dtype.kind in "iu" else range(len(chains))
            self.chain_order = np.repeat(places, dataset.sizes["draw"])
        else:
            self.labels = pd.MultiIndex.from_arrays(
                [dataset[dim].values for dim in ("chain", "draw")]
            )
            self.chain_order = np.asarray(self.labels.codes[0])

    @classmethod
    def read(cls, name: str, dataset: xr.Dataset) -> "DrawGroup | None":
        """Return None if the dataset holds no draws."""
        if "draw" in dataset.dims:
            return cls(name, dataset, ("chain", "draw") if "chain" in dataset.dims else ("draw",))
        if {"chain", "draw"} <= set(dataset.coords):
            dims = dataset["draw"].dims
            if len(dims) == 1 and dataset["chain"].dims == dims:
                return cls(name, dataset, dims)
        return None

    @cached_property
    def _ambiguous(self) -> NDArray:
        """The positions whose label names another draw too. A resampled draw's does not."""
        if self.labels.is_unique:
            return np.zeros(0, int)
        repeats = np.flatnonzero(self.labels.duplicated())
        firsts = self.find_positions(self.labels[repeats])
        differs = np.zeros(len(repeats), bool)
        for name in self.dataset.data_vars:
            later = self.gather(name, repeats, _COMPARED_SCALARS)
            earlier = self.gather(name, firsts, _COMPARED_SCALARS)
            is_other = (later != earlier) & (later == later)  # NaN is unequal to itself
            differs |= is_other.reshape(len(repeats), -1).any(axis=1)
        return repeats[differs]

    def require_clear_labels(self) -> None:
        """Refuse labels that name more than one draw."""
        if len(self._ambiguous):
            chain, draw = self.labels[self._ambiguous[0]]
            raise ValueError(
                f"The labels in {self.name!r} are ambiguous: chain {chain}, draw {draw} occurs "
                "more than once, as after concatenating runs. Relabel the chains or draws of "
                "every group, for example with assign_coords(chain=range(n_chains))."
            )

    def find_positions(self, labels: pd.MultiIndex) -> NDArray:
        """Return where each label first occurs, or -1."""
        if self.labels.is_unique:
            return self.labels.get_indexer(labels)
        firsts = np.flatnonzero(~self.labels.duplicated())
        return np.append(firsts, -1)[self.labels[firsts].get_indexer(labels)]

    def locate(self, labels: pd.MultiIndex) -> NDArray | None:
        """Return the positions of `labels`, or None unless each names one draw."""
        positions = self.find_positions(labels)
        return positions if (positions >= 0).all() and not len(self._ambiguous) else None

    def list_other_dims(self, variable: xr.Variable) -> tuple[Hashable, ...]:
        """Return a variable's dimensions within one draw."""
        return tuple(dim for dim in variable.dims if dim not in self.sample_dims)

    def view(self, name: Hashable, positions: NDArray) -> NDArray | None:
        """Return what `gather` would, without a copy; None unless that is all draws in order."""
        variable = self.dataset.variables[name]
        count = len(self.labels)
        if variable.dims[: len(self.sample_dims)] != self.sample_dims:
            return None
        if not np.array_equal(positions, np.arange(count)):
            return None
        return variable.values.reshape(count, *variable.shape[len(self.sample_dims) :])

    def gather(self, name: Hashable, positions: NDArray, most: int | None = None) -> NDArray:
        """Load the draws at `positions` of one variable, stacked along the first axis.

        With `most`, load only about that many of its scalars, evenly spaced.
        """
        dims = self.list_other_dims(self.dataset.variables[name])
        sizes = [self.dataset.sizes[dim] for dim in dims]
        pairs = zip(sizes, _choose_strides(sizes, most), strict=True)
        picks = [np.arange(0, size, stride) for size, stride in pairs]
        return self.gather_part(name, positions, picks)

    def gather_part(self, name: Hashable, positions: NDArray, picks: Sequence[NDArray]) -> NDArray:
        """Like `gather`, but load only the given positions along each of the other axes."""
        variable = self.dataset.variables[name]
        *outer, inner = self.sample_dims
        dims = self.list_other_dims(variable)
        # Files are read in rising order, and xarray takes only slices of a repeated dimension.
        has_distinct_dims = len(set(dims)) == len(dims)
        read = [
            np.unique(pick) if has_distinct_dims else np.arange(pick.min(), pick.max() + 1)
            for pick in picks
        ]
        if not all(map(np.array_equal, read, picks)):
            places: Any = np.ix_(*map(np.searchsorted, read, picks))
            return self.gather_part(name, positions, read)[(slice(None), *places)]
        shape = list(map(len, picks))
        values = np.empty((len(positions), *shape), variable.dtype)
        chains, draws = np.divmod(positions, self.dataset.sizes[inner])
        # A chain at a time and in order: file formats read that without loading anything else.
        order = np.lexsort((draws, chains))
        chain_starts = np.flatnonzero(np.diff(chains[order])) + 1
        for rows in np.split(order, chain_starts) if len(order) else ():
            wanted, repeats = np.unique(draws[rows], return_inverse=True)
            cuts = map(_make_slice, picks)
            indexers = {inner: _make_slice(wanted)} | dict.fromkeys(outer, chains[rows[0]])
            key = tuple(indexers[dim] if dim in indexers else next(cuts) for dim in variable.dims)
            part = variable[key]
            loaded = part.values
            if inner in part.dims:
                loaded = np.moveaxis(loaded, part.dims.index(inner), 0)
                loaded = loaded[repeats] if len(wanted) < len(rows) else loaded
            values[rows] = loaded
        return values


def _make_slice(positions: NDArray) -> slice | NDArray:
    """Turn rising positions into a slice if they are evenly spaced, which is read much faster."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1 or not len(positions):
        return positions
    return slice(positions[0], positions[-1] + 1, steps.max(initial=1))


def _choose_strides(shape: list[int], most: int | None) -> list[int]:
    """Return a step along each axis that leaves at most `most` entries."""
    strides = [1] * len(shape)
    while most is not None:
        lengths = [-(-size // stride) for size, stride in zip(shape, strides, strict=True)]
        if prod(lengths) <= most:
            break
        longest = int(np.argmax(lengths))
        strides[longest] += max(strides[longest] // 8, 1)
    return strides


def order_like_model(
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
        positions = _find_reordering(dataset.indexes.get(dim), wanted_coords.get(dim))
        if positions is not None:
            values = values.take(positions, axis)
    return values


def find_shuffled(dataset: xr.Dataset, known_coords: Mapping[Any, Any]) -> dict[Any, range]:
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
        if _find_reordering(dataset.indexes.get(dim), labels) is not None
    }


def _find_reordering(labels: pd.Index | None, wanted: Any) -> NDArray | None:
    """Return the positions that put `labels` in the wanted order, if they only differ in order."""
    if labels is None or wanted is None or len(wanted) != len(labels) or not labels.is_unique:
        return None
    if isinstance(labels, pd.MultiIndex) and isinstance(wanted, range):
        return None
    positions = labels.get_indexer(pd.Index(list(wanted)))
    unmoved = np.arange(len(labels))
    is_shuffle = np.array_equal(np.sort(positions), unmoved)
    return positions if is_shuffle and not np.array_equal(positions, unmoved) else None
