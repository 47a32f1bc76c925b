r"""One objective and one search for all three methods.

With t - 1 draws chosen, the next is the candidate x that minimises

    k(x, x) + laplacian(x) + t * drift(x) + 2 * sum_chosen k(y, x),

where k is a weighted sum of kernels and drift is the entropy term, -lambda log p.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from pymc_stein.core.runtime import jit
from pymc_stein.core.search.stein_term import padded_size
from pymc_stein.core.simd import WIDTH, load, lowest
from pymc_stein.core.types import Array, Track

_SINGLE_RETRIES = 16


class Term(Protocol):
    """A kernel between candidates."""

    diagonal: Array

    def add_row(self, index: int, factor: float, sums: Array) -> None: ...


class Objective:
    """The objective's value at every candidate, kept up to date as draws come and go.

    The Laplacian is costly and never negative, so it is taken as 0 until a candidate wins, and
    only then evaluated. The winners are the same as if it were known everywhere.
    """

    def __init__(self, terms: Sequence[tuple[float, Term]], unique: bool) -> None:
        self.terms, self.unique = terms, unique
        self.count = len(terms[0][1].diagonal)
        size = padded_size(self.count)
        self.own = np.zeros(size)
        """k(x, x) plus the Laplacian if known; infinite where x may not be chosen."""
        for weight, term in terms:
            self.own[: self.count] += weight * term.diagonal
        np.minimum(self.own, 1e300, out=self.own)
        self.own[self.count :] = np.inf
        self.drift = np.zeros(size)
        self.sums = np.zeros(size, np.float32)
        self.pending = np.zeros(size, bool)
        self.size = 0
        self._held: dict[int, float] = {}

    def regularize(
        self, logp: Array | None, entropy: float, laplacians: Callable[[Array], Array] | Array
    ) -> None:
        """Switch on the paper's two regularisers; `laplacians` may be evaluated on demand."""
        if logp is not None:
            self.drift[: self.count] = entropy * (logp.max() - logp)
        if isinstance(laplacians, np.ndarray):
            self.own[: self.count] += laplacians
        else:
            self._laplacians = laplacians
            self.pending[: self.count] = True

    def allow_only(self, rows: Array) -> None:
        """Rule out every candidate but `rows`."""
        kept = self.own[rows]
        self.own[:] = np.inf
        self.own[rows] = kept

    def add_best(self) -> int:
        """Choose the best candidate and return it."""
        retries = 0
        while self.pending[index := self._winner()]:
            retries += 1
            self._settle(index, retries)
        if self.unique:
            self._held[index], self.own[index] = self.own[index], np.inf
        self._add_row(index, 1)
        self.size += 1
        return index

    def remove(self, index: int) -> None:
        """Put a chosen draw back among the candidates."""
        if self.unique:
            self.own[index] = self._held.pop(index)
        self._add_row(index, -1)
        self.size -= 1

    def _winner(self) -> int:
        return _argmin(self.own, self.drift, self.sums, self.size + 1)

    def _settle(self, index: int, retries: int) -> None:
        rows = np.array([index])
        if retries > _SINGLE_RETRIES:
            # Many winners in a row have lost to their Laplacian: take the likely next ones too.
            waiting = np.flatnonzero(self.pending & (self.own < np.inf))
            values = self.own[waiting] + (self.size + 1) * self.drift[waiting] + self.sums[waiting]
            batch = min(2 ** (retries - _SINGLE_RETRIES), len(waiting))
            rows = np.union1d(rows, waiting[np.argpartition(values, batch - 1)[:batch]])
        self.own[rows] += self._laplacians(rows)
        self.pending[rows] = False

    def _add_row(self, index: int, sign: int) -> None:
        for weight, term in self.terms:
            term.add_row(index, 2.0 * sign * weight, self.sums)


def search(objective: Objective, size: int, swap_passes: int, track: Track) -> Array:
    """Choose `size` candidates greedily, then offer each one's place to the best other."""
    chosen = np.empty(size, np.intp)
    for step in track(range(size * (1 + swap_passes)), "Selecting"):
        if step >= size:
            objective.remove(chosen[step % size])
        chosen[step % size] = objective.add_best()
    return chosen


@jit
def _argmin(own: Array, drift: Array, sums: Array, step: int) -> int:
    best_block, best = -1, np.float32(np.inf)
    for block in range(len(own) // WIDTH):
        value = lowest(load(own, block) + step * load(drift, block) + load(sums, block))
        if value < best:
            best_block, best = block, value
    if best_block < 0:  # all that is left has overflowed float32
        return int(np.argmin(own))
    rows = slice(best_block * WIDTH, (best_block + 1) * WIDTH)
    winner = rows.start + np.argmin(own[rows] + step * drift[rows] + sums[rows])
    return int(winner if own[winner] < np.inf else np.argmin(own))
