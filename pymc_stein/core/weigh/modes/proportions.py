"""Decide between the modes' proportions of the draws and their estimated probabilities."""

from itertools import combinations

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.findings import ModeFindings, SeparateMode
from pymc_stein.core.weigh.modes.masses import mode_probabilities
from pymc_stein.core.weigh.modes.splitting import Mode

_FREE_CROSSING = 0.03  # the standard error of a proportion that chains have fixed for themselves
_CONTRADICTION = 3.5  # standard errors
_SURE_ERROR = 0.025  # of a probability
_USABLE_ERROR = 0.1  # beyond it, the proportions may be as good
_FEWEST_BETWEEN = 5  # draws; with fewer on a mode's border, no chain walked across it
_REGULAR_VISITOR = 1 / 5  # of the most draws that any chain has in a mode
_SAME_LOGP = 0.3  # in sd of the log density


def mode_weights(
    sample: Sample, modes: list[Mode], base: Array, proportions: Array, weights: Array
) -> tuple[Array, ModeFindings | None]:
    """Return what each mode weighs, and findings unless the proportions stand without doubt.

    `weights` has a row for each mode.
    """
    memberships = np.zeros(weights.shape)
    for membership, mode in zip(memberships, modes, strict=True):
        membership[mode.rows] = mode.membership
    counts = _independent_visits(memberships > 0.5, sample.chain, base)
    crosses_freely = (proportions * (1 - proportions) < counts * _FREE_CROSSING**2).all()
    estimates, errors = mode_probabilities(sample, modes, weights)
    is_usable = bool(errors.max() <= _USABLE_ERROR)
    is_sure = bool(errors.max() <= _SURE_ERROR)
    chains_agree = False
    if crosses_freely:
        chains_agree = _error_between_chains(memberships, sample.chain, base) < _FREE_CROSSING
        variances = divided(estimates * (1 - estimates) + 1 / counts, counts) + errors**2
        # A rough estimate's error is itself rough, so it is no evidence against chains that agree.
        is_evidence = is_sure if chains_agree else is_usable
        if is_evidence and np.any((estimates - proportions) ** 2 > _CONTRADICTION**2 * variances):
            chains_agree = False
        elif (
            (chains_agree and sample.converged)
            or is_sure
            or _has_real_crossings(sample, memberships)
        ):
            return proportions, None
    is_usable &= not chains_agree
    found = []
    for membership, proportion, estimate in zip(memberships, proportions, estimates, strict=True):
        visits = np.bincount(sample.chain, membership)
        chains = np.flatnonzero(visits > _REGULAR_VISITOR * visits.max()).tolist()
        found.append(
            SeparateMode(
                chains=chains,
                proportion=float(proportion),
                probability=float(estimate) if is_usable else None,
            )
        )
    findings = ModeFindings(
        each=found,
        is_sure=is_sure,
        relabelled=_are_relabelled(sample, weights),
        chains_agree=chains_agree,
    )
    return estimates if is_usable else proportions, findings


def _error_between_chains(memberships: Array, chain: Array, base: Array) -> float:
    """Return the largest standard error of a proportion, by how much it differs between chains."""
    masses = np.bincount(chain, base)
    if (count := np.count_nonzero(masses)) < 2:
        return np.inf
    proportions = np.array(
        [np.bincount(chain, base * membership)[masses > 0] for membership in memberships]
    )
    return float((proportions / masses[masses > 0]).std(axis=1, ddof=1).max() / np.sqrt(count))


def _has_real_crossings(sample: Sample, memberships: Array) -> bool:
    """Pooled or shuffled draws only seem to cross. Discrete steps really do jump valleys."""
    between = (np.abs(memberships - 0.5) < 0.45).sum(axis=1).min()
    return bool(between >= _FEWEST_BETWEEN or len(sample.unordered))


def _independent_visits(inside: Array, chain: Array, base: Array) -> Array:
    """Return how many independent draws each proportion rests on, as for a two-state chain."""
    is_step = chain[1:] == chain[:-1]
    proportion = inside.mean(axis=1)
    crossings = ((inside[:, 1:] != inside[:, :-1]) & is_step).sum(axis=1)
    forgetting = np.minimum(
        divided(crossings, 2 * is_step.sum() * proportion * (1 - proportion)), 1
    )
    return np.maximum(forgetting / (2 - forgetting) / (base @ base), 1)


def _are_relabelled(sample: Sample, weights: Array) -> bool:
    """Whether some two modes are equally high, and their coordinates have changed places."""
    if sample.logp is None:
        return False
    values = np.column_stack([sample.continuous, sample.logp])
    moments = [weighted_moments(values, in_mode) for in_mode in weights]
    for (means, sds), (other_means, other_sds) in combinations(moments, 2):
        gaps = np.abs(means - other_means)
        moved = np.flatnonzero(gaps[:-1] > (sds + other_sds)[:-1])
        swapped = [j for j in moved if (np.abs(other_means[moved] - means[j]) < sds[j]).any()]
        if gaps[-1] < _SAME_LOGP * sds[-1] and 2 * len(swapped) >= max(len(moved), 3):
            return True
    return False
