"""One seed is one noise, in any order, thread or process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from tests.helpers import draw_as_bambi
from tests.predictive.test_dependent import KERNEL, STEPS, assert_gains
from tests.predictive.test_graphs import MU, TAU, simulate

pytestmark = pytest.mark.usefixtures("without_c")

SCALARS = 150
mu, tau = MU[:, None], TAU[:, None]


def model_of(build):
    with pm.Model() as model:
        build(pm.Flat("mu"), pm.HalfFlat("tau"), pm.Data("dose", 0.0))
    return model


def scenarios(model, *doses, names=("y",), **options):
    """Return the first variable's rows at each dose."""
    results = [simulate(*names, model=pm.do(model, {"dose": x}), **options) for x in doses]
    return [np.concatenate(result[names[0]]) for result in results]


def shifted_normal(m, s, dose):
    return pm.Normal("y", m * dose, s, shape=SCALARS)


# PyMC's family and SciPy's, each with parameters that a dose of 1 changes much.
QUANTILES = {
    "Student's t": (
        lambda m, d: pm.StudentT.dist(3 + 9 * d, mu=m),
        lambda m, d: stats.t(3 + 9 * d, m),
    ),
    "gamma, past a shape of 1": (
        lambda m, d: pm.Gamma.dist(0.5 + 4 * d, pt.exp(m)),
        lambda m, d: stats.gamma(0.5 + 4 * d, scale=np.exp(-m)),
    ),
    "beta": (
        lambda m, d: pm.Beta.dist(pt.exp(m), 0.7 + 9 * d),
        lambda m, d: stats.beta(np.exp(m), 0.7 + 9 * d),
    ),
    "Poisson, from none to many": (
        lambda m, d: pm.Poisson.dist(d * (5000 + 20 * m)),
        lambda m, d: stats.poisson(d * (5000 + 20 * m)),
    ),
    "binomial, from few to many": (
        lambda m, d: pm.Binomial.dist((40 + 9000 * d).astype(int), logit_p=m / 50),
        lambda m, d: stats.binom(int(40 + 9000 * d), 1 / (1 + np.exp(-m / 50))),
    ),
    "negative binomial": (
        lambda m, d: pm.NegativeBinomial.dist(n=3, p=1 / (4 + m + 900 * d)),
        lambda m, d: stats.nbinom(3, 1 / (4 + m + 900 * d)),
    ),
}


@pytest.mark.parametrize("name", QUANTILES)
def test_scenarios_are_quantiles_at_one_level(name):
    family, reference = QUANTILES[name]

    def build(m, s, dose):
        outcome = pm.distributions.shape_utils.change_dist_size(family(m, dose), (SCALARS,))
        pm.modelcontext(None).register_rv(outcome, "y")

    doses = 0.0, 0.02, 1.0
    results = scenarios(model_of(build), *doses)
    pairs = list(zip(doses, results, strict=True))
    highest = np.min([reference(mu, dose).cdf(y) for dose, y in pairs], axis=0)
    lowest = np.max([reference(mu, d).cdf(y - (y.dtype.kind == "i")) for d, y in pairs], axis=0)
    assert np.all(lowest < highest + 1e-8)
    assert stats.kstest(highest.ravel(), "uniform").pvalue > 1e-3
    assert_gains(results[-1][..., None], mean=0.25, cdf=0.5)


def path(m, s, dose):
    rho = pt.stack([m * dose, 0.8])
    start = pm.Normal.dist(shape=(SCALARS, 1))
    return pm.AR("y", rho, s, constant=True, init_dist=start, shape=(SCALARS, STEPS))


def own_function(m, s, dose):
    def random(mean, rng, size):
        return rng.normal(mean, size=size)

    return pm.CustomDist("y", m * dose, random=random, shape=SCALARS)


