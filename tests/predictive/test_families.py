"""Each family: a row is an exact draw, and the rows together are balanced."""

from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_stein import sample_posterior_predictive
from pymc_stein.graphs.rewriting import list_nodes
from pymc_stein.predictive.families import REGISTRY
from pymc_stein.predictive.ops import Pool
from tests.helpers import dataset

pytestmark = pytest.mark.usefixtures("without_c")

ROWS, OUTCOMES = 100, 400
LOCATIONS = 0.3 * stats.norm.ppf((np.random.default_rng(0).permutation(ROWS) + 0.5) / ROWS)
CUTS = np.array([-1.0, 0.2, 1.5])
exp, expit = np.exp, special.expit


def between(base, low, high):
    """The cdf of `base` given low < x <= high."""
    return lambda x: np.clip((base.cdf(x) - base.cdf(low)) / (base.cdf(high) - base.cdf(low)), 0, 1)


def inflated(share, cdf):
    return lambda x: (x >= 0) * (1 - share + share * cdf(x))


def ordered(m):
    edges = np.r_[-np.inf, CUTS, np.inf]
    return lambda x: expit(edges[np.clip(np.floor(x) + 1, 0, 4).astype(int)] - m)


# For a location m: PyMC's distribution, and the cdf by SciPy.
FAMILIES = {
    "normal": (lambda m: pm.Normal.dist(m, exp(m)), lambda m: stats.norm(m, exp(m)).cdf),
    "far normal": (lambda m: pm.Normal.dist(1e9 + m), lambda m: stats.norm(1e9 + m).cdf),
    "student": (lambda m: pm.StudentT.dist(3, mu=m), lambda m: stats.t(3, m).cdf),
    "spiked gamma": (
        lambda m: pm.Gamma.dist(0.1, exp(m)),
        lambda m: stats.gamma(0.1, scale=exp(-m)).cdf,
    ),
    "gamma": (
        lambda m: pm.Gamma.dist(1.2 * exp(m), 3),
        lambda m: stats.gamma(1.2 * exp(m), scale=1 / 3).cdf,
    ),
    "inverse gamma": (
        lambda m: pm.InverseGamma.dist(3, exp(m)),
        lambda m: stats.invgamma(3, scale=exp(m)).cdf,
    ),
    "beta": (lambda m: pm.Beta.dist(exp(m), 3), lambda m: stats.beta(exp(m), 3).cdf),
    "uniform": (lambda m: pm.Uniform.dist(m, m + 2), lambda m: stats.uniform(m, 2).cdf),
    "exponential": (lambda m: pm.Exponential.dist(exp(m)), lambda m: stats.expon(0, exp(-m)).cdf),
    "half normal": (lambda m: pm.HalfNormal.dist(exp(m)), lambda m: stats.halfnorm(0, exp(m)).cdf),
    "log normal": (lambda m: pm.LogNormal.dist(m, 2), lambda m: stats.lognorm(2, 0, exp(m)).cdf),
    "laplace": (lambda m: pm.Laplace.dist(m, 2), lambda m: stats.laplace(m, 2).cdf),
    "logistic": (lambda m: pm.Logistic.dist(m, 2), lambda m: stats.logistic(m, 2).cdf),
    "gumbel": (lambda m: pm.Gumbel.dist(m, 2), lambda m: stats.gumbel_r(m, 2).cdf),
    "cauchy": (lambda m: pm.Cauchy.dist(m, 2), lambda m: stats.cauchy(m, 2).cdf),
    "weibull": (
        lambda m: pm.Weibull.dist(1.5, exp(m)),
        lambda m: stats.weibull_min(1.5, scale=exp(m)).cdf,
    ),
    "pareto": (lambda m: pm.Pareto.dist(4, exp(m)), lambda m: stats.pareto(4, 0, exp(m)).cdf),
    "moyal": (lambda m: pm.Moyal.dist(m, 2), lambda m: stats.moyal(m, 2).cdf),
    "triangular": (
        lambda m: pm.Triangular.dist(lower=m, c=m + 1, upper=m + 4),
        lambda m: stats.triang(0.25, m, 4).cdf,
    ),
    "skew normal": (
        lambda m: pm.SkewNormal.dist(alpha=-3, mu=m, sigma=2),
        lambda m: stats.skewnorm(-3, m, 2).cdf,
    ),
    "rice": (lambda m: pm.Rice.dist(b=exp(m), sigma=2), lambda m: stats.rice(exp(m), 0, 2).cdf),
    "wald": (
        lambda m: pm.Wald.dist(exp(m), 2, alpha=3),
        lambda m: stats.invgauss(exp(m) / 2, 3, 2).cdf,
    ),
    "geometric": (
        lambda m: pm.Geometric.dist(pm.math.sigmoid(m - 1)),
        lambda m: stats.geom(expit(m - 1)).cdf,
    ),
    "discrete uniform": (
        lambda m: pm.DiscreteUniform.dist(-2, 6 + 2 * (m > 0)),
        lambda m: stats.randint(-2, 7 + 2 * (m > 0)).cdf,
    ),
    "half cauchy": (
        lambda m: pm.HalfCauchy.dist(exp(m)),
        lambda m: stats.halfcauchy(0, exp(m)).cdf,
    ),
    "half student": (
        lambda m: pm.HalfStudentT.dist(4, exp(m)),
        lambda m: lambda x: 2 * stats.t(4, 0, exp(m)).cdf(x) - 1,
    ),
    "skew student": (
        lambda m: pm.SkewStudentT.dist(2, 5, mu=m, sigma=2),
        lambda m: stats.jf_skew_t(2, 5, m, 2).cdf,
    ),
    "asymmetric laplace": (
        lambda m: pm.AsymmetricLaplace.dist(kappa=2, mu=m, b=3),
        lambda m: stats.laplace_asymmetric(2, m, 1 / 3).cdf,
    ),
    "kumaraswamy": (
        lambda m: pm.Kumaraswamy.dist(exp(m), 3),
        lambda m: lambda x: stats.beta(1, 3).cdf(x ** exp(m)),
    ),
    "beta-binomial": (
        lambda m: pm.BetaBinomial.dist(n=12, alpha=2 * exp(m), beta=3),
        lambda m: stats.betabinom(12, 2 * exp(m), 3).cdf,
    ),
    "discrete weibull": (
        lambda m: pm.DiscreteWeibull.dist(pm.math.sigmoid(m + 2), 1.3),
        lambda m: lambda x: 1 - expit(m + 2) ** ((x + 1) ** 1.3),
    ),
    "large binomial": (
        lambda m: pm.Binomial.dist(20_000, logit_p=m / 100),
        lambda m: stats.binom(20_000, expit(m / 100)).cdf,
    ),
    "large negative binomial": (
        lambda m: pm.NegativeBinomial.dist(n=2, p=exp(m) / 3000),
        lambda m: stats.nbinom(2, exp(m) / 3000).cdf,
    ),
    "hypergeometric": (
        lambda m: pm.HyperGeometric.dist(30, 12 + (m > 0), 9),
        lambda m: stats.hypergeom(30, 12 + (m > 0), 9).cdf,
    ),
    "truncated by rejection": (
        lambda m: pm.Truncated.dist(pm.SkewNormal.dist(alpha=2, mu=m), 0, 2),
        lambda m: between(stats.skewnorm(2, m), 0, 2),
    ),
    "hurdle gamma": (
        lambda m: pm.HurdleGamma.dist(0.6, alpha=2, beta=exp(m)),
        lambda m: inflated(0.6, stats.gamma(2, scale=exp(-m)).cdf),
    ),
    "listed mixture": (
        lambda m: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(m - 3), pm.Gamma.dist(2, 1)]),
        lambda m: lambda x: 0.3 * stats.norm(m - 3).cdf(x) + 0.7 * stats.gamma(2).cdf(x),
    ),
    "mixture of categories": (
        lambda m: pm.Mixture.dist([0.3, 0.7], pm.OrderedLogistic.dist(m + np.array([-1, 1]), CUTS)),
        lambda m: lambda x: 0.3 * ordered(m - 1)(x) + 0.7 * ordered(m + 1)(x),
    ),
    "von mises": (lambda m: pm.VonMises.dist(0, exp(m)), lambda m: stats.vonmises(exp(m)).cdf),
    "ex-gaussian": (lambda m: pm.ExGaussian.dist(m, 1, nu=2), lambda m: stats.exponnorm(2, m).cdf),
    "poisson": (lambda m: pm.Poisson.dist(4 * exp(m)), lambda m: stats.poisson(4 * exp(m)).cdf),
    "large poisson": (
        lambda m: pm.Poisson.dist(5000 + 50 * m),
        lambda m: stats.poisson(5000 + 50 * m).cdf,
    ),
    "negative binomial": (
        lambda m: pm.NegativeBinomial.dist(n=0.7, p=1 / (6 + m)),
        lambda m: stats.nbinom(0.7, 1 / (6 + m)).cdf,
    ),
    "binomial": (
        lambda m: pm.Binomial.dist(12, logit_p=m),
        lambda m: stats.binom(12, expit(m)).cdf,
    ),
    "bernoulli": (
        lambda m: pm.Bernoulli.dist(logit_p=m + 1),
        lambda m: stats.bernoulli(expit(m + 1)).cdf,
    ),
    "ordinal": (lambda m: pm.OrderedLogistic.dist(m, CUTS), ordered),
    "censored": (
        lambda m: pm.Censored.dist(pm.Normal.dist(m), 0, None),
        lambda m: inflated(1, stats.norm(m).cdf),
    ),
    "truncated normal": (
        lambda m: pm.TruncatedNormal.dist(m, lower=0.5),
        lambda m: between(stats.norm(m), 0.5, np.inf),
    ),
    "normal, truncated far out": (
        lambda m: pm.TruncatedNormal.dist(m, 0.5, lower=-21, upper=-20.98),
        lambda m: stats.truncnorm((-21 - m) / 0.5, (-20.98 - m) / 0.5, m, 0.5).cdf,
    ),
    "truncated by its cdf": (
        lambda m: pm.Truncated.dist(pm.Logistic.dist(m), 1.5, 6),
        lambda m: between(stats.logistic(m), 1.5, 6),
    ),
    "hurdle poisson": (
        lambda m: pm.HurdlePoisson.dist(0.6, 2 * exp(m)),
        lambda m: inflated(0.6, between(stats.poisson(2 * exp(m)), 0, np.inf)),
    ),
    "zero-inflated": (
        lambda m: pm.ZeroInflatedPoisson.dist(0.7, 5 * exp(m)),
        lambda m: inflated(0.7, stats.poisson(5 * exp(m)).cdf),
    ),
    "stacked mixture": (
        lambda m: pm.NormalMixture.dist([0.3, 0.7], m + np.array([-2, 2]), 1),
        lambda m: lambda x: 0.3 * stats.norm(m - 2).cdf(x) + 0.7 * stats.norm(m + 2).cdf(x),
    ),
    "custom dist": (
        lambda m: pm.CustomDist.dist(m, dist=lambda m, size: exp(m + pm.Normal.dist(size=size))),
        lambda m: stats.lognorm(1, scale=exp(m)).cdf,
    ),
}

