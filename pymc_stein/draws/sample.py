"""The draws and what is known at them, before and after weighing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import (
    ROUGH_DRAWS,
    chunks,
    find_chain_edges,
    find_first_copies,
    space_evenly,
)

_ROW_FIELDS = {"points", "chain", "scores", "logp", "hessian_diag", "weights"}
_ROW_FIELDS |= {"focus", "deterministics", "outcomes"}
_LEAST_WEIGHT = 1e-100  # of the largest; the squares of smaller ones would underflow


@dataclass(frozen=True, kw_only=True)
class Predictions:
    """What a model predicts at some of its observations."""

    values: Array | None = None
    """A row for each point; None if there are none."""
    status: str = "none"
    """Whether they could be had, as the result records it."""


@dataclass(frozen=True)
class Table:
    """Some quantities beside the parameters, with a row for each draw."""

    values: Array
    variables: Array | None = None
    """Numbers the variable that each column belongs to."""

    @classmethod
    def join(cls, parts: list[Array]) -> "Table":
        """Put each variable's columns side by side."""
        variables = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        return cls(values=np.hstack(parts, dtype=float), variables=variables)

    def __getitem__(self, rows: Array) -> "Table":
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Sample:
    """Draws in unconstrained space, chain after chain and in time order within a chain."""

    points: Array
    """Shape (n, d + p): the continuous coordinates, then `len(unordered)` discrete ones."""
    chain: Array
    """Shape (n,): the position of each draw's chain."""
    scores: Array | None = None
    """Shape (n, d); None if the density has no gradient."""
    logp: Array | None = None
    hessian_diag: Array | Callable[[Array, int], Array] | None = None
    """Shape (n, d); or, if costly, a function of some rows and of how many will be asked for."""
    unordered: Array = field(default_factory=lambda: np.zeros(0, bool))
    """Whether each discrete coordinate is a category rather than a count."""
    variables: Array | None = None
    """Shape (d + p,): numbers the variable that each coordinate belongs to."""
    focus: Table | None = None
    """The quantities that have priority, less any constants."""
    deterministics: Table | None = None
    """Some of the quantities that the model names."""
    outcomes: Table | None = None
    """Some of the posterior predictive draws that the trace stores."""
    has_unread_outcomes: bool = False
    """Whether it stores others, for which no figure can hold."""
    weights: Array | None = None
    """Shape (n,), all positive: the user's own, if the draws do not weigh alike."""
    keep: Array = field(default_factory=lambda: np.zeros(0, np.intp))
    """The rows that a selection must start with, in order. `take` forgets them."""
    checks_keep: bool = False
    """Whether those must stand for the draws, as nothing says under which weights they came."""
    predict: Callable[[Array], Predictions] = lambda points: Predictions()
    """Gives the model's predictions at some points."""
    describe_obstacle: Callable[["Sample"], str | None] | None = None
    """Says why Stein's identities fail, if they do; by default this is judged from the draws."""
    converged: bool = False
    """Whether this is a converged run of an exact sampler. Only clear evidence may move that."""
    healthy: bool = False
    """Whether this is an exact sampler's run that no divergence or slow mixing could bias."""
    imposed: bool = False
    """Whether the user wants the draws corrected toward the density, whatever they follow."""
    untested: bool = False
    """Whether the draws may be an approximation's, and so are to be tested against the density."""
    mismatch: str = ""
    """Why the density may not be that of the draws, which then must not be corrected."""
    pooled: bool = False
    """Whether the `mismatch` is that its chains were fitted to different data."""
    remedy: str = "Check convergence yourself"
    """What to do if they are not corrected."""
    name_coordinate: Callable[[int], str] = "column {}".format
    name_chain: Callable[[int], object] = str

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        """The number of continuous coordinates."""
        return self.points.shape[1] - len(self.unordered)

    @property
    def continuous(self) -> Array:
        return self.points[:, : self.dimension]

    @cached_property
    def first(self) -> Array:
        """For each row, the first row that holds the same point."""
        # Without a continuous coordinate, equal draws are not a sampler's failure to move.
        return find_first_copies(self.points) if self.dimension else np.arange(len(self))

    @cached_property
    def distinct(self) -> Array:
        """The rows at which a point appears for the first time."""
        return np.flatnonzero(self.first == np.arange(len(self)))

    @cached_property
    def stuck_chains(self) -> list[slice]:
        """The rows of each chain that holds one point many times over."""
        edges = find_chain_edges(self.chain)
        starts = edges[:-1]
        stops = edges[1:]
        suspect = (stops - starts > 1) & (self.points[starts] == self.points[stops - 1]).all(axis=1)
        chains = map(slice, starts[suspect], stops[suspect]) if self.dimension else ()
        return [rows for rows in chains if (self.points[rows] == self.points[rows.start]).all()]

    def find_constants(self) -> Array:
        """Return the continuous coordinates that never move."""
        points = self.continuous
        suspects = np.flatnonzero(points[0] == points[-1])
        for rows in (space_evenly(len(points), ROUGH_DRAWS), slice(None)):
            suspects = suspects[(points[:, suspects][rows] == points[0, suspects]).all(axis=0)]
        return suspects

    def take(self, rows: Array) -> "Sample":
        """Keep the given rows, which are in time order."""
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self
        taken: dict[str, Any] = {
            name: value[rows]
            for name, value in vars(self).items()
            if name in _ROW_FIELDS and isinstance(value, np.ndarray | Table)
        }
        if callable(diagonals := self.hessian_diag):
            taken["hessian_diag"] = lambda some, planned: diagonals(rows[some], planned)
        return replace(self, keep=np.zeros(0, np.intp), **taken)

    def attach_weights(self, weights: Array, rows: Array) -> tuple["Sample", Array]:
        """Attach the user's weights, of which `rows` are ours. Return the draws that have any."""
        if not (weights := weights[rows]).any():
            raise ValueError("weights are zero at every usable draw. Check them and the draws.")
        weights = np.divide(weights, weights.max(), dtype=float)
        rows = np.flatnonzero(weights > _LEAST_WEIGHT)
        uneven = None if weights[rows].min() == 1 else weights[rows] / weights.sum()
        return replace(self.take(rows), weights=uneven), rows

    def start_with(self, keep: Array, input_rows: Array) -> "Sample":
        """Fix the first draws of any selection.

        `keep` numbers rows of the input, of which this sample holds only the usable `input_rows`.
        """
        if unusable := int((~np.isin(keep, input_rows)).sum()):
            raise ValueError(
                f"{unusable} of the draws to keep have no weight, or a NaN or infinite value. Use "
                "the weights and model that they were chosen with, or choose afresh."
            )
        return replace(self, keep=np.searchsorted(input_rows, keep))

    def compute_laplacians(self, rows: Array, scale: Array, planned: int) -> Array:
        """Return the truncated Laplacian of log p, in coordinates divided by `scale`.

        `planned` is about how many rows will be asked for in all, which sets the effort on each.
        """
        sums = np.zeros(len(rows))
        source = self.hessian_diag
        if source is None:
            return sums
        for part in chunks(len(rows), len(scale)):
            values = source(rows[part], planned) if callable(source) else source.take(rows[part], 0)
            positive = np.fmax(values, 0)
            positive[positive == np.inf] = 0
            sums[part] = positive @ scale**2
        return sums


