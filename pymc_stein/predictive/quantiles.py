"""The quantile functions that have no closed form, in numba, so that a compiled scan can call them.

Each takes a vector of levels and two of parameters, which have its length or length one. Most
start from a formula, which one or two values of the cdf make exact, in less than SciPy's time.
"""

import math
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address
from scipy import special
from scipy.special import cython_special

from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import jit, jit_inline

_KNOTS = 4096  # at which the normal's quantiles are tabulated
_TAIL = 1 / 64  # beyond it, the series about a knot would be off by over 1e-9
_NORMAL_AT_KNOTS = special.ndtri((np.arange(_KNOTS) + 0.5) / _KNOTS)
_SLOPE_AT_KNOTS = np.sqrt(2 * np.pi) * np.exp(_NORMAL_AT_KNOTS**2 / 2)

_EPSILON = float(np.finfo(float).eps)
_DEEP_TAIL = -40  # in logs; below it the cdf's leading power is exact to rounding
_LAST_STEP = 0.005  # in sd; the error that a shorter step leaves is its fourth power
_MOST_STEPS = 3  # what has not settled by then is SciPy's
_FRACTION_BELOW = 500  # a sum of shapes; above it, a continued fraction is long and loses digits
_FRACTION_ERROR = 1e-11  # relative, at which it is cut off
_SKEWED_BELOW = 3  # a beta's smaller shape; there the formula for its bulk is off by 1% or more

_POISSON, _BINOMIAL, _NEGATIVE_BINOMIAL = range(3)
_LONGEST_WALK = 256  # counts; beyond it, values of the cdf cost less than adding up probabilities
_REACH = 5  # sd above the mean, where a walk from zero usually ends
_LEAST_MASS = 1e-290  # a probability that the recursion can still start from
_GREATEST_SKEW = 3  # the approximation by a cubed normal fails beyond it
_EXACT_FROM = 1e12  # a variance; that approximation is then closer than rounding lets a walk get


def _link_scipy(name: str, arguments: int) -> Any:
    """Link a special function by name, as numba cannot cache code that holds an address."""
    signature = f'"double ({"double, " * arguments}int'
    (export,) = (
        export
        for export, capsule in cython_special.__pyx_capi__.items()
        if export.removeprefix("__pyx_fuse_").lstrip("0123456789") == name
        if signature in repr(capsule)
    )
    symbol = f"pymc_stein_{name}"
    add_symbol(symbol, get_cython_function_address(cython_special.__name__, export))
    # Cython's last argument is a flag, which these functions do not read.
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * arguments))


_ndtri = _link_scipy("ndtri", 1)
_ndtri_exp = _link_scipy("ndtri_exp", 1)
_log_ndtr = _link_scipy("log_ndtr", 1)
_stdtrit = _link_scipy("stdtrit", 2)
_gammainc = _link_scipy("gammainc", 2)
_gammaincc = _link_scipy("gammaincc", 2)
_gammaincinv = _link_scipy("gammaincinv", 2)
_betaln = _link_scipy("betaln", 2)
_betainc = _link_scipy("betainc", 3)
_betaincinv = _link_scipy("betaincinv", 3)
_betainccinv = _link_scipy("betainccinv", 3)


@jit_inline
def _at(parameter: Array, place: int) -> float:
    return parameter[place if len(parameter) > 1 else 0]


# Normal and Student's t


@jit
def normal(levels: Array, _a: Array, _b: Array) -> Array:
    """Return the standard normal's quantiles."""
    quantiles = np.empty(len(levels))
    for i in range(len(levels)):
        quantiles[i] = _normal(levels[i])
    return quantiles


@jit_inline
def _normal(level: float) -> float:
    if not _TAIL < level < 1 - _TAIL:
        return _ndtri(level)
    knot = np.uint32(level * _KNOTS)
    z = _NORMAL_AT_KNOTS[knot]
    step = (level - (knot + 0.5) * (1 / _KNOTS)) * _SLOPE_AT_KNOTS[knot]
    return z + _along_inverse(step, z, 1.0)


