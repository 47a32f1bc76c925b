"""Split the density smoothly between modes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_stein.core.types import Array
from pymc_stein.core.weigh.modes.finding import Cores

_LEAST_MEMBERSHIP = 1e-3  # below this a draw adds nothing to a mode


@dataclass(frozen=True)
class Mode:
    """The part p r of the density, where r falls smoothly from 1 to 0 toward other modes.

    A smooth border, unlike a cut, keeps Stein's identities true within each mode.
    """

    rows: Array | slice
    membership: Array
    """r at each of the rows."""
    scores: Array
    """The gradient of log(p r) at each of the rows."""


def split_between_modes(points: Array, scores: Array, cores: Cores | None) -> list[Mode]:
    """Take for r the fraction of each core's normal in their sum. No cores give one mode."""
    if cores is None:
        return [Mode(rows=slice(None), membership=np.ones(len(points)), scores=scores)]
    values = points @ cores.directions
    roots = np.array(cores.roots)
    whitened = (values - np.array(cores.centers)[:, None]) @ roots
    log_densities = np.linalg.slogdet(roots)[1][:, None] - np.square(whitened).sum(axis=-1) / 2
    memberships = softmax(log_densities, axis=0)
    slopes = -whitened @ roots.mT
    mean_slope = np.einsum("kn,knj->nj", memberships, slopes)
    modes = []
    for core in np.argsort(np.argmax(memberships > 0.5, axis=1)):  # in order of first visit
        if len(rows := np.flatnonzero(memberships[core] > _LEAST_MEMBERSHIP)):
            border = (slopes[core, rows] - mean_slope[rows]) @ cores.directions.T
            modes.append(
                Mode(rows=rows, membership=memberships[core, rows], scores=scores[rows] + border)
            )
    return modes
