"""Within a block, one seed is one noise. Outside one, a repeated seed is never silent."""

import gc
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_stein import SteinWarning, balanced_noise, repeat_chains, sample_posterior_predictive
from pymc_stein.predictive.arrays_of_draws import draw_balanced
from pymc_stein.predictive.scenarios import blocks
from tests.helpers import caught, dataset, edited, group
from tests.predictive.test_dependent import KERNEL, STEPS, assert_gains, assert_white
from tests.predictive.test_graphs import MU, TAU, TRACE, simulate

pytestmark = pytest.mark.usefixtures("without_c")

SCALARS = 150
mu, tau = MU[:, None], TAU[:, None]


def model_of(build):
    with pm.Model() as model:
        build(pm.Flat("mu"), pm.HalfFlat("tau"), pm.Data("dose", 0.0))
    return model


def scenarios(model, *doses, names=("y",), **options):
    """Return the first variable's rows at each dose, from one block."""
    with balanced_noise():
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


def test_later_paths_and_vectors_are_exact_over_many_seeds():
    """Each series has noise of its own, and so is as good as another seed."""

    def build(m, s, dose):
        start = pm.DiracDelta.dist(0.0)
        pm.AR("y", [0.9 - 1.4 * dose], s, init_dist=start, shape=(SCALARS, STEPS + 1))
        scales = pt.exp((2 * dose - 1) * np.linspace(-1, 1, STEPS))  # which turn the pivots around
        pm.MvNormal("v", m, KERNEL**s * pt.outer(scales, scales), shape=(SCALARS, STEPS))

    model = model_of(build)
    for seed in range(3):
        _, y = scenarios(model, 0.0, 1.0, random_seed=seed)
        assert_white((y[..., 1:] + 0.5 * y[..., :-1]) / tau[..., None])
        first, v = scenarios(model, 0.0, 1.0, names=["v"], random_seed=seed)
        scales = np.exp(np.linspace(-1, 1, STEPS))
        standard = (v - mu[..., None]) / scales
        np.testing.assert_allclose(standard, (first - mu[..., None]) * scales, atol=1e-9)
        assert_white(np.linalg.solve(np.linalg.cholesky(KERNEL ** tau[..., None]), standard.mT).mT)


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
def test_rows_that_change_component_are_balanced_and_exact(is_stacked):
    def build(m, s, dose):
        weights = pt.stack([0.6 - 0.3 * dose, 0.3, 0.1 + 0.3 * dose])
        means = np.array([0.0, 30, 60])
        components = pm.Normal.dist(means) if is_stacked else list(map(pm.Normal.dist, means))
        pm.Mixture("y", weights, components, shape=4 * SCALARS)

    first, second, again = scenarios(model_of(build), 0.0, 1.0, 0.0)
    np.testing.assert_array_equal(again, first)
    before, after = (np.round(y / 30).astype(int) for y in (first, second))
    # With rows picked at random, the count that leaves the first component has a variance of 15.
    assert np.mean((np.sum(after == 0, axis=0) - 30) ** 2) < 1.5
    counts = np.bincount(after.ravel())
    assert stats.chisquare(counts, np.array([0.3, 0.3, 0.4]) * after.size).pvalue > 1e-3
    for component in range(3):
        noise = (second - 30 * after)[after == component]
        assert stats.kstest(noise, "norm").pvalue > 1e-3
    # Within one row, the scalars change component independently of each other.
    moves = np.sum(before != after, axis=1)
    assert 0.6 < moves.var() / stats.binom(4 * SCALARS, 0.6).var() < 1.5


def test_a_later_family_may_need_more_numbers():
    normal = model_of(shifted_normal)
    skewed = model_of(lambda m, s, d: pm.SkewNormal("y", alpha=4, mu=m, sigma=s, shape=SCALARS))
    with balanced_noise():
        (first,), (second,), (third,) = (
            simulate("y", model=x)["y"] for x in (normal, *[skewed] * 2)
        )
    np.testing.assert_array_equal(second, third)
    assert stats.kstest(((second - mu) / tau).ravel(), stats.skewnorm(4).cdf).pvalue > 1e-3
    assert np.corrcoef(first.ravel(), (second - mu).ravel())[0, 1] > 0.8


def test_removing_a_variable_leaves_the_others_paired(fallbacks):
    def build(m, s, dose):
        mediator = pm.Gamma("mediator", 2, 1, shape=SCALARS)
        own = pm.CustomDist("own", m, random=lambda m, rng, size: rng.normal(m))
        pm.Normal("y", mediator + own, s)

    model = model_of(build)
    with balanced_noise():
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
    with balanced_noise():
        first, second = (draw_balanced(pm.Normal.dist(x * means), 3) for x in (1, 2))
        blocks.note_call()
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
    with balanced_noise():
        control = simulate("y", model=model, random_seed=seed())["y"]
        pm.set_data({"dose": 1.0}, model)
        options = {"var_names": ["y"], "return_inferencedata": False, "random_seed": seed()}
        treated = pm.sample_posterior_predictive(TRACE, model, **options)["y"]
    np.testing.assert_allclose(treated - control - mu, 0, atol=1e-12)