@jit_inline
def _along_inverse(step: float, slope: float, curvature: float) -> float:
    """Take Newton's step to third order, given the derivatives of the negative log density."""
    return step * (1 + step * (slope * 0.5 + step * (curvature + 2 * slope * slope) * (1 / 6)))


@jit
def truncated_normal(levels: Array, lows: Array, highs: Array) -> Array:
    """Return a standard normal's quantiles between two bounds."""
    quantiles = np.empty(len(levels))
    for i in range(len(levels)):
        low = _at(lows, i)
        high = _at(highs, i)
        # In logs, and mirrored into the lower tail, they keep their digits.
        is_mirrored = low > -high
        log_far = _log_ndtr(-high if is_mirrored else low)
        log_near = _log_ndtr(-low if is_mirrored else high)
        from_near = levels[i] if is_mirrored else 1 - levels[i]
        z = _ndtri_exp(log_near + math.log1p(from_near * math.expm1(log_far - log_near)))
        quantiles[i] = -z if is_mirrored else z
    return quantiles


@jit
def student_t(levels: Array, freedoms: Array, _b: Array) -> Array:
    """Return the quantiles of Student's t."""
    quantiles = np.empty(len(levels))
    last = log_norm = np.nan
    for i in range(len(levels)):
        nu = _at(freedoms, i)
        if nu != last:
            last = nu
            log_norm = _log_beta(nu / 2, 0.5)
        quantiles[i] = _student_t(levels[i], nu, log_norm)
    return quantiles


@jit_inline
def _student_t(level: float, nu: float, log_norm: float) -> float:
    """Start from Hill's (1970) series. ``nu / t**2`` is the odds of a beta."""
    tail = min(level, 1 - level)
    if not 1 < nu < _FRACTION_BELOW or tail == 0.5:
        return _stdtrit(nu, level)
    z = _normal(tail)
    z /= 1 + (z * z + 3) / (48 * (nu - 0.5) ** 2)
    rough = -math.log(math.expm1(z * z / (nu - 0.5)))
    log_odds = _refine_logit_beta(rough, 2 * tail, nu / 2, 0.5, log_norm)
    return math.copysign(math.sqrt(nu * math.exp(-log_odds)), level - 0.5)


# Gamma and beta, on scales where a tiny outcome keeps its digits and the density is smooth


@jit
def log_gamma(levels: Array, shapes: Array, _b: Array) -> Array:
    """Return the logs of a standard gamma's quantiles."""
    quantiles = np.empty(len(levels))
    for i in range(len(levels)):
        quantiles[i] = _log_gamma(levels[i], _at(shapes, i))
    return quantiles


@jit_inline
def _log_gamma(level: float, shape: float) -> float:
    log_norm = math.lgamma(shape)
    logs = _rough_log_gamma(level, shape, log_norm)
    if logs < _DEEP_TAIL:
        return logs
    for _ in range(_MOST_STEPS):
        value = math.exp(logs)
        step = (level - _gammainc(shape, value)) / math.exp(shape * logs - value - log_norm)
        logs += _along_inverse(step, value - shape, value)
        if step * step * ((value - shape) ** 2 + value) < _LAST_STEP**2:
            return logs
    return math.log(_gammaincinv(shape, level))


@jit_inline
def _rough_log_gamma(level: float, shape: float, log_norm: float) -> float:
    log_shape = math.log(shape)
    cube_root = 1 - 1 / (9 * shape) + _normal(level) / math.sqrt(9 * shape)  # Wilson and Hilferty
    in_bulk = log_shape + 3 * math.log(cube_root)
    in_tail = (math.log(level) + log_norm + log_shape) / shape
    in_tail += math.exp(in_tail) / (shape + 1)
    return in_bulk if in_bulk > in_tail else in_tail


@jit
def logit_beta(levels: Array, firsts: Array, seconds: Array) -> Array:
    """Return the log odds of a beta's quantiles."""
    quantiles = np.empty(len(levels))
    for i in range(len(levels)):
        quantiles[i] = _logit_beta(levels[i], _at(firsts, i), _at(seconds, i))
    return quantiles


