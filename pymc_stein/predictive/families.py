"""The scalar families whose quantiles are known, as graphs, with one entry each.

An entry takes levels, and then the parameters in PyTensor's order. It rises with the first level,
so that two scenarios have outcomes that are as close as can be. Entries go by the name of their
class, so a class that is removed or renamed costs only its own family.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from pymc_stein.predictive.ops import Quantiles, standard_normal

ROUNDING = 1e-6
"""By which a probability may lie outside 0 and 1. It allows for sums in float32."""
_CANCELLATION = 1e-12  # what a difference that is 0 in theory can leave
_TINY = 1e-290  # a shape that has underflowed to 0 is taken as this
_LARGEST_COUNT = 1e18  # that int64 can hold the outcomes of
_HOMES = ("pytensor.", "pymc.distributions.")


class Range(NamedTuple):
    """The values of a parameter. One within `slack` of an end has only rounded off it."""

    low: float = -np.inf
    high: float = np.inf
    slack: float = 0.0
    complaint: str = ""


REAL = Range()
SCALE = Range(low=0, slack=_CANCELLATION, complaint="a scale is < 0")
SHAPE = Range(low=_TINY, slack=_CANCELLATION, complaint="a shape or rate is < 0")
COUNT = Range(0, _LARGEST_COUNT, _CANCELLATION, "a count or its mean is < 0, or too large")
PROBABILITY = Range(0, 1, ROUNDING, "a probability is < 0 or > 1")
SUCCESS = Range(1 / _LARGEST_COUNT, 1, ROUNDING, PROBABILITY.complaint)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """All that is known of one family."""

    transform: Callable[..., Variable]
    ranges: tuple[Range, ...]
    coordinates: int
    """How many levels an outcome takes. With one, the transform is the inverse of the cdf."""
    rising: tuple[int, ...]
    """The places of parameters that must not fall from one to the next, such as two bounds."""


REGISTRY: dict[str, Entry] = {}


def look_up_family(op: Op) -> Entry | None:
    """Return the entry of one of PyTensor's or PyMC's random variables, if it has one."""
    return REGISTRY.get(name_class(op))


def name_class(op: Op) -> str:
    """Return the name of an Op's class; an empty string unless it is PyTensor's or PyMC's own."""
    return type(op).__name__ if type(op).__module__.startswith(_HOMES) else ""


def _register(name: str, *ranges: Range, coordinates: int = 1, rising: tuple = ()) -> Callable:
    def enter(transform: Callable[..., Variable]) -> Callable[..., Variable]:
        REGISTRY[name] = Entry(
            transform=transform, ranges=ranges, coordinates=coordinates, rising=rising
        )
        return transform

    return enter


# On the whole line


@_register("NormalRV", REAL, SCALE)
def _normal(u: Variable, mean: Variable, sd: Variable) -> Variable:
    return mean + sd * standard_normal(u)


@_register("StudentTRV", SHAPE, REAL, SCALE)
def _student_t(u: Variable, nu: Variable, location: Any, scale: Variable) -> Variable:
    return location + scale * Quantiles("student_t")(u, nu)


@_register("LaplaceRV", REAL, SCALE)
def _laplace(u: Variable, location: Variable, scale: Variable) -> Variable:
    return location - scale * pt.sign(u - 0.5) * pt.log(2 * pt.minimum(u, 1 - u))


@_register("AsymmetricLaplaceRV", SHAPE, SHAPE, REAL)
def _asymmetric_laplace(u: Variable, rate: Variable, skew: Variable, mode: Variable) -> Variable:
    below_mode = skew**2 / (1 + skew**2)
    rising = skew * pt.log(u / below_mode)
    falling = -pt.log((1 - u) / (1 - below_mode)) / skew
    return mode + pt.switch(u < below_mode, rising, falling) / rate


@_register("LogisticRV", REAL, SCALE)
def _logistic(u: Variable, location: Variable, scale: Variable) -> Variable:
    return location + scale * pt.log(u / (1 - u))


@_register("GumbelRV", REAL, SCALE)
def _gumbel(u: Variable, location: Variable, scale: Variable) -> Variable:
    return location - scale * pt.log(-pt.log(u))


