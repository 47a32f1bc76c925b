"""Draws in, weighted or not; the rows to keep out, most useful first."""

from pymc_stein.core.search.anchored import AnchoredSearch
from pymc_stein.core.search.published import stein_thinning

__all__ = ["AnchoredSearch", "stein_thinning"]