@jit_inline
def _logit_beta(level: float, a: float, b: float) -> float:
    log_norm = _log_beta(a, b)
    log_low = (math.log(level * a) + log_norm) / a
    if log_low < _DEEP_TAIL - math.log(1 + b):
        return log_low
    log_high = (math.log((1 - level) * b) + log_norm) / b
    if log_high < _DEEP_TAIL - math.log(1 + a):
        return -log_high
    return _refine_logit_beta(_rough_logit_beta(level, a, b), level, a, b, log_norm)


@jit_inline
def _refine_logit_beta(log_odds: float, level: float, a: float, b: float, log_norm: float) -> float:
    for _ in range(_MOST_STEPS):
        odds = math.exp(log_odds)
        rest = 1 / (1 + odds)
        value = odds * rest
        density = math.exp(a * log_odds - (a + b) * math.log1p(odds) - log_norm)
        if a + b > _FRACTION_BELOW:  # the nearer end keeps its digits
            gap = level - _betainc(a, b, value) if odds < 1 else _betainc(b, a, rest) - (1 - level)
        elif value * (a + b + 2) < a + 1:
            gap = level - density * _beta_fraction(value, a, b)
        else:
            gap = density * _beta_fraction(rest, b, a) - (1 - level)
        step = gap / density
        slope = b * value - a * rest
        curvature = (a + b) * value * rest
        log_odds += _along_inverse(step, slope, curvature)
        if step * step * (slope * slope + curvature) < _LAST_STEP**2:
            return log_odds
    return math.log(_betaincinv(a, b, level)) - math.log(_betainccinv(b, a, level))


@jit_inline
def _log_beta(a: float, b: float) -> float:
    if a + b > _FRACTION_BELOW:
        return _betaln(a, b)
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@jit_inline
def _beta_fraction(x: float, a: float, b: float) -> float:
    """Return the cdf over the log odds' density, by formula 26.5.8 of Abramowitz and Stegun."""
    top = last_top = last_bottom = 1.0
    change = -(a + b) * x / (a + 1)
    bottom = 1 + change
    m = 1.0
    while abs(change) > _FRACTION_ERROR * abs(top * last_bottom):
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        last_top = top + even * last_top
        last_bottom = bottom + even * last_bottom
        top = last_top + odd * top
        bottom = last_bottom + odd * bottom
        change *= even * odd
        m += 1
    return top / (a * bottom)


@jit_inline
def _rough_logit_beta(level: float, a: float, b: float) -> float:
    if max(a, b) < 1:  # a power of the distance to either end, and those joined at the mean
        low_mass = (a / (a + b)) ** a / a
        mass = low_mass + (b / (a + b)) ** b / b
        is_low = level * mass < low_mass
        logs = math.log(a * mass * level) / a if is_low else math.log(b * mass * (1 - level)) / b
        return (1 if is_low else -1) * (logs - math.log(-math.expm1(logs)))
    if min(a, b) < _SKEWED_BELOW:  # if a is the smaller, -log(1 - x) is nearly a gamma
        shape = min(a, b)
        logs = _rough_log_gamma(level if a < b else 1 - level, shape, math.lgamma(shape))
        gamma = math.exp(logs) / (max(a, b) + (shape - 1) / 2)
        return (1 if a < b else -1) * math.log(math.expm1(gamma))
    z = _normal(level)  # formula 26.5.22 of Abramowitz and Stegun
    of_a = 1 / (2 * a - 1)
    of_b = 1 / (2 * b - 1)
    harmonic = 2 / (of_a + of_b)
    excess = (z * z - 3) / 6
    skew = (of_b - of_a) * (excess + 5 / 6 - 2 / (3 * harmonic))
    return math.log(a / b) + 2 * (z * math.sqrt(harmonic + excess) / harmonic + skew)


# Counts with p(k) = (a + b / k) p(k - 1), which is Panjer's class


@jit
def poisson(levels: Array, means: Array, _b: Array) -> Array:
    """Return Poisson quantiles."""
    return _counts(np.int64(_POISSON), levels, means, means)


@jit
def binomial(levels: Array, trials: Array, probabilities: Array) -> Array:
    """Return binomial quantiles."""
    return _counts(np.int64(_BINOMIAL), levels, trials, probabilities)


@jit
def negative_binomial(levels: Array, successes: Array, probabilities: Array) -> Array:
    """Return the quantiles of the failures before so many successes."""
    return _counts(np.int64(_NEGATIVE_BINOMIAL), levels, successes, probabilities)


