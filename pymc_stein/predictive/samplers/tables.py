"""A variable's values over a group of rows, as samplers read them."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.scalars import Scalars, Shape, places_of


class Table(NamedTuple):
    """The distinct values, and which of them each row has, in rising order."""

    values: Array
    rows: Array

    @staticmethod
    def of(value: Array, ndim: int, rows: int) -> "Table":
        """Wrap a value of `ndim` axes that all rows share, or a stack with one for each."""
        if value.ndim == ndim:
            return Table(values=value[None], rows=np.zeros(rows, int))
        return Table(values=value, rows=np.arange(rows) * (len(value) > 1))

    @property
    def shape(self) -> Shape:
        """That of one row's value."""
        return self.values.shape[1:]

    def of_rows(self, part: slice) -> "Table":
        """Keep some rows that follow each other."""
        rows = self.rows[part]
        return Table(values=self.values[rows[0] : rows[-1] + 1], rows=rows - rows[0])

    def by_row(self) -> Array:
        """Return a value for each row, or a single one if all rows share it."""
        return self.values if len(self.values) in (1, len(self.rows)) else self.values[self.rows]

    def of_scalars(self, shape: Shape, scalars: Scalars, core_ndim: int = 0) -> "Table":
        """Broadcast to `shape`, but for `core_ndim` last axes, and keep some scalars of that.

        A row's value is then shaped (scalar, *core). That axis has length one if nothing varies.
        """
        missing = 1 + len(shape) + core_ndim - self.values.ndim
        values = self.values[(slice(None), *[None] * missing)]
        batch = values.shape[1 : 1 + len(shape)]
        core = values.shape[1 + len(shape) :]
        if batch == shape:
            values = values.reshape(len(values), prod(shape), *core)[:, scalars]
        elif prod(batch) == 1:
            values = values.reshape(len(values), 1, *core)
        else:
            places: Any = np.unravel_index(places_of(scalars), shape)
            values = np.broadcast_to(values, (len(values), *shape, *core))[:, *places]
        return Table(values=values, rows=self.rows)

    def chunk(self, shape: Shape, scalars: Scalars, core_ndim: int = 0) -> Array:
        """Return the same as an array that broadcasts to (scalar, row, *core)."""
        values = self.of_scalars(shape, scalars, core_ndim).by_row().swapaxes(0, 1)
        return values if core_ndim else np.ascontiguousarray(values)  # each candidate reads it


class TableBuilder:
    """Collects a value for each row, and keeps one copy of those that repeat."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._rows: list[int] = []

    def add(self, value: Array) -> int:
        """Return how many more bytes are now held."""
        is_new = not self._values or not are_equal(value, self._values[-1])
        if is_new:
            self._values.append(value)
        self._rows.append(len(self._values) - 1)
        return value.nbytes * is_new

    def build(self) -> Table:
        """Return the table, and let go of its parts."""
        table = Table(values=np.stack(self._values), rows=np.array(self._rows))
        self._values = []
        return table


def are_equal(first: Array, second: Array) -> bool:
    """Compare two arrays of one shape, quickly if they differ."""
    if first is second or not first.size:
        return True
    return first.item(-1) == second.item(-1) and np.array_equal(first, second)