WITHOUT_QUANTILES = {"von mises", "hypergeometric", "truncated by rejection"}


def random_variables(name):
    outcome = FAMILIES[name][0](pt.dscalar())
    return [node for node in list_nodes([outcome]) if hasattr(node.op, "ndim_supp")]


def test_every_entry_of_the_registry_is_tested():
    assert set(REGISTRY) <= {
        type(node.op).__name__ for name in FAMILIES for node in random_variables(name)
    }


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (lambda: pm.Geometric.dist(0.5), stats.geom(0.5)),
        (lambda: pm.Poisson.dist(2), stats.poisson(2)),
        (lambda: pm.Binomial.dist(6, 0.4), stats.binom(6, 0.4)),
        (lambda: pm.NegativeBinomial.dist(n=2, p=0.5), stats.nbinom(2, 0.5)),
        (lambda: pm.DiscreteUniform.dist(0, 6), stats.randint(0, 7)),
    ],
)
def test_a_truncated_count_reaches_both_bounds(family, reference):
    with pm.Model():
        pm.Flat("m")
        pm.Truncated("y", family(), lower=2, upper=4, shape=100)
        options = {"var_names": ["y"], "random_seed": 1, "return_inferencedata": False}
        y = sample_posterior_predictive(dataset(1, m=LOCATIONS), **options)["y"]
    masses = reference.pmf([2, 3, 4])
    np.testing.assert_allclose(
        np.bincount(y.astype(int).ravel() - 2) / y.size, masses / masses.sum(), atol=0.01
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_rows_are_exact_and_balanced(name, rng):
    """Outcomes have noise of their own, so each is as good as another seed."""
    build, reference = FAMILIES[name]
    spy = patch.object(Pool, "perform", autospec=True, side_effect=Pool.perform)
    with pm.Model() as model, spy as pool:
        outcome = pm.distributions.shape_utils.change_dist_size(build(pm.Flat("m")), (OUTCOMES,))
        model.register_rv(outcome, "y")
        options = {"var_names": ["y"], "random_seed": 1, "return_inferencedata": False}
        (y,) = sample_posterior_predictive(dataset(1, m=LOCATIONS), **options)["y"]
    assert pool.called == (name in WITHOUT_QUANTILES)
    assert y.dtype == outcome.dtype

    cdf = reference(LOCATIONS[:, None])
    below = cdf(y - 1) if y.dtype.kind == "i" else np.where(y == 0, 0, cdf(y))
    levels = rng.uniform(below, cdf(y))
    each_row = stats.kstest(levels, "uniform", axis=1).pvalue
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    assert each_row.min() > 1e-3 / ROWS
    for tail in (levels < 0.002, levels > 0.998):
        assert stats.binomtest(tail.sum(), tail.size, 0.002).pvalue > 1e-3
    # Independent within a row: its total has the variance of a sum of independent terms.
    assert stats.norm.ppf(levels).sum(axis=1).var() / OUTCOMES == pytest.approx(1, abs=0.45)

    # The levels are stratified, which leaves only what the rows' parameters add to the error.
    grid = np.unique(np.quantile(y, np.arange(1, 20) / 20, method="lower"))
    truth = cdf(grid).mean(axis=0)
    error = np.mean(((y[..., None] <= grid).mean(axis=0) - truth) ** 2)
    assert error < 0.45 * np.mean(truth * (1 - truth)) / ROWS
