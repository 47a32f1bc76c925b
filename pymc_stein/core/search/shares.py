"""How much each term of the default method counts.

The shares are comparable, as each kernel is divided by its mean diagonal. After changing one, run
`benchmarks.ablation`, which says what each term gains on the tuning posteriors.
"""

from typing import NamedTuple

# The more the weights had to tilt, the less the weighted draws can be trusted beside the gradient.
_STEIN_SHARE_A_SQUARED_TILT = 5.0
_MOST_STEIN_SHARE = 30.0
_STEIN_FADES_FROM = 10  # coordinates; in more, a large share pulls the draws toward the mode
_SUMMARIES_IN_FULL = 1000  # coordinates; the other terms bias a summary by the root of their number
_OUTCOMES_IN_FULL = 15  # coordinates; fewer are matched so closely that noise would soon cost them


class Shares(NamedTuple):
    """docs/methods.md has a row for each."""

    stein: float = 0.1
    energy: float = 1.0
    means: float = 0.5
    covariance: float = 1.0
    narrow_spreads: float = 0.5
    """For the scores' variances, in place of a covariance too large to match."""
    pairs: float = 0.8
    parameters: float = 0.5
    predictions: float = 0.7
    focus: float = 0.7
    deterministics: float = 0.5
    outcomes: float = 0.45
    """From `_OUTCOMES_IN_FULL` coordinates on."""
    summaries: float = 0.8
    """From `_SUMMARIES_IN_FULL` coordinates on."""
    scores: float = 0.35
    log_densities: float = 0.15
    variances: float = 0.45
    """Times the share of each table above."""
    tails: float = 0.4

    def outcomes_for(self, width: int) -> float:
        """Return the share of the stored predictions, beside so many coordinates."""
        return self.outcomes * min(width / _OUTCOMES_IN_FULL, 1)

    def summaries_for(self, width: int) -> float:
        """Return the share of the long vectors' summaries, among so many coordinates."""
        return self.summaries * min(width / _SUMMARIES_IN_FULL, 1) ** 0.5

    def stein_for(self, tilt: float, dimension: int) -> float:
        """Return the Stein kernel's share, for draws that needed so much correction."""
        extra = min(_STEIN_SHARE_A_SQUARED_TILT * tilt**2, _MOST_STEIN_SHARE)
        return self.stein + extra * min(_STEIN_FADES_FROM / dimension, 1) ** 2


SHARES = Shares()
