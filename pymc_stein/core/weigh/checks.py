"""What the user should be told about the weights. Each check returns its messages, if any."""

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.moments import capped_deviations, divided, weighted_moments
from pymc_stein.core.sample import Sample, chain_slices, evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.modes import Mode
from pymc_stein.core.weigh.narrowness import TOO_NARROW
from pymc_stein.core.weigh.stein_weights import effective_size


def about_modes(
    sample: Sample, modes: list[Mode], shares: Array, probabilities: Array | None
) -> list[str]:
    """Report separate modes, and whether they could be reweighted."""
    found = f"The chains stay in {len(modes)} separate modes"
    if probabilities is None:
        cause = "the estimates are too noisy"
        if sample.logp is None or len(sample.unordered):
            cause = "that needs logp and a model without discrete variables"
        return [
            f"{found}, whose probabilities could not be estimated: {cause}. Each keeps its share "
            "of the draws, which may be wrong. Use a sampler that crosses modes, such as SMC."
        ]
    changes = []
    for mode, share, probability in zip(modes, shares, probabilities, strict=True):
        counts = np.bincount(sample.chain[mode.rows], mode.membership)
        chains = [sample.name_chain(int(c)) for c in np.flatnonzero(counts > counts.max() / 5)]
        changes.append(f"chains {listing(chains)}: from {share:.2f} to {probability:.2f}")
    return [
        f"{found} and were reweighted by each mode's estimated probability ({'; '.join(changes)})."
        " Modes that no chain found are still missing."
    ]


def about_width(width: float) -> list[str]:
    """Report draws that do not reach the target's tails."""
    if width >= TOO_NARROW:
        return []
    return [
        f"The draws are too narrow to repair: in some direction they are at most {width:.0%} as "
        "wide as the posterior, so intervals may be too short. Mean-field ADVI does this, and so "
        "do chains that have not mixed. Sample with NUTS, or for longer."
    ]


def about_correction(sample: Sample, base: Array, weights: Array) -> list[str]:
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


def about_disagreement(sample: Sample, weights: Array) -> list[str]:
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