def test_other_seeds_stay_independent():
    model, generator = model_of(shifted_normal), np.random.default_rng(1)
    with balanced_noise():
        seeds = None, None, 2, 3, generator, generator
        results = [simulate("y", model=model, random_seed=seed)["y"].ravel() for seed in seeds]
    assert abs(np.corrcoef(results) - np.eye(6)).max() < 0.05


def test_nothing_outlives_the_block_and_inner_blocks_share(caplog):
    control = model_of(shifted_normal)
    treated = pm.do(control, {"dose": 1.0})
    alone = simulate("y", model=treated)["y"]
    with balanced_noise():
        first = simulate("y", model=control)["y"]
        memory = weakref.ref(blocks._open.blocks[0].memory)
        with balanced_noise():
            np.testing.assert_allclose(
                simulate("y", model=treated)["y"] - first - mu, 0, atol=1e-12
            )
    gc.collect()
    assert memory() is None
    with balanced_noise():
        np.testing.assert_array_equal(simulate("y", model=treated)["y"], alone)
    assert "do not share" not in caplog.text
    with balanced_noise():
        simulate("y", model=control)
    assert "within one `with pymc_stein.balanced_noise():` block" in caplog.text


def test_a_full_memory_forgets_the_oldest_seed_and_says_so(monkeypatch):
    monkeypatch.setattr("pymc_stein.predictive.noise.shared.MOST_BYTES", 2.5 * 8 * 100 * SCALARS)
    control = model_of(shifted_normal)
    treated = pm.do(control, {"dose": 1.0})
    with balanced_noise():
        results = [simulate("y", model=control, random_seed=seed)["y"] for seed in range(3)]
        paired = simulate("y", model=treated, random_seed=1)["y"]
        np.testing.assert_allclose(paired - results[1] - mu, 0, atol=1e-12)
        with pytest.warns(SteinWarning, match="'y' is not shared.*remembers at most"):
            simulate("y", model=treated, random_seed=0)
        simulate("y", model=control, replicates=3)
        with pytest.warns(SteinWarning, match="'y' is not shared"):
            simulate("y", model=treated, replicates=3)


@pytest.mark.usefixtures("forgiving")
def test_a_fallback_is_kept_for_later_scenarios_or_else_pointed_out(fallbacks):
    model = model_of(
        lambda m, s, dose: pm.Truncated("y", pm.SkewNormal.dist(alpha=0), lower=2.6 * dose)
    )
    first, second = scenarios(model, 1.0, 0.9)
    assert np.mean(first == second) > 0.3
    fallbacks.expect("'y' .TruncationError")
    with pytest.warns(SteinWarning, match="'y' is not shared.*could not be balanced here"):
        scenarios(model, 0.0, 1.0)


def test_outside_a_block_another_scenario_warns_once():
    model = model_of(total)
    with caught() as messages:
        first = simulate("y", model=model)["y"]
        np.testing.assert_array_equal(simulate("y", model=model)["y"], first)
        simulate("y", "terms", model=model)
        pm.set_data({"dose": 1.0}, model)
        simulate("y", model=model, random_seed=2)
        simulate("y", model=model, random_seed=None)
        simulate("y", model=model, trace=dataset(1, mu=MU[::-1], tau=TAU))
    assert not messages
    with pytest.warns(SteinWarning, match="balanced_noise") as said:
        second = simulate("y", model=model)["y"]
    assert [warning.filename for warning in said] == [simulate.__code__.co_filename]
    simulate("y", model=pm.do(model, {"dose": 2.0}))
    with balanced_noise():
        np.testing.assert_array_equal(simulate("y", model=model)["y"], second)


def test_the_parameters_of_replicated_rows(idata, schools, caplog):
    trace = edited(idata.isel(draw=slice(5), missing_dims="ignore"), posterior_predictive=None)
    with pytest.warns(SteinWarning, match=r"repeat_chains\(trace, 4\)"):
        sample_posterior_predictive(
            trace, schools, ["theta", "y"], replicates=4, extend_inferencedata=True
        )
    matched = repeat_chains(trace, 4)
    outcomes = group(matched, "posterior_predictive")
    assert (outcomes.y * group(matched).tau).shape == (12, 5, 8)
    np.testing.assert_allclose(outcomes.theta, group(matched).theta)
    assert group(matched, "log_likelihood").sizes["chain"] == 12
    assert group(matched, "prior").sizes["chain"] == 1
    assert group(trace).sizes["chain"] == 3
    assert repeat_chains(group(trace), 2).sizes["chain"] == 6
    with caplog.at_level(logging.INFO, "pymc.stein_thin"):
        sample_posterior_predictive(trace, schools, replicates=2)
    assert "repeat_chains(trace, 2)" in caplog.text
