"""Each row's distribution in; one exact draw a row, spread evenly over the rows, out.

Arrays are shaped (outcome, row), and candidates (candidate, outcome, row).
"""

from pymc_stein.core.noise.halving import choose, chosen
from pymc_stein.core.noise.strata import (
    STRATA,
    category_at,
    category_candidates,
    count_candidates,
    standard_normals,
)

__all__ = [
    "STRATA",
    "category_at",
    "category_candidates",
    "choose",
    "chosen",
    "count_candidates",
    "standard_normals",
]
