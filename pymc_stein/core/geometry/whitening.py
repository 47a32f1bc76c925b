"""The linear change of coordinates in which the draws are uncorrelated, with unit variance.

A posterior's narrow directions are as wide as any other there, and predictions lie along them.
"""

from dataclasses import dataclass

import numpy as np

from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.types import Array

_MOST_COORDINATES = 512  # beyond this a full covariance costs more than the search
_DRAWS_A_COORDINATE = 4  # with fewer, its least eigenvalues are mostly noise
_LEAST_VARIANCE = 1e-12  # below this an eigenvalue is the rounding error of an exact constraint
_FARTHEST = 1e8  # in sd; keeps the squares of discarded draws finite


@dataclass(frozen=True)
class Whitening:
    """Standardises, and then decorrelates if it has the roots."""

    center: Array
    sd: Array
    root: Array | None = None
    """The symmetric square root of the correlation matrix."""
    inverse_root: Array | None = None

    @classmethod
    def full(cls, points: Array, weights: Array) -> "Whitening":
        """Whiten every direction."""
        center, sd = weighted_moments(points, weights)
        correlation = np.zeros((len(sd), len(sd)))
        for rows in chunks(len(points), points.shape[1], multiple=32):
            scaled = _standardized(points[rows], center, sd) * np.sqrt(weights[rows, None])
            correlation += scaled.T @ scaled
        root, inverse_root = matrix_powers(correlation, 0.5, -0.5)
        return cls(center=center, sd=sd, root=root, inverse_root=inverse_root)

    @classmethod
    def affordable(cls, points: Array, weights: Array) -> "Whitening":
        """Whiten every direction if the draws allow it, else only standardise."""
        most = 1 / (weights @ weights) / _DRAWS_A_COORDINATE
        if points.shape[1] <= min(most, _MOST_COORDINATES):
            return cls.full(points, weights)
        center, sd = weighted_moments(points, weights)
        return cls(center=center, sd=sd)

    @classmethod
    def isotropic(cls, points: Array, weights: Array) -> "Whitening":
        """Only divide all coordinates by one common scale."""
        center, sd = weighted_moments(points, weights)
        return cls(
            center=center, sd=np.where(sd > 0, np.linalg.norm(sd) / np.sqrt(max(len(sd), 1)), 0)
        )

    @property
    def decorrelates(self) -> bool:
        return self.root is not None

    @property
    def dimension(self) -> int:
        """The number of directions along which the draws vary."""
        if self.root is None or self.inverse_root is None:
            return int(np.count_nonzero(self.sd))
        return round(float(np.vdot(self.root, self.inverse_root)))

    @property
    def axis_units(self) -> Array:
        """The step along each of the original axes that has length 1 once whitened."""
        if self.inverse_root is None:
            return self.sd
        return divided(self.sd, np.linalg.norm(self.inverse_root, axis=1))

    def points(self, points: Array) -> Array:
        """Return draws in whitened coordinates."""
        return _times(_standardized(points, self.center, self.sd), self.inverse_root)

    def scores(self, scores: Array) -> Array:
        """Return the gradient with respect to whitened coordinates."""
        return _times(scores * self.sd, self.root)


def matrix_powers(covariance: Array, *powers: float) -> list[Array]:
    """Raise a covariance to each power, leaving out the directions without variance."""
    variances, axes = np.linalg.eigh(covariance)
    has_variance = variances > _LEAST_VARIANCE
    variances = variances[has_variance]
    axes = axes[:, has_variance]
    return [(axes * variances**power) @ axes.T for power in powers]


def _standardized(points: Array, center: Array, sd: Array) -> Array:
    return np.clip(divided(points - center, sd), -_FARTHEST, _FARTHEST)


def _times(values: Array, matrix: Array | None) -> Array:
    return values if matrix is None else values @ matrix
