"""Choose among candidates by what they lead to.

Any sort key leaves each row an exact draw. Keys decide only the gain, and so may be rough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.halving import choose
from pymc_stein.predictive.noise.scalars import Scalars, Shape, places_of
from pymc_stein.predictive.noise.sums import NO_KEY, NO_SUM, SumKeys, choose_in_turn
from pymc_stein.predictive.samplers.tables import Table


class Link(NamedTuple):
    """Each scalar feeds the outcome ``offset + slope * scalar``."""

    offsets: Table
    slopes: Table

    def of_rows(self, part: slice) -> "Link":
        return Link(offsets=self.offsets.of_rows(part), slopes=self.slopes.of_rows(part))


@dataclass(frozen=True, kw_only=True)
class Total:
    """A sum, or a running one, that a variable's scalars add to.

    A scalar completes ``offsets[place] + scales[place] * (its lane's weighted sum so far)``.
    """

    weights: Table
    places: Array
    lanes: Array
    """Which of the sums each scalar is in, or -1 for none."""
    offsets: Table
    scales: Table
    is_running: bool

    def of_rows(self, part: slice) -> "Total":
        return replace(
            self,
            weights=self.weights.of_rows(part),
            offsets=self.offsets.of_rows(part),
            scales=self.scales.of_rows(part),
        )


class PathKeys(NamedTuple):
    """For a scan's step: the keys of the whole path, and where the step's scalars start in it."""

    keys: "Keys"
    start: int


@dataclass(kw_only=True)
class Keys:
    """What one variable's candidates are sorted by, for a group of rows. By default, themselves."""

    shape: Shape
    rows: int
    link: Link | None = None
    totals: Sequence[Total] = ()
    totals_alone: bool = False
    """Whether nothing but the totals is asked for, so that their terms need no balance."""
    path: PathKeys | None = None
    transition: Callable[[Scalars, Array], Array | None] | None = None
    """For a scan's step: gives the states that some scalars' candidates lead to, if it can."""

    def of_rows(self, part: slice) -> "Keys":
        """Return the keys of some rows, none of which is drawn yet."""
        return replace(
            self,
            rows=part.stop - part.start,
            link=self.link and self.link.of_rows(part),
            totals=[total.of_rows(part) for total in self.totals],
        )

    @property
    def is_sequential(self) -> bool:
        """Whether chunks must be chosen one after another, as when they add to one total."""
        in_path = self.path is not None and self.path.keys.is_sequential
        return bool(self.totals) or in_path or self.transition is not None

    @property
    def are_the_values(self) -> bool:
        """Whether candidates are sorted by nothing but themselves."""
        return self.link is None and not self.totals and self.path is None and not self.transition

    @property
    def needs_means(self) -> bool:
        """Whether a key holds the means of scalars that are still to come."""
        return any(not total.is_running for total in self.totals)

    def in_order(self, turns: slice) -> Scalars:
        """Return the scalars whose turns these are."""
        return turns if self._order is None else self._order[turns]

    def expect(self, scalars: Scalars, means: Array) -> None:
        """Count the means of some (scalar, row)s in their sums, until they are drawn."""
        for total, first_lane in zip(self.totals, self._first_lanes, strict=False):
            if not total.is_running:
                lanes = total.lanes[scalars]
                terms = total.weights.chunk(self.shape, scalars) * means
                terms = np.broadcast_to(terms, (len(lanes), self.rows))
                np.add.at(self._sums, first_lane + lanes[lanes >= 0], terms[lanes >= 0])

    def choose(
        self,
        scalars: Scalars,
        candidates: Array,
        rng: np.random.Generator,
        terms: Sequence[Array] | None = None,
    ) -> Array:
        """Return the candidate that each (scalar, row) keeps.

        Parameters
        ----------
        scalars : slice or array
            Whose turn it is.
        candidates : array
            Their rough values, shaped (candidate, scalar, row).
        rng : Generator
            For the coins.
        terms : list of array, optional
            What each candidate adds to each total, if that is not what `terms_of` says.
        """
        outcomes = candidates
        if self.link is not None:
            offsets = self.link.offsets.chunk(self.shape, scalars)
            slopes = self.link.slopes.chunk(self.shape, scalars)
            outcomes = offsets + slopes * candidates
        if self.transition and (states := self.transition(scalars, candidates)) is not None:
            outcomes = states if self.path else _with_ties_broken(states, outcomes)
        if self.path is not None:
            return self.path.keys.choose(self.path.start + places_of(scalars), outcomes, rng)
        if not self.totals:
            return choose(outcomes, rng)
        if terms is None:
            terms = self.terms_of(scalars, candidates)
        return choose_in_turn(self._two_keys(scalars, outcomes, terms), self._sums, rng)

    def terms_of(self, scalars: Scalars, values: Array, means: Array | float = 0.0) -> list[Array]:
        """Return what candidates add to each total, which already holds any expected `means`."""
        return [
            total.weights.chunk(self.shape, scalars) * (values - means * (not total.is_running))
            for total in self.totals
        ]

    def _two_keys(self, scalars: Scalars, outcomes: Array, terms: Sequence[Array]) -> SumKeys:
        """Give each scalar the first two of: its own outcome, and the totals that it is in."""
        size = outcomes.shape[1:]
        keys = SumKeys(
            terms=np.stack([outcomes, outcomes], dtype=float),
            offsets=np.zeros((2, *size)),
            scales=np.ones((2, *size)),
            lanes=np.repeat([[NO_SUM], [NO_KEY]], size[0], axis=1),
        )
        taken = np.full(size[0], int(not self.totals_alone))
        for total, first_lane, added in zip(self.totals, self._first_lanes, terms, strict=False):
            lanes = total.lanes[scalars]
            places = total.places[scalars]
            offsets = total.offsets.chunk(total.offsets.shape, places)
            scales = total.scales.chunk(total.offsets.shape, places)
            (members,) = np.nonzero((lanes >= 0) & (taken < 2))
            slots = taken[members]
            keys.terms[slots, :, members] = added[:, members].swapaxes(0, 1)
            keys.offsets[slots, members] = np.broadcast_to(offsets, size)[members]
            keys.scales[slots, members] = np.broadcast_to(scales, size)[members]
            keys.lanes[slots, members] = first_lane + lanes[members]
            taken[members] += 1
        return keys

    @cached_property
    def _first_lanes(self) -> Array:
        """Where each total's lanes start among those of all, and then how many there are."""
        return np.cumsum([0, *(total.lanes.max(initial=-1) + 1 for total in self.totals)])

    @cached_property
    def _sums(self) -> Array:
        return np.zeros((self._first_lanes[-1], self.rows))

    @cached_property
    def _order(self) -> Array | None:
        running = [total.places for total in self.totals if total.is_running]
        return np.argsort(running[0], kind="stable") if running else None


@np.errstate(all="ignore")
def _with_ties_broken(states: Array, outcomes: Array) -> Array:
    """Order the candidates that lead to one discrete state by their own outcomes."""
    if not np.array_equal(states, np.floor(states)):
        return states
    lowest = outcomes.min(axis=(0, 2), keepdims=True)
    width = outcomes.max(axis=(0, 2), keepdims=True) - lowest
    return states + 0.25 + 0.5 * np.nan_to_num((outcomes - lowest) / width)
