"""The weighted sample that the anchored method matches, and what to tell the user about it."""

from dataclasses import dataclass, field

import numpy as np

from pymc_stein.alerts import listing, warn
from pymc_stein.core.modes import Mode, find_modes, log_mass
from pymc_stein.core.walls import judge_from_draws
from pymc_stein.core.moments import capped_deviations, divided, weighted_moments
from pymc_stein.core.narrowness import TOO_NARROW
from pymc_stein.core.runtime import Track
from pymc_stein.core.sample import Array, Sample, chain_slices, evenly_spaced
from pymc_stein.core.weights import burn_in, effective_size, stein_weights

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

    weights, (sizes, widths), masses = (
        np.zeros((len(modes), len(sample))),
        np.zeros((2, len(modes))),
        [],
    )
    for i in track(range(len(modes)), "Weighing"):
        own, membership, scores = modes[i].rows, modes[i].membership, modes[i].scores
        kept = base[own] * membership * ~burn_in(height[own], sample.chain[own])
        weights[i, own], sizes[i], widths[i] = stein_weights(
            points[own], scores, kept, sample.first[own], size * shares[i]
        )
        if len(modes) > 1 and sample.logp is not None and not len(sample.unordered):
            logp = sample.logp[own] + np.log(membership)
            masses.append(log_mass(points[own], scores, logp, weights[i, own]))

    probabilities, doubts = _mode_probabilities(sample, modes, shares, np.array(masses))
    doubts += _correction_doubts(sample, base, shares @ weights)
    if len(modes) == 1:
        doubts += _disagreement_doubts(sample, weights[0])
    if (width := widths[probabilities > 0.01].min(initial=1)) < TOO_NARROW:
        doubts.append(
            f"The draws are too narrow to repair: in some direction they are at most {width:.0%} "
            "as wide as the posterior, so intervals may be too short. Mean-field ADVI does this, "
            "and so do chains that have not mixed. Sample with NUTS, or for longer."
        )
    return Target(
        sample,
        rows,
        probabilities @ weights,
        supported_size=1 / np.sum(probabilities**2 / sizes),
        mode_weights=probabilities.tolist() if len(shares) > 1 else [],
        doubts=doubts,
    )


def _mode_probabilities(
    sample: Sample, modes: list[Mode], shares: Array, masses: Array
) -> tuple[Array, list[str]]:
    if len(shares) == 1:
        return shares, []
    found = f"The chains stay in {len(shares)} separate modes"
    if not len(masses) or masses[:, 1].max() > 0.3:
        cause = "the estimates are too noisy"
        if not len(masses):
            cause = "that needs logp and a model without discrete variables"
        return shares, [
            f"{found}, whose probabilities could not be estimated: {cause}. Each keeps its share "
            "of the draws, which may be wrong. Use a sampler that crosses modes, such as SMC."
        ]
    probabilities = np.exp(masses[:, 0] - masses[:, 0].max())
    probabilities /= probabilities.sum()
    changes = []
    for mode, share, probability in zip(modes, shares, probabilities, strict=True):
        counts = np.bincount(sample.chain[mode.rows], mode.membership)
        chains = listing(
            [sample.name_chain(int(c)) for c in np.flatnonzero(counts > counts.max() / 5)]
        )
        changes.append(f"chains {chains}: from {share:.2f} to {probability:.2f}")
    return probabilities, [
        f"{found} and were reweighted by each mode's estimated probability ({'; '.join(changes)})."
        " Modes that no chain found are still missing."
    ]


def _correction_doubts(sample: Sample, base: Array, weights: Array) -> list[str]:
    """Report a correction that is larger than Monte Carlo error explains."""
    before, after = (effective_size(w, sample.first) for w in (base, weights))
    old_mean, old_sd = weighted_moments(sample.points, base)
    new_mean, new_sd = weighted_moments(sample.points, weights)
    # Capped deviations from the median, as a few draws from a heavy tail would swing an sd.
    lower, median, upper = np.quantile(
        sample.points[evenly_spaced(len(sample), 240)], [0.1, 0.5, 0.9], axis=0
    )
    old_spread, new_spread = (
        capped_deviations(sample.points, median, w, upper - lower) for w in (base, weights)
    )
    stretch = divided(new_spread - old_spread, old_spread)
    shift = divided(new_mean - old_mean, np.where(new_sd > 0, new_sd, old_sd))
    change = np.maximum(np.abs(shift) / 0.2, np.abs(stretch) / 0.12)
    worst = int(change.argmax())
    if change[worst] < max(1, 30 / np.sqrt(before)) and after > before / 2:
        return []
    return [
        "The draws look biased and a large correction was made: the mean of "
        f"{sample.name_coordinate(worst)} moved by {shift[worst]:+.2f} sd and its spread by "
        f"{stretch[worst]:+.0%}, and the effective size fell from {before:.0f} to {after:.0f}. "
        "Expect this of burn-in or an approximate sampler. Otherwise check that this is the "
        "model that was sampled, or pass debias=False."
    ]


def _disagreement_doubts(sample: Sample, weights: Array) -> list[str]:
    """Report chains that still differ after weighting, though no valley parts them."""
    chains = [rows for rows in chain_slices(sample.chain) if np.count_nonzero(weights[rows]) > 50]
    if len(chains) < 2:
        return []
    shares = np.array([weights[rows].sum() for rows in chains])
    shares /= shares.sum()
    means = np.array([weights[rows] @ sample.points[rows] / weights[rows].sum() for rows in chains])
    between = divided(
        weighted_moments(means, shares)[1], weighted_moments(sample.points, weights)[1]
    )
    if between.max() ** 2 < 0.5:
        return []
    return [
        f"The chains disagree about {sample.name_coordinate(int(between.argmax()))}, and "
        "thinning cannot repair that. Sample for longer, or reparameterise."
    ]
