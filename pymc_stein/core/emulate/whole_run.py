"""The whole run, weighted so that it stands for what the kept draws stand for."""

from dataclasses import dataclass

import numpy as np

from pymc_stein.core.numerics.moments import divided, uniform, weighted_moments
from pymc_stein.core.numerics.rows import evenly_weighted
from pymc_stein.core.types import Array

_SKEWED = 0.5  # a positive parameter that is more skewed than this is tried as a logarithm
_FARTHEST = 1e3  # in sd; keeps the kernels finite at draws that were dropped


@dataclass(frozen=True, kw_only=True)
class Run:
    """Draws, chain after chain and in time order within a chain."""

    coordinates: Array
    """The parameters, standardised."""
    chain: Array
    weights: Array
    """They sum to 1."""
    chains_are_mended: bool = False
    """Whether the weights put right any difference between the chains."""


def standardized(points: Array, kept: Array) -> Array:
    """Put skewed positive columns on a log scale, and standardise as the `kept` rows lie."""
    coordinates = np.array(points, float)
    positive = np.flatnonzero(points.min(axis=0) > 0)
    given = points[np.ix_(kept, positive)]
    skews = _skewness(given)
    for column in positive[(skews > _SKEWED) & (abs(_skewness(np.log(given))) < skews)]:
        coordinates[:, column] = np.log(points[:, column])
    mean, sd = weighted_moments(coordinates[kept], uniform(len(kept)))
    coordinates -= mean
    coordinates *= divided(1, sd)
    return np.clip(coordinates, -_FARTHEST, _FARTHEST, out=coordinates)


def _skewness(points: Array) -> Array:
    mean, sd = weighted_moments(points, uniform(len(points)))
    return np.mean(divided(points - mean, sd) ** 3, axis=0)


def resampled(weights: Array, is_staying: Array) -> Array:
    """Return a row for each place, so that the places weigh alike. Few rows change place.

    A row with too little weight gives way to a copy of one with much, unless it `is_staying`.
    """
    places = np.arange(len(weights))
    copies = np.bincount(evenly_weighted(weights, len(weights)), minlength=len(weights))
    is_free = (copies == 0) & ~is_staying
    spare = np.repeat(places, np.maximum(copies - 1, 0))
    places[is_free] = np.random.default_rng(0).permutation(spare)[: is_free.sum()]
    return places
