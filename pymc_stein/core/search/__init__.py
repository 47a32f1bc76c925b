"""Draws in, weighted or not; the rows to keep out, in order."""

from pymc_stein.core.search.anchored import AnchoredSearch
from pymc_stein.core.search.goal import size_for
from pymc_stein.core.search.order import shuffled_in_blocks
from pymc_stein.core.search.published import stein_thinning

__all__ = ["AnchoredSearch", "shuffled_in_blocks", "size_for", "stein_thinning"]
