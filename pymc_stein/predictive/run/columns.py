"""A variable's value at every row, as it is kept from one stage to the next."""

from collections.abc import Sequence

import numpy as np

from pymc_stein.core.types import Array


class Column:
    """Holds the values in one array, apart from any whose shape or type differs from the first's.

    `repeats` rows in turn share one value: one row, a draw's replicates, or all rows.
    """

    def __init__(self, rows: int, repeats: int = 1) -> None:
        self.rows = rows
        self.repeats = repeats
        self.nbytes = 0
        self._stack: Array | None = None
        self._others: dict[int, Array] = {}

    @classmethod
    def borrowing(cls, values: Sequence[Array], repeats: int) -> "Column":
        """Refer to values that are held elsewhere."""
        column = cls(len(values) * repeats, repeats)
        column._others = dict(enumerate(values))
        return column

    def __getitem__(self, row: int) -> Array:
        place = row // self.repeats
        if self._stack is None or place in self._others:
            return self._others[place]
        return self._stack[place, ...]

    def put(self, places: Array | list[int], values: Array) -> None:
        """Keep a stack of values, at their places among the distinct ones."""
        count = self.rows // self.repeats
        if self._stack is None:
            is_whole = len(values) == count
            shape = count, *values.shape[1:]
            self._stack = values if is_whole else np.empty(shape, values.dtype)
            self.nbytes += self._stack.nbytes
            if is_whole:
                return
        if values.shape[1:] == self._stack.shape[1:] and values.dtype == self._stack.dtype:
            self._stack[places] = values
        else:
            self._others |= {int(place): values[i, ...] for i, place in enumerate(places)}
            self.nbytes += values.nbytes

    def by_replicate(self, replicates: int) -> Array:
        """Return all values as (replicate, draw, ...). The array may be this column's own."""
        stack = self._stack
        if stack is None or self._others:
            values = [self[row] for row in range(0, self.rows, self.repeats)]
            if any(value.shape != values[0].shape for value in values):
                raise ValueError("its shape differs between draws.")
            stack = np.stack(values)
        if self.repeats > 1:
            return np.broadcast_to(
                stack, (replicates, self.rows // replicates, *stack.shape[1:])
            ).copy()
        by_draw = stack.reshape(self.rows // replicates, replicates, *stack.shape[1:])
        return np.ascontiguousarray(by_draw.swapaxes(0, 1))