@jit
def multinomial(levels: Array, arrivals: Array, shares: Array) -> Array:
    """Let each part take a binomial share of what has arrived and is left."""
    counts = np.empty(len(levels))
    left = 0.0
    for i in range(len(levels)):
        left += _at(arrivals, i)
        counts[i] = _count(np.int64(_BINOMIAL), levels[i], left, _at(shares, i))
        left -= counts[i]
    return counts


@jit
def _counts(family: int, levels: Array, sizes: Array, probabilities: Array) -> Array:
    counts = np.empty(len(levels))
    for i in range(len(levels)):
        counts[i] = _count(family, levels[i], _at(sizes, i), _at(probabilities, i))
    return counts


@jit
def _count(family: int, level: float, n: float, p: float) -> float:
    """Walk from count to count until the cdf passes the level: from zero, or from a guess."""
    largest = np.inf
    if family == _POISSON:
        a, b, log_zero = 0.0, n, -n
    elif family == _NEGATIVE_BINOMIAL:
        a, b, log_zero = 1 - p, (n - 1) * (1 - p), n * math.log(p)
    elif p < 1:
        a, b, log_zero = -p / (1 - p), (n + 1) * p / (1 - p), n * math.log1p(-p)
        largest = n
    else:
        return n * p
    root = math.sqrt(max(a + b, 0))
    if not np.isfinite(a + b + log_zero):
        return np.nan

    count = 0.0
    mass = total = math.exp(log_zero)
    if mass < _LEAST_MASS or root * (root + _REACH) > _LONGEST_WALK * (1 - a):
        sd = root / (p if family == _NEGATIVE_BINOMIAL else 1 - a)
        count = min(max(np.floor(_rough_count(level, root * sd, sd, (1 + a) / root)), 0), largest)
        if sd * sd > _EXACT_FROM and root > _EXACT_FROM**0.25:
            return count
        mass = math.exp(_log_mass(family, count, n, p))
        total = _count_cdf(family, count, n, p)
    for _ in range(_LONGEST_WALK):
        if not mass > _LEAST_MASS:
            break
        if total < level and count < largest:
            count += 1
            mass *= a + b / count
            total += mass
        elif total - mass >= level and count > 0:
            total -= mass
            mass /= a + b / count
            count -= 1
        else:
            return count
    return _bisect(family, level, n, p, count)


@jit_inline
def _rough_count(level: float, mean: float, sd: float, skew: float) -> float:
    """Match three moments by a cubed normal, as Wilson and Hilferty do for a gamma."""
    skew = min(max(skew, -_GREATEST_SKEW), _GREATEST_SKEW)
    shifted = _normal(level) - skew / 6
    bend = skew * shifted / 6
    return mean + sd * shifted * (1 + bend + bend * bend / 3) + 0.5


@jit_inline
def _log_mass(family: int, count: float, n: float, p: float) -> float:
    if family == _POISSON:
        return count * math.log(n) - n - math.lgamma(count + 1)
    if family == _BINOMIAL:
        ways = -math.log1p(n) - _betaln(count + 1, n - count + 1)
        return ways + count * math.log(p) + (n - count) * math.log1p(-p)
    ways = -math.log(n + count) - _betaln(n, count + 1)
    return ways + n * math.log(p) + count * math.log1p(-p)


@jit_inline
def _count_cdf(family: int, count: float, n: float, p: float) -> float:
    if family == _POISSON:
        return _gammaincc(count + 1, n)
    if family == _BINOMIAL:
        return 1 - _betainc(count + 1, n - count, p) if count < n else 1.0
    return _betainc(n, count + 1, p)


@jit_inline
def _bisect(family: int, level: float, n: float, p: float, guess: float) -> float:
    below = -1.0
    above = guess
    while _count_cdf(family, above, n, p) < level and above < np.inf:
        below = above
        above = 2 * above + 1
    while above - below > 1 + above * _EPSILON:
        middle = np.floor((below + above) / 2)
        if _count_cdf(family, middle, n, p) < level:
            below = middle
        else:
            above = middle
    return above
