import numpy as np
import pytest
from scipy import stats

from benchmarks.quality.modes import ORDERS, SHAPES, one_run
from pymc_stein import SteinWarning, thin_array
from pymc_stein.weighing.mode_weights import estimate_log_mass
from tests.helpers import Mixture, autoregressive, caught, said

MIXTURES = {
    "equal": Mixture(),
    "narrow left": Mixture(sds=(0.3, 1)),
    "wide left": Mixture(offset=4, sds=(1.5, 0.5)),
    "d=10": Mixture(dimension=10),
    "d=10 unequal": Mixture(sds=(0.5, 1), dimension=10),
    "d=60": Mixture(offset=4, dimension=60),
}


def left_share(mixture, points, **options):
    rows = thin_array(**{**mixture.at(points), **options}, draws=300)
    return np.mean(points.reshape(-1, points.shape[-1])[rows, 0] < 0)


def stuck(rng, mixture, modes):
    return mixture.draw(rng, 1000 * len(modes), np.repeat(modes, 1000)).reshape(
        len(modes), 1000, -1
    )


def add_burn_in(points):
    points[:, :100] += np.sign(points[:, :100, :1]) * np.linspace(8, 0, 100)[:, None]
    return points


@pytest.mark.parametrize("name", MIXTURES)
def test_mixed_draws_keep_their_weights(rng, name):
    assert left_share(MIXTURES[name], MIXTURES[name].draw(rng, 4000)) == pytest.approx(
        0.2, abs=0.02
    )


@pytest.mark.parametrize("name", MIXTURES)
def test_mixed_draws_keep_their_weights_under_burn_in(rng, name):
    points = add_burn_in(MIXTURES[name].draw(rng, 4000).reshape(4, 1000, -1))
    with pytest.warns(SteinWarning, match="large correction"):
        assert left_share(MIXTURES[name], points) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("modes", [(0, 0, 1, 1), (0, 1, 0, 0), (1, 1, 1, 1, 1, 0)])
@pytest.mark.parametrize("burn_in", [False, True])
def test_stuck_chains_are_reweighted_aloud(rng, name, modes, burn_in):
    points = stuck(rng, MIXTURES[name], modes)
    with caught() as messages:
        share = left_share(MIXTURES[name], add_burn_in(points) if burn_in else points)
    assert share == pytest.approx(0.2, abs=0.02)
    assert said(messages, "2 separate modes and were reweighted")
    assert said(messages, "large correction") == burn_in


def test_a_chain_that_crosses_once_is_reweighted(rng):
    points = Mixture().draw(rng, 4000, np.repeat([0, 1], [2730, 1270]))
    with pytest.warns(SteinWarning, match="from 0.68 to 0.20"):
        assert left_share(Mixture(), points) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("offset", [2, 4])
def test_a_chain_that_crosses_now_and_then_is_reweighted(rng, offset):
    mixture = Mixture(offset)
    points = mixture.draw(rng, 4000, np.arange(4000) // 150 % 2)
    with pytest.warns(SteinWarning, match="were reweighted"):
        assert left_share(mixture, points) == pytest.approx(0.21 if offset == 2 else 0.2, abs=0.02)


def test_a_chain_in_a_negligible_mode_is_left_out(rng):
    mixture = Mixture(offset=10, left=1e-12)
    with pytest.warns(SteinWarning, match="chains 2: from 0.25 to 0.00"):
        assert left_share(mixture, stuck(rng, mixture, (1, 1, 0, 1))) == 0


def test_without_logp_modes_keep_their_shares_aloud(rng):
    with pytest.warns(SteinWarning, match="could not be estimated: that needs logp"):
        share = left_share(Mixture(), stuck(rng, Mixture(), (0, 1)), logp=None)
    assert share == pytest.approx(0.5, abs=0.02)


def test_mass_does_not_depend_on_a_modes_shape(rng):
    normal, student = rng.normal(0, 3, (3000, 4)), rng.standard_t(4, (3000, 4))
    skewed = np.log(rng.gamma(2, size=(3000, 4)))
    modes = [
        (normal, -normal / 9, stats.norm(0, 3).logpdf(normal)),
        (student, -5 * student / (4 + student**2), stats.t(4).logpdf(student)),
        (skewed, 2 - np.exp(skewed), stats.loggamma(2).logpdf(skewed)),
    ]
    masses = [
        estimate_log_mass(x, s, logp.sum(1), np.full(3000, 1 / 3000))[0] for x, s, logp in modes
    ]
    assert np.ptp(masses) < 0.1


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [1, 2, 10])
def test_shares_are_right_in_any_order(dimension, shape, order):
    error, doubted = one_run(dimension, shape, order, seed=1000 + len(order))
    assert error <= 0.03
    assert not doubted


def test_shuffled_draws_without_logp_are_not_trusted(rng):
    mixture = Mixture(offset=20)
    with pytest.warns(SteinWarning, match="weights may be wrong"):
        left_share(mixture, mixture.draw(rng, 2000), logp=None)


@pytest.mark.parametrize("swapped", [False, True])
def test_relabelling_is_named(rng, swapped):
    centers = np.array([[-9, 9, 3], [9, -9, 3] if swapped else [30, 50, 3]])
    z = rng.normal(size=(2, 500, 3))
    with caught() as messages:
        thin_array(z + centers[:, None], -z, 50, logp=-(z**2).sum(axis=-1) / 2)
    assert said(messages, "2 separate modes")
    assert said(messages, "relabelling") == swapped


@pytest.mark.parametrize("shape", ["funnel", "banana", "Cauchy", "ring"])
def test_no_false_modes(shape):
    for seed in range(5):
        z = autoregressive(np.random.default_rng(seed), (4, 500, 4), (0, 0.8)[seed % 2])
        x, scores = z.copy(), -z
        if shape == "funnel":
            x[..., 1:] *= (scale := np.exp(1.5 * z[..., :1]))
            scores[..., 1:] /= scale
            scores[..., 0] += 1.5 * (z[..., 1:] ** 2 - 1).sum(axis=-1)
        elif shape == "banana":
            x[..., 1] += 5 * z[..., 0] ** 2
            scores[..., 0] += 10 * z[..., 0] * z[..., 1]
        elif shape == "Cauchy":
            x = stats.cauchy.ppf(stats.norm.cdf(z))
            scores = -2 * x / (1 + x**2)
        else:
            unit = z[..., :2] / np.linalg.norm(z[..., :2], axis=-1, keepdims=True)
            x = unit * (radius := 10 + z[..., 2:3])
            scores = -unit * (z[..., 2:3] + 1 / radius)
        with caught() as messages:
            thin_array(x, scores, 30)
        assert not said(messages, "modes")
        assert not said(messages, "as they are")  # or modes were never looked for


def test_a_chain_that_lingers_on_a_slope_is_no_mode(rng):
    z = rng.normal(size=(4, 500, 2))
    z[0, 100:] = 0.05 * z[0, 100:] + [30, 6]
    ridge = np.array([[1, 0.99], [0, 0.14]])
    with caught() as messages:
        rows = thin_array(z @ ridge, -z @ np.linalg.inv(ridge).T, 50, logp=-(z**2).sum(-1) / 2)
    assert not said(messages, "modes")
    assert np.abs(z.reshape(-1, 2)[rows]).max() < 5
