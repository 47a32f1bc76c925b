"""Find draws by label in one group, however it is laid out, and load only those."""

from collections.abc import Hashable
from math import prod

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


class DrawGroup:
    """A Dataset over (chain, draw), over draw alone, or over the two stacked."""

    def __init__(self, name: str, dataset: xr.Dataset, sample_dims: tuple[Hashable, ...]) -> None:
        self.name, self.dataset, self.sample_dims = name, dataset, sample_dims
        if "draw" in sample_dims:
            chains = np.atleast_1d(
                dataset["chain"] if "chain" in {*dataset.dims, *dataset.coords} else 0
            )
            if len(sample_dims) == 1:
                chains = chains[:1]
            self.labels = pd.MultiIndex.from_product([chains, dataset["draw"].values])
            self.chain_order = np.repeat(np.arange(len(chains)), dataset.sizes["draw"])
        else:
            self.labels = pd.MultiIndex.from_arrays([dataset[d].values for d in ("chain", "draw")])
            self.chain_order = np.asarray(self.labels.codes[0])

    @classmethod
    def of(cls, name: str, dataset: xr.Dataset) -> "DrawGroup | None":
        """Return None if the dataset holds no draws."""
        if "draw" in dataset.dims:
            return cls(name, dataset, ("chain", "draw") if "chain" in dataset.dims else ("draw",))
        if {"chain", "draw"} <= set(dataset.coords):
            dims = dataset["draw"].dims
            if len(dims) == 1 and dataset["chain"].dims == dims:
                return cls(name, dataset, dims)
        return None

    def require_unique_labels(self) -> None:
        """Refuse labels that name more than one draw."""
        if not self.labels.is_unique:
            chain, draw = self.labels[self.labels.duplicated()][0]
            raise ValueError(
                f"The labels in {self.name!r} are ambiguous: chain {chain}, draw {draw} occurs "
                "more than once, as after concatenating runs. Relabel the chains or draws of "
                "every group, for example with assign_coords(chain=range(n_chains))."
            )

    def locate(self, labels: pd.MultiIndex) -> NDArray | None:
        """Return the positions of `labels`, or None unless each occurs exactly once."""
        if not self.labels.is_unique:
            return None
        positions = self.labels.get_indexer(labels)
        return positions if (positions >= 0).all() else None

    def other_dims(self, variable: xr.Variable) -> tuple[Hashable, ...]:
        """Return a variable's dimensions within one draw."""
        return tuple(dim for dim in variable.dims if dim not in self.sample_dims)

    def view(self, name: Hashable, positions: NDArray) -> NDArray | None:
        """Return what `gather` would, without a copy; None unless that is all draws in order."""
        variable, count = self.dataset.variables[name], len(self.labels)
        if variable.dims[: len(self.sample_dims)] != self.sample_dims:
            return None
        if not np.array_equal(positions, np.arange(count)):
            return None
        return variable.values.reshape(count, *variable.shape[len(self.sample_dims) :])

    def gather(self, name: Hashable, positions: NDArray, most: int | None = None) -> NDArray:
        """Load the draws at `positions` of one variable, stacked along the first axis.

        With `most`, load only about that many of its scalars, evenly spaced.
        """
        variable = self.dataset.variables[name]
        *outer, inner = self.sample_dims
        dims = self.other_dims(variable)
        strides = _strides([self.dataset.sizes[dim] for dim in dims], most)
        cuts = {dim: slice(None, None, stride) for dim, stride in zip(dims, strides, strict=True)}
        shape = [len(range(self.dataset.sizes[dim])[cuts[dim]]) for dim in dims]
        values = np.empty((len(positions), *shape), variable.dtype)
        chains, draws = np.divmod(positions, self.dataset.sizes[inner])
        # A chain at a time and in order: file formats read that without loading anything else.
        order = np.lexsort((draws, chains))
        for rows in (
            np.split(order, np.flatnonzero(np.diff(chains[order])) + 1) if len(order) else ()
        ):
            wanted, repeats = np.unique(draws[rows], return_inverse=True)
            is_range = wanted[-1] - wanted[0] == len(wanted) - 1
            indexers = {inner: slice(wanted[0], wanted[-1] + 1) if is_range else wanted}
            indexers |= cuts | dict.fromkeys(outer, chains[rows[0]])
            part = variable[tuple(indexers[dim] for dim in variable.dims)]
            loaded = part.values
            if inner in part.dims:
                loaded = np.moveaxis(loaded, part.dims.index(inner), 0)
                loaded = loaded[repeats] if len(wanted) < len(rows) else loaded
            values[rows] = loaded
        return values


def _strides(shape: list[int], most: int | None) -> list[int]:
    """Return a step along each axis that leaves at most `most` entries."""
    strides = [1] * len(shape)
    while most is not None:
        lengths = [-(-size // stride) for size, stride in zip(shape, strides, strict=True)]
        if prod(lengths) <= most:
            break
        longest = int(np.argmax(lengths))
        strides[longest] += max(strides[longest] // 8, 1)
    return strides
