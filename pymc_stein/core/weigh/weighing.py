"""The weighted sample that the anchored method matches."""

from dataclasses import dataclass, field

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.moments import weighted_moments
from pymc_stein.core.sample import Sample
from pymc_stein.core.types import Array, Track
from pymc_stein.core.weigh import checks as doubts
from pymc_stein.core.weigh.mode_masses import mode_probabilities
from pymc_stein.core.weigh.modes import find_modes
from pymc_stein.core.weigh.stein_weights import burn_in, effective_size, stein_weights
from pymc_stein.core.weigh.walls import judge_from_draws

_LEAST_ROWS, _ROWS_A_DRAW = 8192, 32


@dataclass
class Target:
    """Some rows of a sample, with weights."""

    sample: Sample
    rows: Array
    """The rows of the full sample that `sample` holds."""
    weights: Array
    supported_size: float
    """The effective size under the full correction, even if the weights stop short of it."""
    fallback: str = ""
    """Why the draws could not be debiased."""
    mode_weights: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def build_target(sample: Sample, size: int, debias: bool, track: Track) -> Target:
    """Weigh enough of the draws to choose `size` from, and warn of whatever is in doubt."""
    fallback = _obstacle(sample) if debias else ""
    limit = working_size(size)
    while True:
        rows = stratified(len(sample), limit)
        part = sample.take(rows)
        base = _base_weights(part)
        if debias and not fallback:
            target = _debiased(part, rows, base, size, track)
        else:
            target = Target(part, rows, base, effective_size(base, part.first), fallback)
        if target.supported_size >= 4 * size or limit >= len(sample):
            break
        limit *= 4

    if fallback:
        warn(
            f"The draws are matched as they are, without correcting bias, because {fallback}. "
            "Check convergence yourself; debias=False asks for this and ends the warning."
        )
    for doubt in target.doubts:
        warn(doubt)
    if round(target.supported_size) < size:
        warn(
            f"The draws cannot support {size} good points: their effective size is "
            f"{target.supported_size:.0f}. Ask for no more than that, or sample longer or with "
            "a better sampler."
        )
    return target


def _obstacle(sample: Sample) -> str:
    if sample.scores is None:
        return "the model has no gradient"
    wall = (sample.find_wall or judge_from_draws)(sample)
    return f"{wall}, where Stein's identities fail" if wall else ""


def working_size(size: int) -> int:
    """Return how many rows are enough to stand for a sample when `size` are to be chosen."""
    return max(_LEAST_ROWS, _ROWS_A_DRAW * size)


def stratified(count: int, limit: int) -> Array:
    """Take one row from each of `limit` stretches; a fixed stride could meet a period."""
    if count <= limit:
        return np.arange(count)
    edges = np.arange(limit + 1) * count // limit
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _base_weights(sample: Sample) -> Array:
    """Weigh draws alike, but a chain that never moved as a single draw."""
    weights = np.ones(len(sample))
    for rows in sample.stuck_chains:
        weights[rows] = 1 / (rows.stop - rows.start)
    return weights / weights.sum()


def _debiased(sample: Sample, rows: Array, base: Array, size: int, track: Track) -> Target:
    assert sample.scores is not None
    points, height = sample.continuous, sample.logp
    if height is None:
        variances = weighted_moments(points, base)[1] ** 2
        height = -np.einsum("ij,ij,j->i", sample.scores, sample.scores, variances)
    modes = find_modes(points, sample.scores, sample.chain)
    shares = np.array([base[mode.rows] @ mode.membership for mode in modes])
    shares /= shares.sum()

    weights = np.zeros((len(modes), len(sample)))
    sizes, widths = np.zeros((2, len(modes)))
    for i in track(range(len(modes)), "Weighing"):
        own = modes[i].rows
        kept = base[own] * modes[i].membership * ~burn_in(height[own], sample.chain[own])
        weights[i, own], sizes[i], widths[i] = stein_weights(
            points[own], modes[i].scores, kept, sample.first[own], size * shares[i]
        )

    if len(modes) == 1:
        probabilities, notes = shares, doubts.about_disagreement(sample, weights[0])
    else:
        estimates = mode_probabilities(sample, modes, weights)
        probabilities = shares if estimates is None else estimates
        notes = doubts.about_modes(sample, modes, shares, estimates)
    notes += doubts.about_correction(sample, base, shares @ weights)
    notes += doubts.about_width(widths[probabilities > 0.01].min(initial=1))
    return Target(
        sample,
        rows,
        probabilities @ weights,
        supported_size=1 / np.sum(probabilities**2 / sizes),
        mode_weights=probabilities.tolist() if len(modes) > 1 else [],
        doubts=notes,
    )
