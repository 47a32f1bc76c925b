"""Small versions of the quality benchmark."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_stein import SteinWarning, thin_array
from tests.helpers import (
    Mixture,
    autoregressive,
    caught,
    dataset,
    error_ratio,
    flat,
    normal_model,
    said,
)


def gaussian(dimension, correlation=0.0):
    covariance = correlation + (1 - correlation) * np.eye(dimension)
    root, precision = np.linalg.cholesky(covariance), np.linalg.inv(covariance)

    def at(x):
        return {"points": x, "scores": -x @ precision, "logp": -(x @ precision * x).sum(-1) / 2}

    return lambda rng, size: rng.normal(size=(size, dimension)) @ root.T, at


def draw_funnel(rng, size):
    v = rng.normal(0, 1.5, (size, 1))
    return np.hstack([v, np.exp(v / 2) * rng.normal(size=(size, 9))])


def at_funnel(points):
    v, x = points[:, :1], points[:, 1:]
    squared = (x**2).sum(axis=1, keepdims=True) * np.exp(-v)
    scores = np.hstack([squared / 2 - v / 2.25 - 4.5, -x * np.exp(-v)])
    logp = -(v**2 / 4.5 + 4.5 * v + squared / 2)
    return {"points": points, "scores": scores, "logp": logp[:, 0]}


CLEAN = {
    "Gaussian 1": gaussian(1),
    "Gaussian 10": gaussian(10),
    "Gaussian 100": gaussian(100),
    "correlated": gaussian(5, 0.999),
    "funnel": (draw_funnel, at_funnel),
    "20/80": (Mixture().draw, Mixture().at),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_draws_beat_naive_with_honest_intervals(rng, name):
    draw, at = CLEAN[name]
    points, reference = draw(rng, 4000), draw(rng, 4000)
    kept = points[thin_array(**at(points), draws=100)]
    assert error_ratio(kept, points, reference) <= 0.6
    least = 0.9 if name == "funnel" else 0.95
    assert least <= np.median(kept.std(axis=0) / reference.std(axis=0)) <= 1.05
    lower, upper = np.quantile(kept, [0.05, 0.95], axis=0)
    assert 0.88 <= np.mean((lower < reference) & (reference < upper)) <= 0.92


@pytest.mark.parametrize(
    ("count", "dimension", "size"),
    [(4000, 10, 30), (4000, 10, 1000), (40_000, 5, 100), (300, 1000, 30), (120, 20, 60)],
)
def test_other_sizes_beat_naive(rng, count, dimension, size):
    points, reference = rng.normal(size=(count, dimension)), rng.normal(size=(2000, dimension))
    rows = thin_array(points, -points, size)
    assert len(set(rows)) == size
    assert error_ratio(points[rows], points, reference) < 0.9


def test_the_first_draws_are_a_good_subset_too(rng):
    points = rng.normal(size=(4000, 5))
    rows = thin_array(points, -points, 300)
    for count in (75, 150):
        assert error_ratio(points[rows[:count]], points, rng.normal(size=(4000, 5))) < 0.5


@pytest.mark.parametrize("size", [4, 12, 100])
@pytest.mark.parametrize("same_seed", [False, True])
def test_separate_results_are_uncorrelated(rng, size, same_seed):
    noises = rng.normal(size=(1 if same_seed else 16, 1000, 1)) * np.ones((16, 1, 1))
    kept = np.array([z[thin_array(z + mean, -z, size), 0] for mean, z in enumerate(noises)])
    correlations = np.corrcoef(kept)[np.triu_indices(16, 1)]
    assert np.mean(correlations**2) * (size - 1) == pytest.approx(1, abs=0.4)
    if size == 100:  # every second draw is no worse than a random half
        assert np.mean(kept[:, ::2].mean(axis=1) ** 2) < 2.5 / size


@pytest.mark.parametrize(("dimension", "focused"), [(1, False), (4, False), (4, True)])
def test_the_worth_holds_for_what_people_report(dimension, focused):
    """Against the errors that so many independent normal draws have in theory."""
    levels = np.array([0.025, 0.05, 0.25, 0.75, 0.95, 0.975])
    ends = stats.norm.ppf(levels)
    variances = np.r_[1, 1 / 2, levels * (1 - levels) / stats.norm.pdf(ends) ** 2]
    model, ours, claimed = normal_model(dimension), 0, 0
    for seed in range(16):
        x = np.random.default_rng(seed).normal(size=(2000, dimension))
        trace = dataset(x=x, first=x[:, :1])
        thinned = pm.stein_thin(trace, model, draws=60, focus="first" if focused else None)
        kept = flat(thinned, "first" if focused else "x")
        errors = [kept.mean(0), kept.std(0) - 1, *(np.quantile(kept, levels, 0) - ends[:, None])]
        ours += np.square(errors).mean(axis=1)
        claimed += variances / thinned.stein_diagnostics.attrs["equivalent_draws"]
    ratios = ours / claimed
    assert max(*ratios[:2], *(ratios[2:5] + ratios[:4:-1]) / 2) < 1.5


def test_shifted_and_wide_draws_are_corrected_aloud(rng):
    points = rng.normal(0.3, 1.3, (4000, 10))
    with pytest.warns(SteinWarning, match="large correction"):
        rows = thin_array(points, -points, 100)
    assert error_ratio(points[rows], points, rng.normal(size=(4000, 10))) <= 0.1


@pytest.mark.parametrize("start", [10, 1e12])
@pytest.mark.parametrize("with_logp", [True, False])
def test_burn_in_is_left_out(rng, start, with_logp):
    points = rng.normal(size=(4, 1000, 10))
    points[:, :100] += np.geomspace(start, 3, 100)[:, None]
    logp = -(points**2).sum(axis=-1) / 2 if with_logp else None
    with pytest.warns(SteinWarning, match="large correction"):
        rows = thin_array(points, -points, 100, logp=logp)
    assert (rows % 1000).min() >= 100
    assert error_ratio(points.reshape(-1, 10)[rows], points, rng.normal(size=(4000, 10))) <= 0.1


def test_debias_false_matches_the_draws_as_they_are(rng):
    points = rng.normal(0.5, 1.3, (3000, 3))
    kept = points[thin_array(points, -points, 100, debias=False)]
    np.testing.assert_allclose(kept.mean(axis=0), points.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(kept.std(axis=0), points.std(axis=0), rtol=0.03)


def test_repeated_draws_keep_their_weight_but_are_chosen_once(rng):
    points = rng.normal(size=(1500, 2))
    points = rng.permutation(np.repeat(points, np.where(points[:, 0] > 0, 3, 1), axis=0))
    kept = points[thin_array(points, -points, 100, debias=False)]
    assert len(np.unique(kept, axis=0)) == 100
    assert np.mean(kept[:, 0] > 0) == pytest.approx(0.75, abs=0.03)


def test_too_few_good_draws_warn_and_still_beat_naive(rng):
    points = rng.normal(1, 1, (2000, 10))
    with caught() as messages:
        rows = thin_array(points, -points, 300)
    assert said(messages, "cannot support 300 good points")
    assert error_ratio(points[rows], points, rng.normal(size=(2000, 10))) < 1


@pytest.mark.parametrize("dimension", [4, 40])
def test_mean_field_draws_are_called_too_narrow(rng, dimension):
    draw, at = gaussian(dimension, 0.95)
    sd = np.diag(-at(np.eye(dimension))["scores"]) ** -0.5
    points = sd * rng.normal(size=(4000, dimension))
    with caught() as messages:
        rows = thin_array(**at(points), draws=100)
    assert said(messages, "too narrow to repair")
    assert error_ratio(points[rows], points, draw(rng, 2000)) < 1


@pytest.mark.parametrize("seed", range(6))
def test_slow_chains_are_not_taken_for_modes_or_boundaries(seed):
    rng = np.random.default_rng(seed)
    dimension = (2, 10, 50)[seed % 3]
    points = autoregressive(rng, (4, 1000, dimension), (0.9, 0.99)[seed % 2])
    with caught() as messages:
        rows = thin_array(points, -points, 100, logp=-(points**2).sum(axis=-1) / 2)
    assert not said(messages, "modes")
    assert not said(messages, "boundary")
    kept = points.reshape(-1, dimension)[rows]
    assert error_ratio(kept, points, rng.normal(size=(3000, dimension))) < 0.8


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_are_not_taken_for_bias(seed):
    x = np.random.default_rng(seed).standard_cauchy((4000, 3))
    kept = x[thin_array(x, -2 * x / (1 + x**2), 100)]
    np.testing.assert_allclose(np.mean(abs(kept) < 1), 0.5, atol=0.06)
