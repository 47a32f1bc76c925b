"""Tell whether some of a run's draws plainly do not stand for it."""

import numpy as np
from scipy.special import ndtri

from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.burn_in import burn_in

_FALSE_ALARMS = 1e-4  # for independent draws of the run; an alarm refuses the call
_MOST_COLUMNS = 256  # each costs a search for every draw
_FAR_OUT = 6  # in the kept draws' sd
_FEWEST_DRAWS = 10  # fewer have no sd to speak of


def require_standing_for(
    points: Array, chain: Array, weights: Array, kept: Array, name: str
) -> None:
    """Refuse `kept` rows that were chosen under other weights than these."""
    points = points[:, evenly_spaced(points.shape[1], _MOST_COLUMNS)]
    if len(kept) < _FEWEST_DRAWS:
        return
    if _ranks_differ(points, weights, kept) or _lacks_burn_in(points, chain, weights, kept):
        raise ValueError(
            f"The draws of {name} do not stand for idata as it is, and nothing records why. Pass "
            "the weights that they were chosen with (all 1, if there were none), or the whole "
            "result, with its stein_diagnostics."
        )


def _ranks_differ(points: Array, weights: Array, kept: Array) -> bool:
    """Rank the run among the kept draws, and compare the ranks' mean and spread with theirs."""
    errors = []
    for column in points.T:
        ordered = np.sort(column[kept])
        below = np.searchsorted(ordered, column) + np.searchsorted(ordered, column, side="right")
        ranks = below / len(kept) - 1  # uniform on -1 to 1, with a variance of 1/3
        errors.append((weights @ ranks) * np.sqrt(3))
        errors.append((weights @ abs(ranks) - abs(ranks[kept]).mean()) * np.sqrt(12))
    limit = -ndtri(_FALSE_ALARMS / 2 / len(errors))
    return bool(np.abs(errors).max() * np.sqrt(len(kept)) > limit)


def _lacks_burn_in(points: Array, chain: Array, weights: Array, kept: Array) -> bool:
    """A short burn-in moves no rank, but would be the run's whole tail."""
    distances = abs(divided(points - points[kept].mean(axis=0), points[kept].std(axis=0)))
    farthest = distances.max(axis=1)
    is_opening = burn_in(-farthest, chain) & (weights > 0)
    return bool(not is_opening[kept].any() and (farthest[is_opening] > _FAR_OUT).any())
