"""Lower a subset's mean kernel value, by adding draws greedily and then swapping them."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import share_out
from pymc_stein.numerics.simd import pad_to_blocks
from pymc_stein.search.terms import JointTerm, QuantityTerm

_KEPT_BYTES = 2**26  # of kernel rows; a chosen draw's row is needed again at every pass
_LARGEST_VALUE = 1e30  # keeps a wild draw finite, and so available, in float32


class Subset:
    """The chosen candidates, and half of what adding any other would add to the objective.

    The objective is the sum of the centred kernel over all pairs, plus a cost for each draw.
    """

    def __init__(
        self,
        terms: Sequence[JointTerm | QuantityTerm],
        unique: bool,
        helper: ThreadPoolExecutor | None = None,
    ) -> None:
        self.terms = terms
        self.unique = unique
        self._helper = helper
        self.count = len(terms[0].diagonal)
        self.chosen: list[int] = []
        self._centering = self._pad(sum(term.centering for term in terms))
        self._alone = self._pad(sum(term.diagonal for term in terms) / 2) - self._centering
        self._values = self._alone.copy()
        self._barred = self._pad(0, padding=np.inf)
        self._scratch = np.empty_like(self._values)
        self._rows: dict[int, Array] = {}

    @property
    def keeps_all_rows(self) -> bool:
        """Whether a pass of swaps costs a new row only where it changes a draw."""
        return len(self.chosen) * self._values.nbytes <= _KEPT_BYTES

    def add_cost(self, candidates: Array | slice, costs: Array) -> None:
        """Raise the cost of choosing some candidates."""
        halves = np.clip(costs / 2, -_LARGEST_VALUE, _LARGEST_VALUE)
        self._values[: self.count][candidates] += halves

    def add_best(self) -> None:
        """Choose one more candidate."""
        self.add(int(np.add(self._values, self._barred, out=self._scratch).argmin()))

    def add(self, candidate: int) -> None:
        """Choose this one."""
        self.chosen.append(candidate)
        self._enter(candidate)

    def swap(self, places: Iterable[int], look_closer: Callable[[int], float] | None = None) -> int:
        """Offer each place to the best other candidate, and return how many changed hands.

        `look_closer` gives a cost that the winning rival has on top, which can still stop it.
        """
        changes = 0
        for place in places:
            holder = self.chosen[place]
            row = self._fetch_row(holder)
            values = np.subtract(self._values, row, out=self._scratch)
            held = values[holder]
            values += self._barred
            rival = int(values.argmin())
            if values[rival] < held and (
                look_closer is None or values[rival] + look_closer(rival) / 2 < held
            ):
                self._values -= row
                self._barred[holder] = 0
                self._rows.pop(holder, None)
                self.chosen[place] = rival
                changes += 1
                self._enter(rival)
        return changes

    def order_greedily(self, fixed: int = 0) -> Array:
        """Put the chosen in greedy order, in which the first few are a good subset too.

        The first `fixed` keep their places.
        """
        chosen = np.array([*self.chosen[:fixed], *sorted(self.chosen[fixed:])])
        values = self._alone[chosen]
        order = np.empty(len(chosen), np.intp)
        for step in range(len(chosen)):
            order[step] = place = step if step < fixed else values.argmin()
            values += self._fetch_row(chosen[place])[chosen]
            values[place] = np.inf
        return chosen[order]

    def _enter(self, index: int) -> None:
        self._values += self._fetch_row(index)
        if self.unique:
            self._barred[index] = np.inf

    def _fetch_row(self, index: int) -> Array:
        row = self._rows.get(index)
        if row is None:
            row = self._compute_row(index)
            if len(self._rows) * row.nbytes < _KEPT_BYTES:
                self._rows[index] = row
        return row

    def _compute_row(self, index: int) -> Array:
        row = -self._centering[index] - self._centering
        if self._helper is None:
            for term in self.terms:
                term.add_row(index, row)
        else:  # the same sums in the same order, so the result does not depend on threads
            parts = [row, *(np.zeros_like(row) for _ in self.terms[1:])]
            pairs = zip(self.terms, parts, strict=True)
            tasks = [partial(term.add_row, row=part) for term, part in pairs]
            share_out(self._helper, tasks, index)
            row = sum(parts[1:], row)
        row[self.count :] = 0
        return row

    def _pad(self, values: Array | float, padding: float = 0.0) -> Array:
        padded = np.full(pad_to_blocks(self.count), padding, np.float32)
        padded[: self.count] = np.minimum(values, _LARGEST_VALUE)
        return padded
