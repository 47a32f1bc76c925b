"""The linear change of coordinates in which the draws are uncorrelated, with unit variance.

A posterior's narrow directions are as wide as any other there, and predictions lie along them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from pymc_stein.core.numerics.moments import divided, weighted_moments
from pymc_stein.core.numerics.rows import chunks, evenly_weighted
from pymc_stein.core.types import Array

_MOST_COORDINATES = 512  # beyond this a full covariance costs more than the search
_DRAWS_A_COORDINATE = 4  # with fewer, its least eigenvalues are mostly noise
_MOST_DIRECTIONS, _DIRECTION_DRAWS = 48, 512  # for the low-rank form, from each of two sources
_LEAST_VARIANCE = 1e-12  # below this an eigenvalue is the rounding error of an exact constraint
_FARTHEST = 1e8  # in sd; keeps the squares of discarded draws finite


@dataclass(frozen=True)
class Whitening:
    """Standardises, then decorrelates either everything or a subspace."""

    center: Array
    sd: Array
    root: Array
    """The symmetric square root of the correlation matrix, within `basis`."""
    inverse_root: Array
    basis: Array | None = None
    """Orthonormal columns that span the subspace; None for the whole space."""

    @classmethod
    def full(cls, points: Array, weights: Array) -> "Whitening":
        """Whiten every direction."""
        return cls._fit(points, weights, *weighted_moments(points, weights), None)

    @classmethod
    def affordable(cls, points: Array, scores: Array | None, weights: Array) -> "Whitening":
        """Whiten every direction if the draws allow it, else the widest and narrowest few.

        The draws vary most along the widest directions, and the scores along the narrowest.
        """
        most = int(1 / (weights @ weights) / _DRAWS_A_COORDINATE)
        if points.shape[1] <= min(most, _MOST_COORDINATES):
            return cls.full(points, weights)
        center, sd = weighted_moments(points, weights)
        rows, rank = evenly_weighted(weights, _DIRECTION_DRAWS), min(most // 2, _MOST_DIRECTIONS)
        rows = np.unique(rows)
        directions = [_leading_directions(divided(points[rows] - center, sd), rank)]
        if scores is not None:
            directions.append(_leading_directions(scores[rows] * sd, rank))
        return cls._fit(points, weights, center, sd, np.linalg.qr(np.hstack(directions))[0])

    @classmethod
    def isotropic(cls, points: Array, weights: Array) -> "Whitening":
        """Only divide all coordinates by one common scale."""
        center, sd = weighted_moments(points, weights)
        common = np.where(sd > 0, np.linalg.norm(sd) / np.sqrt(max(len(sd), 1)), 0)
        return cls(center, common, np.eye(0), np.eye(0), np.zeros((len(sd), 0)))

    @classmethod
    def _fit(
        cls, points: Array, weights: Array, center: Array, sd: Array, basis: Array | None
    ) -> "Whitening":
        correlation = np.zeros(2 * [len(sd) if basis is None else basis.shape[1]])
        for rows in chunks(len(points), points.shape[1], multiple=32):
            x = _standardized(points[rows], center, sd) * np.sqrt(weights[rows, None])
            x = x if basis is None else x @ basis
            correlation += x.T @ x
        root, inverse_root = matrix_powers(correlation, 0.5, -0.5)
        return cls(center, sd, root, inverse_root, basis)

    @property
    def dimension(self) -> int:
        """The number of directions along which the draws vary."""
        if self.basis is not None:
            return int(np.count_nonzero(self.sd))
        return round(float(np.vdot(self.root, self.inverse_root)))

    @property
    def axis_units(self) -> Array:
        """The step along each of the original axes that has length 1 once whitened."""
        if self.basis is None:
            return divided(self.sd, np.linalg.norm(self.inverse_root, axis=1))
        within = np.square(self.basis @ self.inverse_root) - np.square(self.basis)
        return divided(self.sd, np.sqrt(np.maximum(1 + within.sum(axis=1), 0)))

    def points(self, points: Array) -> Array:
        """Return draws in whitened coordinates."""
        return self._multiply(_standardized(points, self.center, self.sd), self.inverse_root)

    def scores(self, scores: Array) -> Array:
        """Return the gradient with respect to whitened coordinates."""
        return self._multiply(scores * self.sd, self.root)

    def _multiply(self, values: Array, matrix: Array) -> Array:
        if self.basis is None:
            return values @ matrix
        return values + values @ self.basis @ (matrix - np.eye(len(matrix))) @ self.basis.T


def matrix_powers(covariance: Array, *powers: float) -> list[Array]:
    """Raise a covariance to each power, leaving out the directions without variance."""
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[variances > _LEAST_VARIANCE], axes[:, variances > _LEAST_VARIANCE]
    return [(axes * variances**power) @ axes.T for power in powers]


def _standardized(points: Array, center: Array, sd: Array) -> Array:
    return np.clip(divided(points - center, sd), -_FARTHEST, _FARTHEST)


def _leading_directions(values: Array, count: int) -> Array:
    """Return the first principal axes, unnormalised, from the rows' small Gram matrix."""
    if not (count := min(count, len(values))):
        return values.T[:, :0]
    largest = len(values) - count, len(values) - 1
    return values.T @ eigh(values @ values.T, subset_by_index=largest)[1][:, ::-1]
