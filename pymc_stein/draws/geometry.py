"""Whitened coordinates, and mean distances between draws in linear memory.

Whitened draws are uncorrelated, with unit variance. A posterior's narrow directions are as wide as
any other there, and predictions lie along them.
"""

from dataclasses import dataclass

import numpy as np

from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import chunks
from pymc_stein.numerics.runtime import jit, jit_sums, untracked
from pymc_stein.numerics.statistics import radix_argsort, safe_divide, weighted_moments

_MOST_COORDINATES = 512  # beyond this a full covariance costs more than the search
_DRAWS_A_COORDINATE = 4  # with fewer, its least eigenvalues are mostly noise
_LEAST_VARIANCE = 1e-12  # below this an eigenvalue is the rounding error of an exact constraint
_FARTHEST = 1e8  # in sd; keeps the squares of discarded draws finite

_TILE = 384  # a square of this side stays in the processor's cache


@dataclass(frozen=True)
class Whitening:
    """Standardises, and then decorrelates if it has the roots."""

    center: Array
    sd: Array
    root: Array | None = None
    """The symmetric square root of the correlation matrix."""
    inverse_root: Array | None = None

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Whitening":
        """Whiten every direction."""
        center, sd = weighted_moments(points, weights)
        correlation = np.zeros((len(sd), len(sd)))
        for rows in chunks(len(points), points.shape[1], multiple=32):
            scaled = _standardize(points[rows], center, sd) * np.sqrt(weights[rows, None])
            correlation += scaled.T @ scaled
        root, inverse_root = raise_to_powers(correlation, 0.5, -0.5)
        return cls(center=center, sd=sd, root=root, inverse_root=inverse_root)

    @classmethod
    def fit_affordable(cls, points: Array, weights: Array) -> "Whitening":
        """Whiten every direction if the draws allow it, else only standardise."""
        most = 1 / (weights @ weights) / _DRAWS_A_COORDINATE
        if points.shape[1] <= min(most, _MOST_COORDINATES):
            return cls.fit(points, weights)
        center, sd = weighted_moments(points, weights)
        return cls(center=center, sd=sd)

    @classmethod
    def fit_isotropic(cls, points: Array, weights: Array) -> "Whitening":
        """Only divide all coordinates by one common scale."""
        center, sd = weighted_moments(points, weights)
        common = np.linalg.norm(sd) / np.sqrt(max(len(sd), 1))
        return cls(center=center, sd=np.where(sd > 0, common, 0))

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
        return safe_divide(self.sd, np.linalg.norm(self.inverse_root, axis=1))

    def apply(self, points: Array) -> Array:
        """Return draws in whitened coordinates."""
        return _multiply(_standardize(points, self.center, self.sd), self.inverse_root)

    def apply_to_scores(self, scores: Array) -> Array:
        """Return the gradient with respect to whitened coordinates."""
        return _multiply(scores * self.sd, self.root)


def raise_to_powers(covariance: Array, *powers: float) -> list[Array]:
    """Raise a covariance to each power, leaving out the directions without variance."""
    variances, axes = np.linalg.eigh(covariance)
    has_variance = variances > _LEAST_VARIANCE
    variances = variances[has_variance]
    axes = axes[:, has_variance]
    return [(axes * variances**power) @ axes.T for power in powers]


def _standardize(points: Array, center: Array, sd: Array) -> Array:
    return np.clip(safe_divide(points - center, sd), -_FARTHEST, _FARTHEST)


def _multiply(values: Array, matrix: Array | None) -> Array:
    return values if matrix is None else values @ matrix


def mean_distances(points: Array, weights: Array, track: Track = untracked) -> Array:
    """Return each point's weighted mean distance to all of them. Centre them beforehand."""
    weights = weights.astype(points.dtype)
    norms = np.einsum("ij,ij->i", points, points)
    means = np.zeros(len(points))
    buffer = np.empty(_TILE**2, points.dtype)
    for row in track(range(0, len(points), _TILE), "Distances"):
        some = points[row : row + _TILE]
        for column in range(0, row + 1, _TILE):
            others = points[column : column + _TILE]
            products = buffer[: len(some) * len(others)].reshape(len(some), len(others))
            np.matmul(some, others.T, out=products)
            _add_distances(products, norms, weights, row, column, means)
    return means


@jit_sums
def _add_distances(
    products: Array, norms: Array, weights: Array, row: int, column: int, sums: Array
) -> None:
    """Add each of a tile's weighted distances to an earlier point to the `sums` of both.

    The tile of inner `products` starts at the points `row` and `column`.
    """
    their_norms = norms[column:]
    their_weights = weights[column:]
    their_sums = sums[column:]
    for i in range(len(products)):
        norm = norms[row + i]
        weight = weights[row + i]
        inner = products[i]
        total = np.float32(0)
        for j in range(min(len(inner), row + i - column)):
            distance = np.sqrt(abs(norm + their_norms[j] - inner[j] - inner[j]))
            total += distance * their_weights[j]
            their_sums[j] += distance * weight
        sums[row + i] += total


def mean_gaps(values: Array, weights: Array) -> Array:
    """Return the weighted mean of |value - other| along each float32 row."""
    gaps = np.empty(values.shape)
    _fill_gaps(values, weights, values @ weights, radix_argsort(values), gaps)
    return gaps


@jit
def _fill_gaps(values: Array, weights: Array, means: Array, order: Array, gaps: Array) -> None:
    for row in range(len(values)):
        mass_below = sum_below = 0.0
        for rank in range(values.shape[1]):
            i = order[row, rank]
            mass_below += weights[i]
            sum_below += weights[i] * values[row, i]
            gaps[row, i] = values[row, i] * (2 * mass_below - 1) + means[row] - 2 * sum_below