@_register("CauchyRV", REAL, SCALE)
def _cauchy(u: Variable, location: Variable, scale: Variable) -> Variable:
    return location + scale * pt.tan(np.pi * (u - 0.5))


@_register("MoyalRV", REAL, SCALE)
def _moyal(u: Variable, location: Variable, scale: Variable) -> Variable:
    return location - 2 * scale * pt.log(-standard_normal(u / 2))


@_register("SkewNormalRV", REAL, SCALE, REAL, coordinates=2)
def _skew_normal(
    u: Variable, v: Variable, location: Variable, scale: Variable, skew: Variable
) -> Variable:
    """Add a normal to a half normal."""
    sums = skew * _half_normal(u, 0, 1) + standard_normal(v)
    return location + scale * sums / pt.sqrt(1 + skew**2)


@_register("SkewStudentTRV", SHAPE, SHAPE, REAL, SCALE)
def _skew_student_t(
    u: Variable, a: Variable, b: Variable, location: Variable, scale: Variable
) -> Variable:
    """Map a beta's log odds, as Jones and Faddy define it."""
    return location + scale * pt.sqrt(a + b) * pt.sinh(Quantiles("logit_beta")(u, a, b) / 2)


@_register("ExGaussianRV", REAL, SCALE, SCALE, coordinates=2)
def _ex_gaussian(u: Variable, v: Variable, mean: Variable, sd: Variable, nu: Variable) -> Variable:
    return _exponential(u, nu) + _normal(v, mean, sd)


# On a half line


@_register("ExponentialRV", SCALE)
def _exponential(u: Variable, scale: Any) -> Variable:
    return -scale * pt.log1p(-u)


@_register("HalfNormalRV", REAL, SCALE)
def _half_normal(u: Variable, location: Any, scale: Any) -> Variable:
    return location - scale * standard_normal((1 - u) / 2)


@_register("HalfCauchyRV", SCALE)
def _half_cauchy(u: Variable, scale: Variable) -> Variable:
    return scale * pt.tan(np.pi / 2 * u)


@_register("HalfStudentTRV", SHAPE, SCALE)
def _half_student_t(u: Variable, nu: Variable, scale: Variable) -> Variable:
    return -_student_t((1 - u) / 2, nu, 0, scale)


@_register("LogNormalRV", REAL, SCALE)
def _log_normal(u: Variable, mean: Variable, sd: Variable) -> Variable:
    return pt.exp(_normal(u, mean, sd))


@_register("GammaRV", SHAPE, SCALE)
def _gamma(u: Variable, shape: Variable, scale: Variable) -> Variable:
    return scale * pt.exp(Quantiles("log_gamma")(u, shape))


@_register("InvGammaRV", SHAPE, SCALE)
def _inverse_gamma(u: Variable, shape: Variable, scale: Variable) -> Variable:
    return scale * pt.exp(-Quantiles("log_gamma")(1 - u, shape))


@_register("WeibullBetaRV", SHAPE, SCALE)
def _weibull(u: Variable, shape: Variable, scale: Variable) -> Variable:
    return scale * _exponential(u, 1) ** (1 / shape)


@_register("ParetoRV", SHAPE, SCALE)
def _pareto(u: Variable, shape: Variable, scale: Variable) -> Variable:
    return scale * pt.exp(_exponential(u, 1 / shape))


@_register("RiceRV", SCALE, SCALE, coordinates=2)
def _rice(u: Variable, v: Variable, offset: Variable, scale: Variable) -> Variable:
    """Take the length of a bivariate normal that is `offset` sds from the origin."""
    return scale * pt.sqrt((offset + standard_normal(u)) ** 2 + _half_normal(v, 0, 1) ** 2)


@_register("WaldRV", SHAPE, SHAPE, REAL, coordinates=2)
def _wald(u: Variable, v: Variable, mean: Variable, shape: Variable, shift: Variable) -> Variable:
    """Solve for a squared normal, and pick one of the two roots by its probability."""
    spread = mean / (2 * shape) * standard_normal(u / 2) ** 2
    ratio = 1 + spread + pt.sqrt(spread * (spread + 2))  # of the larger root to the mean
    return shift + mean * pt.switch(v * (1 + ratio) > ratio, ratio, 1 / ratio)


