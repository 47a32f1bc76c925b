"""Weights on the draws of one mode under which Stein's identities hold.

For a smooth density that vanishes far out, E[s] = 0 and E[s x'] = -I. The weights closest to
the given ones (in relative entropy) that satisfy these are exp(features @ multipliers), and the
multipliers minimise a smooth convex dual. This is exponential tilting, with Stein's identities as
the constraints; compare the control variates of Mira, Solgi and Imparato (2013).
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_stein.draws.geometry import Whitening
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import ROUGH_DRAWS, chunks, space_evenly
from pymc_stein.numerics.statistics import effective_size, safe_divide, weighted_moments

_RIDGE = 0.01  # about this fraction of an identity's error is left
_TOLERANCE = 1e-3  # of the ridge, which leaves a far larger error anyway
_RIDGE_DOUBLINGS = 26  # after these the weights are as good as untouched
_ALL_PAIRS_UP_TO = 12  # coordinates; the identities for pairs grow as their square
_WHITEN_UP_TO = 64  # coordinates
_WHITENING_DRAWS = 10  # effective draws that each of them needs
_MOST_COORDINATES = 512  # with more identities the ridge lets none of them count
_CLEAR_FAILURE = 8  # standard errors; out of reach of chance, even with some autocorrelation
_ONE_SD = 0.68  # the quantile of |x| that is the sd of a normal x, unmoved by heavy tails
_LARGEST_FEATURE = 1e8  # keeps the exponents of wild draws finite
_LEAST_EXPONENT = -200  # the cut spares the products from slow subnormal numbers

# The narrowest direction
TOO_NARROW = 0.8  # at this relative width a 90% interval covers only 81%
BEYOND_REPAIR = 0.5  # weights that would widen such draws enough have a very heavy tail
_FEWEST_DRAWS = 50  # in each half; fewer cannot both find a direction and measure it
_DENSE_UP_TO = 20  # coordinates; an iterative solver needs about as many products
_SPECTRAL_SHIFT = 10  # makes the solver's relative tolerance an absolute one
_BATCHES = 20  # long enough to outlast autocorrelation, and enough for a standard error
_STANDARD_ERRORS = 4  # so that good draws are almost never called narrow


class Tilt(NamedTuple):
    """The outcome of `fit_weights`."""

    weights: Array
    supported_size: float
    """The effective size that the full correction would have left."""
    width: float
    """The draws' width relative to the target's, where the usual identities leave it least."""


def fit_weights(points: Array, scores: Array, base: Array, first: Array, least_size: float) -> Tilt:
    """Tilt `base`, but only so far that the effective size stays at `least_size` or more."""
    floor = min(least_size, effective_size(base, first) / 2)
    live = np.flatnonzero(base)
    center = np.median(points[live[space_evenly(len(live), ROUGH_DRAWS)]], axis=0)
    columns = _find_most_violated(points, scores, center, base)
    features = _build_identities(points[:, columns], scores[:, columns], center[columns])
    weights, size = _tilt(features, base, first, floor)
    if points.shape[1] <= min(_WHITEN_UP_TO, effective_size(weights, first) / _WHITENING_DRAWS):
        # Along the axes, strong correlations hide the errors of the widest directions.
        features = _build_whitened_identities(points, scores, weights)
        weights, size = _tilt(features, base, first, floor)
    width, products = _find_narrowest(points, scores, weights)
    if width < TOO_NARROW:
        # Mean-field draws satisfy every identity along the axes, but not this one. Adding it
        # stretches one direction only, and only as far as there are draws.
        weights, size = _tilt(np.vstack([features, products + 1]), base, first, floor)
    if size < effective_size(base, first) / 2:
        # Weights on so few draws can satisfy the identities and hide what is missing.
        original, _ = _find_narrowest(points, scores, base / base.sum())
        width = min(width, original) if original < BEYOND_REPAIR else width
    return Tilt(weights=weights, supported_size=size, width=width)


def _find_most_violated(points: Array, scores: Array, center: Array, base: Array) -> Array | slice:
    """Choose the coordinates whose identities are furthest from holding, if not all can count."""
    if points.shape[1] <= _MOST_COORDINATES:
        return slice(None)
    means, squares, products = np.zeros((3, points.shape[1]))
    weights = base / base.sum()
    for rows in chunks(*points.shape):
        weighted = weights[rows, None] * scores[rows]
        means += weighted.sum(axis=0)
        squares += np.einsum("ij,ij->j", weighted, scores[rows])
        products += np.einsum("ij,ij->j", weighted, points[rows] - center)
    violations = safe_divide(means**2, squares) + (products + 1) ** 2 / 2
    return np.sort(np.argsort(-violations)[:_MOST_COORDINATES])


def _build_identities(points: Array, scores: Array, center: Array, extra: int = 0) -> Array:
    """Return s_j and s_j x_j + 1, one feature a row, with `extra` rows left to fill."""
    width = points.shape[1]
    features = np.empty((2 * width + extra, len(points)))
    features[:width] = scores.T
    products = np.subtract(points.T, center[:, None], out=features[width : 2 * width])
    moves = (points != center).any(axis=0)[:, None]
    products *= features[:width]
    products += moves
    features[:width] *= moves
    return features


def _build_whitened_identities(points: Array, scores: Array, weights: Array) -> Array:
    whitening = Whitening.fit(points, weights)
    width = points.shape[1]
    if whitening.dimension < width:
        return _build_identities(points, scores, whitening.center)
    whitened = whitening.apply(points)
    pairs = list(combinations(range(width), 2)) if width <= _ALL_PAIRS_UP_TO else []
    whitened_scores = whitening.apply_to_scores(scores)
    features = _build_identities(whitened, whitened_scores, np.zeros(width), extra=len(pairs))
    coordinates = np.ascontiguousarray(whitened.T)
    for row, (i, j) in zip(features[2 * width :], pairs, strict=True):
        row[:] = features[i] * coordinates[j] + features[j] * coordinates[i]
    return features


def _tilt(features: Array, base: Array, first: Array, floor: float) -> tuple[Array, float]:
    live = np.flatnonzero(base)
    sizes = np.abs(features[:, live[space_evenly(len(live), ROUGH_DRAWS)]])
    features *= safe_divide(1, np.sort(sizes)[:, int(_ONE_SD * sizes.shape[1])])[:, None]
    np.clip(features, -_LARGEST_FEATURE, _LARGEST_FEATURE, out=features)
    # The second part keeps many identities from being fitted to the noise of few draws.
    count = effective_size(base, first)
    ridge = _RIDGE + 2 * len(features) / count
    # A few identities that clearly fail are not noise, so the many others must not mute them.
    masses = base / base.sum()
    squares = np.einsum("ij,ij,j->i", features, features, masses)
    failing = count * (features @ masses) ** 2 > _CLEAR_FAILURE**2 * squares
    features[failing] *= np.sqrt(ridge / (_RIDGE + 2 * failing.sum() / count))
    path = _follow_ridges(features, base, ridge)
    weights = next(path)
    full_size = effective_size(weights, first)
    while effective_size(weights, first) < floor:
        weights = next(path)
    return weights, full_size


def _follow_ridges(features: Array, base: Array, ridge: float) -> Iterator[Array]:
    """Yield the weights at ever larger ridges, and at last `base` itself."""
    dual = _Dual(features, base)
    multipliers = np.zeros(len(features))
    for power in range(_RIDGE_DOUBLINGS):
        multipliers = minimize(
            dual.evaluate,
            multipliers,
            args=(ridge * 2**power,),
            method="trust-ncg",
            jac=True,
            hessp=dual.multiply_hessian,
            options={"gtol": _TOLERANCE * ridge, "maxiter": 100},
        ).x
        yield dual.weigh(multipliers)
    yield base / base.sum()


class _Dual:
    """log sum(base * exp(multipliers @ features)) + ridge |multipliers|^2 / 2."""

    def __init__(self, features: Array, base: Array) -> None:
        self.features = features
        self.log_base = np.log(base, out=np.full(len(base), -np.inf), where=base > 0)
        self._at = np.empty(0)

    def weigh(self, multipliers: Array) -> Array:
        if not np.array_equal(multipliers, self._at):
            exponents = self.log_base + multipliers @ self.features
            peak = exponents.max()
            weights = np.exp(
                exponents - peak,
                out=np.zeros_like(exponents),
                where=exponents > peak + _LEAST_EXPONENT,
            )
            self._at = multipliers.copy()
            self._log_sum = peak + np.log(weights.sum())
            self._weights = weights / weights.sum()
            self._means = self.features @ self._weights
        return self._weights

    def evaluate(self, multipliers: Array, ridge: float) -> tuple[float, Array]:
        self.weigh(multipliers)
        penalty = ridge / 2 * multipliers @ multipliers
        return self._log_sum + penalty, self._means + ridge * multipliers

    def multiply_hessian(self, multipliers: Array, vector: Array, ridge: float) -> Array:
        weights = self.weigh(multipliers)
        deviations = vector @ self.features - vector @ self._means
        return self.features @ (weights * deviations) + ridge * vector


def _find_narrowest(points: Array, scores: Array, weights: Array) -> tuple[float, Array]:
    """Return an upper bound on that relative width, and each draw's s x in that direction.

    Along any direction -E[s x] is 1 under the target, and about the ratio of variances
    otherwise. The direction is found in one half of the draws and measured in the other.
    The bound is infinite if there are too few draws to tell.
    """
    half = len(points) // 2
    width = points.shape[1]
    if min(np.count_nonzero(weights[:half]), np.count_nonzero(weights[half:])) < _FEWEST_DRAWS:
        return np.inf, np.zeros(len(points))
    mean, sd = weighted_moments(points, weights)

    def project(rows: slice, direction: Array) -> tuple[Array, Array]:
        covector = safe_divide(direction, sd)
        return points[rows] @ covector - mean @ covector, scores[rows] @ (direction * sd)

    def apply(direction: Array) -> Array:
        positions, slopes = (weights[:half] * part for part in project(slice(half), direction))
        of_scores = (positions @ scores[:half]) * sd
        of_points = safe_divide(slopes @ points[:half] - slopes.sum() * mean, sd)
        return (sd == 0) * direction - (of_scores + of_points) / (2 * weights[:half].sum())

    if width <= _DENSE_UP_TO:
        direction = np.linalg.eigh([apply(axis) for axis in np.eye(width)])[1][:, 0]
    else:
        shifted = LinearOperator(
            (width, width), lambda v: apply(v) + _SPECTRAL_SHIFT * v, dtype=float
        )
        direction = eigsh(shifted, 1, which="SA", v0=np.ones(width), tol=0.03, ncv=15)[1][:, 0]
    products = np.multiply(*project(slice(None), direction))
    masses = weights[half:] / weights[half:].sum()
    ratio = -masses @ products[half:]
    # Batches of neighbouring draws give a standard error that allows for autocorrelation.
    deviations = masses * (products[half:] + ratio)
    batches = np.add.reduceat(deviations, space_evenly(len(masses), _BATCHES))
    return float(np.sqrt(max(ratio + _STANDARD_ERRORS * np.linalg.norm(batches), 0))), products
