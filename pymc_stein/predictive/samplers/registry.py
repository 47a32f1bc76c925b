"""The scalar families whose quantiles are known, with one entry each.

An entry takes `Levels`, and then the parameters in PyTensor's order. It rises with the first
coordinate, so that two scenarios with the same levels have outcomes that are as close as can be.
A family that is not here is still balanced, through a pool of its own random draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its stats are slow to import, and load when a family is first truncated
from pytensor.tensor.random import basic
from scipy import special

from pymc_stein.core.types import Array
from pymc_stein.internals.of_pymc import DiracDeltaRV, continuous, discrete
from pymc_stein.predictive.noise import counts
from pymc_stein.predictive.noise.gamma_beta import log_gamma_quantiles, logit_beta_quantiles
from pymc_stein.predictive.noise.levels import Levels

ROUNDING = 1e-6
"""By which a probability may lie outside 0 and 1. It allows for sums in float32."""
_LARGEST_COUNT = 1e9  # beyond it, rounding blurs a count's probability
_LEAST_FREEDOM = 0.5  # with fewer degrees, SciPy's quantiles of Student's t overflow

Transform = Callable[..., Array]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """All that is known of one family."""

    transform: Transform
    """Turns levels into outcomes."""
    accepts: Callable[..., bool]
    """Tests the parameters. Others go to the family's own sampler, which says what is wrong."""
    cdf: Callable[..., Array] | None
    """If the transform is its inverse. The family can then be truncated without rejection."""


REGISTRY: dict[type, Entry] = {}


def register(
    op: type, accepts: Callable[..., bool], cdf: Callable[..., Array] | None = None
) -> Callable[[Transform], Transform]:
    """Enter the decorated transform for a class of random variable."""

    def enter(transform: Transform) -> Transform:
        REGISTRY[op] = Entry(transform=transform, accepts=accepts, cdf=cdf)
        return transform

    return enter


def _cdf_of(name: str) -> Callable[..., Array]:
    """For a family whose parameters are in the order of SciPy's."""
    return lambda *arguments: getattr(scipy.stats, name).cdf(*arguments)


def _within(value: Array, low: float, high: float) -> bool:
    return bool(low <= value.min() and value.max() <= high)


def _finite(*values: Array) -> bool:
    return all(np.isfinite(value).all() for value in values)


def _positive(*values: Array) -> bool:
    return all(value.min() > 0 and value.max() < np.inf for value in values)


def _scale(scale: Array) -> bool:
    return bool(scale.min() >= 0 and scale.max() < np.inf)


def _location_and_scale(location: Array, scale: Array) -> bool:
    return _finite(location) and _scale(scale)


def _count(count: Array) -> bool:
    return _within(count, 0, _LARGEST_COUNT)


def _probability(p: Array, least: float = -ROUNDING) -> bool:
    return _within(p, least, 1 + ROUNDING)


# On the whole line


@register(basic.NormalRV, lambda mean, sd: bool(sd.min() >= 0))
def normal(levels: Levels, mean: Array, sd: Array) -> Array:
    """Scale the standard quantiles."""
    outcomes = sd * levels.normal()
    outcomes += mean
    return outcomes


@register(
    basic.StudentTRV,
    lambda nu, *rest: _positive(nu - _LEAST_FREEDOM) and _location_and_scale(*rest),
    _cdf_of("t"),
)
def student_t(levels: Levels, nu: Array, location: Array | float, scale: Array) -> Array:
    """Invert the cdf. The rough quantile takes log(1 + t^2 / nu) to be a squared normal."""
    if not levels.is_rough:
        return location + scale * special.stdtrit(nu, levels.uniform())
    z = levels.normal()
    squares = nu * np.expm1(z * z / np.maximum(nu - 0.5, nu / 2))
    return location + scale * np.copysign(np.sqrt(squares), z)


@register(basic.LaplaceRV, _location_and_scale, _cdf_of("laplace"))
def laplace(levels: Levels, location: Array, scale: Array) -> Array:
    """Invert the cdf."""
    u = levels.uniform()
    return location + scale * np.copysign(np.log(2 * np.minimum(u, 1 - u)), u - 0.5)


