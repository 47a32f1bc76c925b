"""The quantiles of gamma and beta variables, in logs and in log odds.

On those scales a tiny outcome keeps its digits, and the densities are smooth. A formula gives the
rough quantile. One or two values of the cdf then make it exact, in a third of SciPy's time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.levels import Levels

_DEEP_TAIL = -40  # in logs; below it the cdf's leading power is exact to rounding
_LAST_STEP = 0.005  # in sd; the error that a shorter step leaves is its fourth power
_SKEWED_BELOW = 3  # a beta's smaller shape; there the formula for its bulk is off by 1% or more
_MOST_STEPS = 3  # what has not settled by then is SciPy's


class _Curve(NamedTuple):
    """A distribution near some points."""

    cdf: Array
    density: Array
    slope: Array
    """Of the negative log density."""
    curvature: Array


def log_gamma_quantiles(levels: Levels, shape: Array) -> Array:
    """Return the logs of a standard gamma's quantiles."""
    uniform = levels.uniform()
    guesses = _rough_log_gamma(uniform, levels.normal(), shape)
    if levels.is_rough:
        return guesses
    return _refined(guesses, guesses < _DEEP_TAIL, uniform, [shape], _gamma_curve, _gamma_search)


def logit_beta_quantiles(levels: Levels, a: Array, b: Array) -> Array:
    """Return the log odds of a beta's quantiles."""
    uniform = levels.uniform()
    normals = levels.normal()
    guesses = _beta_in_bulk(normals, a, b)
    if (is_skewed := np.minimum(a, b) < _SKEWED_BELOW).any():
        guesses = np.where(is_skewed, _beta_near_an_end(uniform, normals, a, b), guesses)
    if (has_two_poles := np.maximum(a, b) < 1).any():
        guesses = np.where(has_two_poles, _beta_with_two_poles(uniform, a, b), guesses)
    if levels.is_rough:
        return guesses

    log_norm = special.betaln(a, b)
    log_low = (np.log(uniform) + np.log(a) + log_norm) / a
    log_high = (np.log1p(-uniform) + np.log(b) + log_norm) / b
    is_low = log_low + np.log1p(b) < _DEEP_TAIL
    is_high = log_high + np.log1p(a) < _DEEP_TAIL
    guesses = np.select([is_low, is_high], [log_low, -log_high], guesses)
    parameters = [a, b, log_norm]
    return _refined(guesses, is_low | is_high, uniform, parameters, _beta_curve, _beta_search)


def _rough_log_gamma(uniform: Array, normals: Array, shape: Array) -> Array:
    cube_root = 1 - 1 / (9 * shape) + normals / np.sqrt(9 * shape)  # Wilson and Hilferty
    in_bulk = np.log(shape) + 3 * np.log(cube_root)
    in_tail = (np.log(uniform) + special.gammaln(shape + 1)) / shape
    return np.fmax(in_bulk, in_tail + np.exp(in_tail) / (shape + 1))


def _beta_in_bulk(normals: Array, a: Array, b: Array) -> Array:
    """Formula 26.5.22 of Abramowitz and Stegun."""
    of_a = 1 / (2 * a - 1)
    of_b = 1 / (2 * b - 1)
    harmonic = 2 / (of_a + of_b)
    excess = (normals * normals - 3) / 6
    spread = normals * np.sqrt(harmonic + excess) / harmonic
    skew = (of_b - of_a) * (excess + 5 / 6 - 2 / (3 * harmonic))
    return np.log(a / b) + 2 * (spread + skew)


def _beta_near_an_end(uniform: Array, normals: Array, a: Array, b: Array) -> Array:
    """If a is the smaller, -log(1 - x) is nearly a gamma. Otherwise that is mirrored."""
    sign = np.where(a < b, 1, -1)
    shape = np.minimum(a, b)
    rate = np.maximum(a, b) + (shape - 1) / 2
    logs = _rough_log_gamma((a >= b) + sign * uniform, sign * normals, shape) - np.log(rate)
    return sign * (logs + np.log(special.exprel(np.exp(logs))))


def _beta_with_two_poles(uniform: Array, a: Array, b: Array) -> Array:
    """Take the density to be a power of the distance to either end, and join those at the mean."""
    low_mass = (a / (a + b)) ** a / a
    high_mass = (b / (a + b)) ** b / b
    mass = low_mass + high_mass
    is_low = uniform * mass < low_mass
    log_low = np.log(a * mass * uniform) / a
    log_high = np.log(b * mass * (1 - uniform)) / b
    log_distance = np.where(is_low, log_low, log_high)
    log_odds = log_distance - np.log(-np.expm1(log_distance))
    return np.where(is_low, log_odds, -log_odds)


def _gamma_curve(logs: Array, shape: Array) -> _Curve:
    values = np.exp(logs)
    return _Curve(
        cdf=special.gammainc(shape, values),
        density=np.exp(shape * logs - values - special.gammaln(shape)),
        slope=values - shape,
        curvature=values,
    )


def _beta_curve(log_odds: Array, a: Array, b: Array, log_norm: Array) -> _Curve:
    values = special.expit(log_odds)
    rests = special.expit(-log_odds)
    is_low = log_odds < 0  # the nearer end keeps its digits
    near_shape = np.where(is_low, a, b)
    far_shape = np.where(is_low, b, a)
    tails = special.betainc(near_shape, far_shape, np.minimum(values, rests))
    return _Curve(
        cdf=np.where(is_low, tails, 1 - tails),
        density=np.exp(a * np.log(values) + b * np.log(rests) - log_norm),
        slope=b * values - a * rests,
        curvature=(a + b) * values * rests,
    )


def _gamma_search(uniform: Array, shape: Array) -> Array:
    return np.log(special.gammaincinv(shape, uniform))


def _beta_search(uniform: Array, a: Array, b: Array, _: Array) -> Array:
    return np.log(special.betaincinv(a, b, uniform)) - np.log(special.betainccinv(b, a, uniform))


def _refined(
    guesses: Array,
    is_exact: Array,
    uniform: Array,
    parameters: list[Array],
    curve_at: Callable[..., _Curve],
    search: Callable[..., Array],
) -> Array:
    """Step to the quantiles along the first three terms of the inverse cdf's Taylor series.

    Parameters
    ----------
    guesses, is_exact
        Where to start, and which of those need no step.
    uniform, parameters
        The levels, and the distribution's parameters.
    curve_at, search
        Give the distribution near some points, and SciPy's quantiles.
    """
    quantiles = guesses.ravel()
    uniform, *parameters = (
        np.broadcast_to(parameter, guesses.shape).ravel() for parameter in (uniform, *parameters)
    )
    unsettled = np.flatnonzero(~is_exact)
    for _ in range(_MOST_STEPS):
        curve = curve_at(quantiles[unsettled], *(parameter[unsettled] for parameter in parameters))
        step = (uniform[unsettled] - curve.cdf) / curve.density
        cubic = (curve.curvature + 2 * curve.slope**2) / 6
        quantiles[unsettled] += step * (1 + step * (curve.slope / 2 + step * cubic))
        length = abs(step) * np.sqrt(curve.slope**2 + curve.curvature)
        unsettled = unsettled[~(length < _LAST_STEP)]
        if not len(unsettled):
            return quantiles.reshape(guesses.shape)
    quantiles[unsettled] = search(
        uniform[unsettled], *(parameter[unsettled] for parameter in parameters)
    )
    return quantiles.reshape(guesses.shape)