@dataclass(frozen=True)
class WeightedSample:
    """Some rows of a sample, with weights under which they stand for the posterior."""

    sample: Sample
    rows: Array
    """The rows of the full sample that `sample` holds."""
    weights: Array
    corrected: bool = False
    """Whether Stein's identities hold for this density, and were used."""
    tilt: float = 0.0
    """How much the identities changed the weights: the chi-squared divergence."""

    def restore_kept(self, whole: Sample) -> "WeightedSample":
        """Put back the draws that the `whole` sample must keep, and point to them.

        Those that weighing left out are appended, with no weight.
        """
        if not len(whole.keep):
            return self
        left_out = np.setdiff1d(whole.keep, self.rows)
        rows = np.concatenate([self.rows, left_out])
        weights = np.pad(self.weights, (0, len(left_out)))
        place_of_row = np.empty(len(whole), np.intp)
        place_of_row[rows] = np.arange(len(rows))
        sample = replace(whole.take(rows), weights=None, keep=place_of_row[whole.keep])
        return replace(self, sample=sample, rows=rows, weights=weights)


def mark_empty_rows(tables: list[Array]) -> Array:
    """Mark the rows that are all NaN, in every table that can hold it."""
    floats = [table for table in tables if table.dtype.kind == "f" and table.size]
    empty = np.full(len(tables[0]), bool(floats))
    for table in floats:
        empty &= np.isnan(table[:, 0])
        empty[empty] = np.isnan(table[empty]).all(axis=1)
    return empty


def find_finite_rows(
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
    padding = mark_empty_rows([first]) if padding is None else padding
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
