"""Find the size at which a subset is worth a goal, and little more."""

from collections.abc import Callable
from math import ceil

import numpy as np

from pymc_stein.core.search.anchored import AnchoredSearch

_FIRST_TRY = 1 / 50  # of the goal; even one quantity gains less than this
_LEAST_GROWTH = 1.06  # so the size overshoots the least that would do by little
_MOST_OVERSHOOT = 1.25


def size_for(subset: AnchoredSearch, goal: float, figure: Callable[[], float]) -> int:
    """Leave the subset at a size whose `figure` reaches the goal if any does, and return it."""
    size = min(ceil(goal * _FIRST_TRY), subset.most)
    subset.grow(size)
    while figure() < goal and size < subset.most:
        # The figure grows no faster than the size squared, but for its noise.
        growth = np.clip(np.sqrt(goal / figure()), _LEAST_GROWTH, 2)
        size = min(ceil(size * growth), subset.most)
        subset.grow(size)
    if figure() <= _MOST_OVERSHOOT * goal:
        return size

    # Close in from both sides, with the very subsets that asking for each size would give.
    too_few, enough = 0, subset.most
    while True:
        subset.clear()
        subset.grow(size)
        too_few, enough = (size, enough) if figure() < goal else (too_few, size)
        if size == enough and (figure() <= _MOST_OVERSHOOT * goal or size == too_few + 1):
            return size
        if too_few == subset.most:
            return size
        guess = round(size * np.sqrt(np.sqrt(_MOST_OVERSHOOT) * goal / figure()))
        size = max(min(guess, enough - 1), too_few + 1)