def new_groups(m, s, dose):
    effect = m * dose + s * pm.Normal("z", shape=SCALARS // 3)
    return pm.Normal("y", effect[np.arange(SCALARS) // 3], 0.5)


def total(m, s, dose):
    terms = pm.Laplace("terms", m * dose / 9, s, shape=(SCALARS, 9))
    return pm.Deterministic("y", terms.sum(axis=-1))


# In each, a dose adds the dose times mu to the outcome, or a multiple of that.
SHIFTS = {
    "normal": shifted_normal,
    "new groups": new_groups,
    "a total": total,
    "a path": path,
    "a vector": lambda m, s, d: pm.MvNormal("y", m * d, KERNEL**s, shape=(SCALARS, STEPS)),
    "Student's vector": lambda m, s, d: pm.MvStudentT("y", 5, mu=m * d, scale=KERNEL**s, size=9),
    "a mixture": lambda m, s, d: pm.NormalMixture("y", [0.3, 0.7], m * d + [0, 2], s, shape=9),
    "a pool": lambda m, s, d: pm.Deterministic("y", m * d + pm.VonMises("v", 0, s, shape=9)),
    "a function of one's own": own_function,
}


@pytest.mark.grid
@pytest.mark.parametrize("name", SHIFTS)
@pytest.mark.parametrize("how", ["plainly", "with replicates on an executor"])
def test_noise_cancels_in_a_contrast(name, how, fallbacks):
    fallbacks.allow("would: 'y'. More" if name == "a function of one's own" else "^$")
    model = model_of(SHIFTS[name])
    with ThreadPoolExecutor(2) as executor:
        options = {} if how == "plainly" else {"replicates": 2, "executor": executor}
        control, half, whole = scenarios(model, 0.0, 0.5, 1.0, **options)
        np.testing.assert_array_equal(
            control, np.concatenate(simulate("y", model=model, **options)["y"])
        )
    effect = np.resize(MU, len(control)).reshape(-1, *[1] * (control.ndim - 1))
    if name == "a path":
        effect = effect * (1 - 0.8 ** np.arange(STEPS)) / 0.2
    np.testing.assert_allclose(whole - control - effect, 0, atol=1e-9)
    np.testing.assert_allclose(half - control - effect / 2, 0, atol=1e-9)


def at_dose(dose):
    model = model_of(new_groups)
    pm.set_data({"dose": dose}, model)
    return simulate("y", model=model)["y"][0]


@pytest.mark.parametrize("where", ["threads", "processes"])
def test_scenarios_are_paired_wherever_they_run(where):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if where == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        whole, half = pool.map(at_dose, [1.0, 0.5])
    control = at_dose(0.0)
    np.testing.assert_allclose(whole - control - mu, 0, atol=1e-9)
    np.testing.assert_allclose(half - control - mu / 2, 0, atol=1e-9)


@pytest.mark.grid
@pytest.mark.parametrize("name", SHIFTS)
def test_other_variables_change_no_draws(name, fallbacks):
    fallbacks.allow("would: 'y'. More" if name == "a function of one's own" else "^$")

    def build(m, s, dose):
        pm.Gamma("before", 2, s, shape=4)
        pm.Deterministic("sum", SHIFTS[name](m, s, dose).sum())

    alone = simulate("y", model=model_of(SHIFTS[name]))["y"]
    beside = simulate("sum", "before", "y", model=model_of(build))["y"]
    np.testing.assert_allclose(beside, alone, atol=1e-9)


@pytest.mark.parametrize(
    "family", [pm.Dirichlet.dist, lambda p, **x: pm.Multinomial.dist(30, p, **x)]
)
def test_parts_of_a_whole_move_little_with_a_small_change(family):
    def build(m, s, dose):
        weights = pt.special.softmax(np.linspace(-1, 1, 4) * (m + dose), axis=-1)
        pm.modelcontext(None).register_rv(family(weights, shape=(SCALARS, 4)), "y")

    first, second = scenarios(model_of(build), 0.0, 0.02)
    assert 0 < (second - first).std() < 0.25 * (first - first.mean(axis=1, keepdims=True)).std()


@pytest.mark.parametrize("is_stacked", [True, False])
def test_a_mixture_keeps_its_noise_when_the_weights_change(is_stacked):
    def build(m, s, dose):
        weights = pt.stack([0.6 - 0.3 * dose, 0.3, 0.1 + 0.3 * dose])
        means = np.array([0.0, 30, 60])
        components = pm.Normal.dist(means) if is_stacked else list(map(pm.Normal.dist, means))
        pm.Mixture("y", weights, components, shape=4 * SCALARS)

    first, second = scenarios(model_of(build), 0.0, 1.0)
    before, after = (np.round(y / 30).astype(int) for y in (first, second))
    assert (after >= before).all()
    assert abs(np.sum(after == 0, axis=0) - 30).max() <= 1
    np.testing.assert_allclose(second - 30 * after, first - 30 * before, atol=1e-9)
    for component in range(3):
        assert stats.kstest((second - 30 * after)[after == component], "norm").pvalue > 1e-3


def test_removing_a_variable_leaves_the_others_paired(fallbacks):
    def build(m, s, dose):
        mediator = pm.Gamma("mediator", 2, 1, shape=SCALARS)
        own = pm.CustomDist("own", m, random=lambda m, rng, size: rng.normal(m))
        pm.Normal("y", mediator + own, s)

    model = model_of(build)
    without = simulate("y", model=pm.do(model, {"mediator": np.zeros(SCALARS)}))
    whole = simulate("y", "mediator", model=model)
    fallbacks.expect("'own'")
    np.testing.assert_allclose(whole["y"] - without["y"], whole["mediator"], atol=1e-9)


def test_rows_whose_shape_is_the_same_in_both_are_paired():
    def build(m, s, dose):
        claims = pm.Exponential.dist(1, size=pm.Poisson("n", 3 + dose)[None])
        pm.Deterministic("y", pt.stack([claims.size, claims.sum()]))

    first, second = scenarios(model_of(build), 0.0, 0.5, replicates=10)
    is_alike = first[:, 0] == second[:, 0]
    assert 0.3 < is_alike.mean() < 0.8
    np.testing.assert_array_equal(first[is_alike], second[is_alike])
    n, sums = second[second[:, 0] > 0].T
    assert stats.kstest(stats.gamma.cdf(sums, n), "uniform").pvalue > 1e-3


def test_arrays_over_chains_and_draws_are_paired(rng):
    means = rng.normal(size=(2, 50, 30))
    first, second = (draw_as_bambi(pm.Normal.dist(x * means), 3) for x in (1, 2))
    np.testing.assert_allclose(second - first, means, atol=1e-12)


SEEDS = [
    lambda: 7,
    lambda: np.int64(7),
    lambda: [7],
    lambda: np.array([7]),
    lambda: np.random.default_rng(7),
    lambda: np.random.RandomState(7),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_form_of_seed(seed):
    model = model_of(shifted_normal)
    control = simulate("y", model=model, random_seed=seed())["y"]
    pm.set_data({"dose": 1.0}, model)
    treated = simulate("y", model=model, random_seed=seed())["y"]
    np.testing.assert_allclose(treated - control - mu, 0, atol=1e-12)


def test_other_seeds_stay_independent():
    model, generator = model_of(shifted_normal), np.random.default_rng(1)
    seeds = None, None, 2, 3, generator, generator
    results = [simulate("y", model=model, random_seed=seed)["y"].ravel() for seed in seeds]
    assert abs(np.corrcoef(results) - np.eye(6)).max() < 0.05


@pytest.mark.usefixtures("forgiving")
def test_a_variable_that_falls_back_is_paired_as_in_pymc(fallbacks):
    model = model_of(lambda m, s, d: pm.Truncated("y", pm.SkewNormal.dist(alpha=0), lower=3 * d))
    first, second = scenarios(model, 1.0, 0.95)
    assert np.mean(first == second) > 0.3
    fallbacks.expect("'y' .ValueError: too few")
