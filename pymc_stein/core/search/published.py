r"""Stein thinning and its regularized form, as published.

With t - 1 draws chosen, the next is the draw x that minimises

    k(x, x) + 2 * sum_chosen k(y, x) + laplacian(x) - t * lambda * log p(x),

where k is the Stein kernel. Stein thinning [1] has only the first two terms, and [2] adds
the truncated Laplacian of log p and the entropy term.

[1] Riabiz et al. (2022). Optimal thinning of MCMC output.
[2] Bénard, Staber and Da Veiga (2023). Kernel Stein discrepancy thinning: a theoretical
    perspective of pathologies and a practical fix with regularization.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.inputs.settings import Settings
from pymc_stein.core.search.float64_ties import SteinObjective
from pymc_stein.core.types import Array, Track

_SINGLE_RETRIES = 16  # after this many lost winners, batches cost less than searching again


def stein_thinning(
    sample: Sample,
    kernel: SteinKernel,
    settings: Settings,
    size: int,
    threads: ThreadPoolExecutor,
    track: Track,
) -> Array:
    """Choose `size` rows greedily.

    A costly Laplacian is taken as 0 until a draw wins, and only then evaluated. It is never
    negative, so the winners are the same as if it were known everywhere.

    Parameters
    ----------
    sample, kernel, settings, size
        The draws with their scores, the Stein kernel, the user's options, and how many to choose.
    threads, track
        Where the work is done, and shown.
    """
    assert sample.scores is not None
    count = len(sample)
    chosen = np.empty(size, np.intp)
    laplacians = partial(sample.laplacians, scale=kernel.unit, planned=size)
    pending = np.zeros(count, bool)
    objective = SteinObjective(kernel, sample.points, sample.scores, size, threads)
    if settings.method == "regularized":
        if sample.logp is not None:
            weight = kernel.length_scale**2 * settings.entropy_weight_at(size)
            objective.drift[:count] = weight * (sample.logp.max() - sample.logp)
        if callable(sample.hessian_diag):
            pending[:] = True
        else:
            objective.base[:count] += laplacians(np.arange(count))
    if settings.unique:
        objective.base[:count][sample.first != np.arange(count)] = np.inf
    for step in track(range(size), "Selecting"):
        if step < len(sample.keep):
            chosen[step] = sample.keep[step]
        else:
            chosen[step] = _final_winner(objective, pending, laplacians)
        if settings.unique:
            objective.base[sample.first[chosen[step]]] = np.inf
        objective.add(chosen[step])
    return chosen


def _final_winner(
    objective: SteinObjective, pending: Array, laplacians: Callable[[Array], Array]
) -> int:
    retries = 0
    while pending[index := objective.winner()]:
        rows = np.array([index])
        retries = retries + 1
        if retries > _SINGLE_RETRIES:
            waiting = np.flatnonzero(pending & (objective.base[: len(pending)] < np.inf))
            batch = min(2 ** (retries - _SINGLE_RETRIES), len(waiting))
            likely = np.argpartition(objective.rough_values(waiting), batch - 1)[:batch]
            rows = np.union1d(rows, waiting[likely])
        objective.base[rows] += laplacians(rows)
        pending[rows] = False
    return index
