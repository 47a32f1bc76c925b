"""Find the size at which a subset reaches a goal in equivalent draws, and little more."""

from collections.abc import Callable
from math import ceil

import numpy as np

from pymc_stein.core.inputs.settings import MOST_DRAWS
from pymc_stein.core.search.anchored import AnchoredSearch

_FIRST_TRY = 1 / 50  # of the goal; even one quantity gains less than this
_LEAST_GROWTH = 1.06  # so the size overshoots the least that would do by little
_MOST_OVERSHOOT = 1.25  # of the goal, unless one draw fewer would miss it
_MARGIN = 1.2  # this many times fewer draws miss the goal


def size_for(subset: AnchoredSearch, goal: float, figure: Callable[[], float]) -> int:
    """Leave the subset at a size whose `figure` reaches the goal if any does, and return it."""
    most = min(subset.most, MOST_DRAWS)
    size = max(min(ceil(goal * _FIRST_TRY), most), subset.least)
    subset.grow(size)
    while figure() < goal and size < most:
        # The figure grows no faster than the size squared, but for its noise.
        growth = np.clip(np.sqrt(goal / figure()), _LEAST_GROWTH, 2)
        size = min(ceil(size * growth), most)
        subset.grow(size)
    if figure() < goal:
        return size

    # The figure is noisy, so fewer may do. Try the very subsets that those sizes would give.
    best = subset.state
    reached = figure()
    too_few = 0
    while size > max(too_few + 1, subset.least):
        is_close = reached <= _MOST_OVERSHOOT * goal
        if is_close:
            fewer = int(size / _MARGIN)
        else:
            fewer = max(round(size * np.sqrt(goal / reached)), too_few + 1)
        fewer = max(min(fewer, size - 1), subset.least)
        subset.clear()
        subset.grow(fewer)
        if figure() >= goal:
            best = subset.state
            size = fewer
            reached = figure()
            too_few = too_few if too_few < size else 0
        elif is_close:
            break
        else:
            too_few = fewer
    subset.state = best
    return size