@register(
    continuous.AsymmetricLaplaceRV,
    lambda rate, skew, location: _positive(rate, skew) and _finite(location),
    lambda x, rate, skew, location: scipy.stats.laplace_asymmetric.cdf(x, skew, location, 1 / rate),
)
def asymmetric_laplace(levels: Levels, rate: Array, skew: Array, location: Array) -> Array:
    """Invert the cdf, on each side of the mode."""
    u = levels.uniform()
    below_mode = skew**2 / (1 + skew**2)
    rising = skew * np.log(u / below_mode)
    falling = -np.log((1 - u) / (1 - below_mode)) / skew
    return location + np.where(u < below_mode, rising, falling) / rate


@register(basic.LogisticRV, _location_and_scale, _cdf_of("logistic"))
def logistic(levels: Levels, location: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return location + scale * special.logit(levels.uniform())


@register(basic.GumbelRV, _location_and_scale, _cdf_of("gumbel_r"))
def gumbel(levels: Levels, location: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return location - scale * np.log(-np.log(levels.uniform()))


@register(basic.CauchyRV, _location_and_scale, _cdf_of("cauchy"))
def cauchy(levels: Levels, location: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return location + scale * np.tan(np.pi * (levels.uniform() - 0.5))


@register(continuous.MoyalRV, _location_and_scale, _cdf_of("moyal"))
def moyal(levels: Levels, location: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return location - 2 * scale * np.log(-special.ndtri(levels.uniform() / 2))


@register(
    continuous.SkewNormalRV, lambda mean, sd, skew: _location_and_scale(mean, sd) and _finite(skew)
)
def skew_normal(levels: Levels, location: Array, scale: Array, skew: Array) -> Array:
    """Add a normal to a half normal."""
    folded = half_normal(levels, 0, 1)
    return location + scale * (skew * folded + levels.normal(1)) / np.hypot(1, skew)


@register(
    continuous.SkewStudentTRV,
    lambda a, b, *rest: _positive(a, b) and _location_and_scale(*rest),
    _cdf_of("jf_skew_t"),
)
def skew_student_t(levels: Levels, a: Array, b: Array, location: Array, scale: Array) -> Array:
    """Map a beta's log odds, as Jones and Faddy define it."""
    return location + scale * np.sqrt(a + b) * np.sinh(logit_beta_quantiles(levels, a, b) / 2)


@register(
    continuous.ExGaussianRV, lambda mean, sd, nu: _location_and_scale(mean, sd) and _scale(nu)
)
def ex_gaussian(levels: Levels, mean: Array, sd: Array, nu: Array) -> Array:
    """Add a normal to an exponential."""
    return mean + exponential(levels, nu) + sd * levels.normal(1)


# On a half line


@register(basic.ExponentialRV, _scale, lambda x, scale: scipy.stats.expon.cdf(x, scale=scale))
def exponential(levels: Levels, scale: Array | float) -> Array:
    """Invert the cdf."""
    return -scale * np.log1p(-levels.uniform())


@register(basic.HalfNormalRV, _location_and_scale, _cdf_of("halfnorm"))
def half_normal(levels: Levels, location: Array | float, scale: Array | float) -> Array:
    """Invert the cdf."""
    return location + scale * np.sqrt(2) * special.erfinv(levels.uniform())


@register(
    continuous.HalfCauchyRV, _scale, lambda x, scale: scipy.stats.halfcauchy.cdf(x, scale=scale)
)
def half_cauchy(levels: Levels, scale: Array) -> Array:
    """Invert the cdf."""
    return scale * np.tan(np.pi / 2 * levels.uniform())


@register(
    continuous.HalfStudentTRV,
    lambda nu, scale: _positive(nu - _LEAST_FREEDOM) and _scale(scale),
    lambda x, nu, scale: np.maximum(2 * scipy.stats.t.cdf(x, nu, scale=scale) - 1, 0),
)
def half_student_t(levels: Levels, nu: Array, scale: Array) -> Array:
    """Take the upper half of Student's t."""
    return student_t(levels.with_first((1 + levels.uniform()) / 2), nu, 0, scale)


@register(
    basic.LogNormalRV,
    _location_and_scale,
    lambda x, mean, sd: scipy.stats.lognorm.cdf(x, sd, scale=np.exp(mean)),
)
def log_normal(levels: Levels, mean: Array, sd: Array) -> Array:
    """Invert the cdf."""
    return np.exp(normal(levels, mean, sd))


@register(
    basic.GammaRV,
    lambda shape, scale: _positive(shape) and _scale(scale),
    lambda x, shape, scale: scipy.stats.gamma.cdf(x, shape, scale=scale),
)
def gamma(levels: Levels, shape: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return scale * np.exp(log_gamma_quantiles(levels, shape))


@register(
    basic.InvGammaRV,
    _positive,
    lambda x, shape, scale: scipy.stats.invgamma.cdf(x, shape, scale=scale),
)
def inverse_gamma(levels: Levels, shape: Array, scale: Array) -> Array:
    """Divide by a gamma at the opposite level."""
    return scale * np.exp(-log_gamma_quantiles(levels.with_first(1 - levels.uniform()), shape))


@register(
    continuous.WeibullBetaRV,
    _positive,
    lambda x, shape, scale: scipy.stats.weibull_min.cdf(x, shape, scale=scale),
)
def weibull(levels: Levels, shape: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return scale * exponential(levels, 1) ** (1 / shape)


@register(
    basic.ParetoRV, _positive, lambda x, shape, scale: scipy.stats.pareto.cdf(x, shape, scale=scale)
)
def pareto(levels: Levels, shape: Array, scale: Array) -> Array:
    """Invert the cdf."""
    return scale * np.exp(exponential(levels, 1 / shape))


@register(continuous.RiceRV, lambda offset, scale: _scale(offset) and _positive(scale))
def rice(levels: Levels, offset: Array, scale: Array) -> Array:
    """Take the length of a bivariate normal that is `offset` sds from the origin."""
    return scale * np.hypot(offset + levels.normal(), half_normal(levels.after_first(), 0, 1))


@register(continuous.WaldRV, lambda mean, shape, shift: _positive(mean, shape) and _finite(shift))
def wald(levels: Levels, mean: Array, shape: Array, shift: Array) -> Array:
    """Solve for a squared normal, and pick one of the two roots by its probability."""
    spread = mean / (2 * shape) * special.ndtri(levels.uniform() / 2) ** 2
    ratio = 1 + spread + np.sqrt(spread * (spread + 2))  # of the larger root to the mean
    is_larger = levels.uniform(1) * (1 + ratio) > ratio
    return shift + mean * np.where(is_larger, ratio, 1 / ratio)


# On an interval


@register(
    basic.UniformRV,
    lambda low, high: _scale(high - low),
    lambda x, low, high: scipy.stats.uniform.cdf(x, low, high - low),
)
def uniform(levels: Levels, low: Array, high: Array) -> Array:
    """Invert the cdf."""
    return low + (high - low) * levels.uniform()


@register(
    basic.TriangularRV,
    lambda low, mode, high: _positive(high - low) and _scale(mode - low) and _scale(high - mode),
    lambda x, low, mode, high: scipy.stats.triang.cdf(
        x, (mode - low) / (high - low), low, high - low
    ),
)
def triangular(levels: Levels, low: Array, mode: Array, high: Array) -> Array:
    """Invert the cdf, on each side of the mode."""
    u = levels.uniform()
    width = high - low
    rising = low + np.sqrt(u * width * (mode - low))
    falling = high - np.sqrt((1 - u) * width * (high - mode))
    return np.where(u * width < mode - low, rising, falling)


@register(basic.BetaRV, _positive, _cdf_of("beta"))
def beta(levels: Levels, a: Array, b: Array) -> Array:
    """Invert the cdf."""
    return special.expit(logit_beta_quantiles(levels, a, b))


@register(continuous.KumaraswamyRV, _positive, lambda x, a, b: 1 - (1 - x.clip(0, 1) ** a) ** b)
def kumaraswamy(levels: Levels, a: Array, b: Array) -> Array:
    """Invert the cdf."""
    return (-np.expm1(-exponential(levels, 1 / b))) ** (1 / a)


@register(
    continuous.TruncatedNormalRV,
    lambda mean, sd, low, high: _finite(mean) and _positive(sd) and bool((low < high).all()),
)
def truncated_normal(levels: Levels, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """Invert the cdf in logs, and mirrored into the lower tail, where they keep their digits."""
    below = (low - mean) / sd
    above = (high - mean) / sd
    is_mirrored = below > -above
    log_far = special.log_ndtr(np.where(is_mirrored, -above, below))
    log_near = special.log_ndtr(np.where(is_mirrored, -below, above))
    from_near = np.where(is_mirrored, levels.uniform(), 1 - levels.uniform())
    z = special.ndtri_exp(log_near + np.log1p(from_near * np.expm1(log_far - log_near)))
    return np.clip(mean + np.where(is_mirrored, -sd, sd) * z, low, high)


# Counts and categories


@register(basic.PoissonRV, _count, _cdf_of("poisson"))
def poisson(levels: Levels, mean: Array) -> Array:
    """Invert the cdf."""
    return counts.Poisson().quantiles(levels, mean)


@register(basic.BinomialRV, lambda n, p: _count(n) and _probability(p), _cdf_of("binom"))
def binomial(levels: Levels, n: Array, p: Array) -> Array:
    """Invert the cdf."""
    return counts.Binomial().quantiles(levels, n, p.clip(0, 1))


@register(basic.BernoulliRV, _probability)
def bernoulli(levels: Levels, p: Array) -> Array:
    """Make one trial."""
    return binomial(levels, np.ones(()), p)


@register(
    basic.NegBinomialRV,
    lambda n, p: _positive(n, p) and _probability(p) and _count(n * abs(1 - p) / p),
    _cdf_of("nbinom"),
)
def negative_binomial(levels: Levels, n: Array, p: Array) -> Array:
    """Invert the cdf."""
    return counts.NegativeBinomial().quantiles(levels, n, p.clip(0, 1))


@register(basic.BetaBinomialRV, lambda n, a, b: _count(n) and _positive(a, b))
def beta_binomial(levels: Levels, n: Array, a: Array, b: Array) -> Array:
    """Draw the probability, and then the count."""
    return binomial(levels.after_first(), n, beta(levels, a, b))


@register(basic.GeometricRV, lambda p: _probability(p, least=1 / _LARGEST_COUNT), _cdf_of("geom"))
def geometric(levels: Levels, p: Array) -> Array:
    """Round an exponential up."""
    return 1 + _rounded_down(levels, exponential(levels, -1 / np.log1p(-p.clip(0, 1))))


@register(
    discrete.DiscreteWeibullRV,
    lambda q, shape: _positive(q, 1 - q, shape) and _count((-1 / np.log(q)) ** (1 / shape)),
)
def discrete_weibull(levels: Levels, q: Array, shape: Array) -> Array:
    """Round a Weibull down."""
    return _rounded_down(levels, exponential(levels, -1 / np.log(q)) ** (1 / shape))


@register(
    discrete.DiscreteUniformRV,
    lambda low, high: _count(abs(low)) and _count(high - low),
    lambda x, low, high: scipy.stats.randint.cdf(x, low, high + 1),
)
def discrete_uniform(levels: Levels, low: Array, high: Array) -> Array:
    """Round a uniform down. Both ends are included."""
    return low + _rounded_down(levels, (high - low + 1) * levels.uniform())


@register(
    basic.CategoricalRV,
    lambda p: True,  # PyTensor checks nothing either
    lambda x, p: np.vecdot(p, np.arange(p.shape[-1]) <= x[..., None]),
)
def categorical(levels: Levels, p: Array) -> Array:
    """Invert the cdf."""
    return counts.category_quantiles(levels, p)


@register(DiracDeltaRV, lambda value: True)
def point_mass(levels: Levels, value: Array) -> Array:
    """Give the value, as a component of a mixture."""
    return np.broadcast_to(value, levels.uniform().shape)


def _rounded_down(levels: Levels, values: Array) -> Array:
    whole = np.floor(values)
    return levels.untied(whole, values - whole)