# On an interval


@_register("UniformRV", REAL, REAL, rising=(0, 1))
def _uniform(u: Variable, low: Variable, high: Variable) -> Variable:
    return low + (high - low) * u


@_register("TriangularRV", REAL, REAL, REAL, rising=(0, 1, 2))
def _triangular(u: Variable, low: Variable, mode: Variable, high: Variable) -> Variable:
    width = high - low
    rising = low + pt.sqrt(u * width * (mode - low))
    falling = high - pt.sqrt((1 - u) * width * (high - mode))
    return pt.switch(u * width < mode - low, rising, falling)


@_register("BetaRV", SHAPE, SHAPE)
def _beta(u: Variable, a: Variable, b: Variable) -> Variable:
    return pt.sigmoid(Quantiles("logit_beta")(u, a, b))


@_register("KumaraswamyRV", SHAPE, SHAPE)
def _kumaraswamy(u: Variable, a: Variable, b: Variable) -> Variable:
    return (-pt.expm1(-_exponential(u, 1 / b))) ** (1 / a)


@_register("TruncatedNormalRV", REAL, SHAPE, REAL, REAL, rising=(2, 3))
def _truncated_normal(
    u: Variable, mean: Variable, sd: Variable, low: Variable, high: Variable
) -> Variable:
    z = Quantiles("truncated_normal")(u, (low - mean) / sd, (high - mean) / sd)
    return pt.clip(mean + sd * z, low, high)


# Counts and categories


@_register("PoissonRV", COUNT)
def _poisson(u: Variable, mean: Variable) -> Variable:
    return Quantiles("poisson")(u, mean)


@_register("BinomialRV", COUNT, PROBABILITY)
def _binomial(u: Variable, n: Variable, p: Variable) -> Variable:
    return Quantiles("binomial")(u, pt.floor(n), p)


@_register("BernoulliRV", PROBABILITY)
def _bernoulli(u: Variable, p: Variable) -> Variable:
    return u > 1 - p


@_register("NegBinomialRV", SHAPE, SUCCESS)
def _negative_binomial(u: Variable, n: Variable, p: Variable) -> Variable:
    return Quantiles("negative_binomial")(u, n, p)


@_register("BetaBinomialRV", COUNT, SHAPE, SHAPE, coordinates=2)
def _beta_binomial(u: Variable, v: Variable, n: Variable, a: Variable, b: Variable) -> Variable:
    return _binomial(v, n, _beta(u, a, b))


@_register("GeometricRV", SUCCESS)
def _geometric(u: Variable, p: Variable) -> Variable:
    return 1 + pt.floor(pt.log1p(-u) / pt.log1p(-p))


@_register("DiscreteWeibullRV", PROBABILITY, SHAPE)
def _discrete_weibull(u: Variable, q: Variable, shape: Variable) -> Variable:
    return pt.floor((pt.log1p(-u) / pt.log(q)) ** (1 / shape))


@_register("DiscreteUniformRV", REAL, REAL, rising=(0, 1))
def _discrete_uniform(u: Variable, low: Variable, high: Variable) -> Variable:
    return pt.minimum(low + pt.floor((high - low + 1) * u), high)


@_register("CategoricalRV", REAL)  # PyTensor checks nothing either
def categorical(u: Variable, p: Variable) -> Variable:
    """Return the category at each level. The last has what the others' probabilities leave."""
    totals = pt.cumsum(p[..., :-1], axis=-1)
    if u.ndim and all(p.type.broadcastable[:-1]):  # so that many categories need no table
        return pt.searchsorted(totals[(0,) * (p.ndim - 1)], u, side="right")
    return (totals <= u[..., None]).sum(axis=-1)


@_register("DiracDeltaRV", REAL)
def _point_mass(u: Variable, value: Variable) -> Variable:
    return pt.broadcast_to(value, u.shape)
