"""Weights on the draws of one mode under which Stein's identities hold.

For a smooth density that vanishes far out, E[s] = 0 and E[s x'] = -I. The weights closest to
the given ones (in relative entropy) that satisfy these are exp(features @ multipliers), and the
multipliers minimise a smooth convex dual.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_stein.core.moments import divided, weighted_moments
from pymc_stein.core.sample import chain_slices, evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.narrowness import TOO_NARROW, narrowest

_RIDGE = 0.05
_ALL_PAIRS_UP_TO = 12
_WHITEN_UP_TO = 64
_SHORTEST_BURN_IN = 3


def effective_size(weights: Array, first: Array) -> float:
    """Return Kish's effective sample size, counting the repeats of a draw as one."""
    merged = np.bincount(first, weights)
    return float(merged.sum() ** 2 / (merged @ merged))


def burn_in(height: Array, chain: Array) -> Array:
    """Mark each chain's opening run of draws that lie lower than all of its second half."""
    marked = np.zeros(len(height), bool)
    for rows in chain_slices(chain):
        values = height[rows]
        length = np.argmax(values >= values[len(values) // 2 :].min())
        marked[rows][:length] = length >= _SHORTEST_BURN_IN
    return marked


class Correction(NamedTuple):
    """The outcome of `stein_weights`."""

    weights: Array
    supported_size: float
    """The effective size that the full correction would have left."""
    width: float
    """The draws' width relative to the target's, where the usual identities leave it least."""


def stein_weights(
    points: Array, scores: Array, base: Array, first: Array, least_size: float
) -> Correction:
    """Tilt `base`, but only so far that the effective size stays at `least_size` or more."""
    floor = min(least_size, effective_size(base, first) / 2)
    live = np.flatnonzero(base)
    center = np.median(points[live[evenly_spaced(len(live), 240)]], axis=0)
    features = _features(points, scores, center)
    weights, size = _tilt(features, base, first, floor)
    if points.shape[1] <= _WHITEN_UP_TO and 10 * points.shape[1] <= effective_size(weights, first):
        # Along the axes, strong correlations hide the errors of the widest directions.
        del features
        features = _whitened_features(points, scores, weights)
        weights, size = _tilt(features, base, first, floor)
    width, products = narrowest(points, scores, weights)
    if width < TOO_NARROW:
        # Mean-field draws satisfy every identity along the axes, but not this one. Adding it
        # stretches one direction only, and only as far as there are draws.
        weights, size = _tilt(np.vstack([features, products + 1]), base, first, floor)
    return Correction(weights, size, width)


def _features(points: Array, scores: Array, center: Array, extra: int = 0) -> Array:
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


def _whitened_features(points: Array, scores: Array, weights: Array) -> Array:
    mean, sd = weighted_moments(points, weights)
    x = divided(points - mean, sd)
    variances, axes = np.linalg.eigh((x.T * weights) @ x)
    sds = np.sqrt(np.where(variances > 1e-12, variances, 0))
    x = x @ (divided(axes, sds) @ axes.T)
    s = scores @ (sd[:, None] * (axes * sds) @ axes.T)
    if np.count_nonzero(sds) < len(sds):
        return _features(points, scores, mean)
    i, j = np.triu_indices(len(sd) if len(sd) <= _ALL_PAIRS_UP_TO else 0, 1)
    features = _features(x, s, np.zeros(len(sd)), extra=len(i))
    x = np.ascontiguousarray(x.T)
    for row, a, b in zip(features[2 * len(sd) :], i, j, strict=True):
        row[:] = features[a] * x[b] + features[b] * x[a]
    return features


def _tilt(features: Array, base: Array, first: Array, floor: float) -> tuple[Array, float]:
    live = np.flatnonzero(base)
    sizes = np.abs(features[:, live[evenly_spaced(len(live), 240)]])
    features *= divided(np.ones(1), np.quantile(sizes, 0.68, axis=1))[:, None]
    np.clip(features, -1e8, 1e8, out=features)
    # The second part keeps many identities from being fitted to the noise of few draws.
    ridge = _RIDGE + 2 * len(features) / effective_size(base, first)
    path = _ridge_path(features, base, ridge)
    weights = next(path)
    full_size = effective_size(weights, first)
    while effective_size(weights, first) < floor:
        weights = next(path)
    return weights, full_size


def _ridge_path(features: Array, base: Array, ridge: float) -> Iterator[Array]:
    """Yield the weights at ever larger ridges, and at last `base` itself."""
    dual = _Dual(features, base)
    multipliers = np.zeros(len(features))
    for power in range(24):
        multipliers = minimize(
            dual.value_and_gradient,
            multipliers,
            args=(ridge * 2**power,),
            method="trust-ncg",
            jac=True,
            hessp=dual.hessian_product,
            options={"gtol": 1e-5, "maxiter": 100},
        ).x
        yield dual.weights(multipliers)
    yield base / base.sum()


class _Dual:
    """log sum(base * exp(multipliers @ features)) + ridge |multipliers|^2 / 2."""

    def __init__(self, features: Array, base: Array) -> None:
        self.features = features
        self.log_base = np.log(base, out=np.full(len(base), -np.inf), where=base > 0)
        self._at = np.empty(0)

    def weights(self, multipliers: Array) -> Array:
        if not np.array_equal(multipliers, self._at):
            exponents = self.log_base + multipliers @ self.features
            peak = exponents.max()
            # The cut spares the products below from slow subnormal numbers.
            weights = np.exp(
                exponents - peak, out=np.zeros_like(exponents), where=exponents > peak - 200
            )
            self._at, self._log_sum = multipliers.copy(), peak + np.log(weights.sum())
            self._weights = weights / weights.sum()
            self._means = self.features @ self._weights
        return self._weights

    def value_and_gradient(self, multipliers: Array, ridge: float) -> tuple[float, Array]:
        self.weights(multipliers)
        penalty = ridge / 2 * multipliers @ multipliers
        return self._log_sum + penalty, self._means + ridge * multipliers

    def hessian_product(self, multipliers: Array, vector: Array, ridge: float) -> Array:
        weights = self.weights(multipliers)
        deviations = vector @ self.features - vector @ self._means
        return self.features @ (weights * deviations) + ridge * vector
