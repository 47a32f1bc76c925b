"""Draws in; a weight for each, and the findings about them, out. Start at `weighing`.

- *Stein's identities* are means that must be zero under the posterior, such as that of the score.
- The *base* weights are those that the draws came with. To *tilt* them is to change them as little
  as makes the identities hold.
- The *findings* are all that bears on whether the result is right.
"""

from pymc_stein.core.weigh.boundaries import probe_for_boundary
from pymc_stein.core.weigh.checks import has_negated_scores
from pymc_stein.core.weigh.gradient_check import gradient_error
from pymc_stein.core.weigh.other_target import excess_correction
from pymc_stein.core.weigh.straying import require_standing_for
from pymc_stein.core.weigh.weighing import weigh

__all__ = [
    "excess_correction",
    "gradient_error",
    "has_negated_scores",
    "probe_for_boundary",
    "require_standing_for",
    "weigh",
]
